"""Exact worst cases over a grid of step sizes around the paper's rule."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..display import progress_bar
from ..errors import InputError
from ..files import atomic_write
from .exact import check_exact, exact_worst_case
from .folder import refuse_existing

_ALPHAS = np.array([1 / 8, 1 / 4, 1 / 2**1.5, 1 / 2, 1, 2])
"""As multiples of the rule's. Theorem 5 is least at a half."""
_ETAS = np.array([0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1])
"""As multiples of the rule's ατ."""


def exact_map(
    delays: list[int],
    folder: Path,
    horizon: int = 16,
    *,
    alpha: float | None = None,
    eta: float | None = None,
    D: float = 1.0,
    R: float = 1.0,
) -> pd.DataFrame:
    """One row for each solve, also written to exact.csv. A given step size is not varied."""
    refuse_existing(folder / "exact.csv", folder / "report.html")
    cells: list[dict[str, Any]] = []
    for delay in dict.fromkeys(delays):
        check_exact(horizon, delay, D, R)
        # The known-delay rule, in the units of D and R. With no constraint, its η is 0.
        rule = (horizon / delay) ** 0.5 * D / R
        for a in rule * _ALPHAS if alpha is None else [alpha]:
            for e in rule * delay * _ETAS if eta is None else [eta]:
                cells += [{"delay": delay, "alpha": a, "eta": e, "is_rule": (a, e) == (rule, 0)}]
    rows, failure = [], None
    with progress_bar("Programmes", len(cells), shown=True) as count_done:
        for cell in cells:
            found = dict.fromkeys(("value", "bound", "ratio"), np.nan)
            try:
                case = exact_worst_case(horizon, cell["delay"], cell["alpha"], cell["eta"], D, R)
                rows.append(cell | {name: getattr(case, name) for name in found} | {"note": ""})
            except InputError as error:
                failure = error
                rows.append(cell | found | {"note": str(error)})
            count_done(1)
    table = pd.DataFrame(rows).assign(horizon=horizon, D=D, R=R)
    if failure and table["value"].isna().all():
        raise failure
    with atomic_write(folder / "exact.csv") as path:
        table.to_csv(path, index=False)
    return table
