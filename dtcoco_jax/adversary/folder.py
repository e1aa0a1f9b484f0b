"""Worst-case searches at several delays, each saved as it ends."""

from pathlib import Path
from typing import Any

from ..core import check_delay, require_device
from ..display import progress_bar
from ..errors import InputError
from .cases import STEPS, WorstCase, worst_case
from .file import save_worst_case


def refuse_existing(*paths: Path) -> None:
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists, and was left as it is. Choose another --out folder.")


def search_worst_cases(
    measure: str,
    delays: list[int],
    folder: Path,
    horizon: int = 1024,
    *,
    steps: int = STEPS,
    **options: Any,
) -> list[WorstCase]:
    require_device()
    paths = {check_delay(d, horizon): folder / f"{measure}-delay-{d}.nc" for d in delays}
    refuse_existing(*paths.values(), folder / "report.html")
    cases = []
    for delay, path in paths.items():
        with progress_bar(f"Delay {delay}", steps, shown=True) as count_done:
            case = worst_case(
                measure, horizon, delay, steps=steps, progress=lambda *_: count_done(1), **options
            )
        save_worst_case(case, path)
        cases.append(case)
    return cases
