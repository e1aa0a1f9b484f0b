"""A worst case as a netCDF file. It holds only numbers and text, so loading runs no code."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from ..algorithms import DTCOCO
from ..core import check_delay
from ..errors import InputError, require_choice
from ..files import write_tree
from .cases import MEASURES, WorstCase, stored_problem
from .line_family import SLOT_NAMES

FORMAT_VERSION = 1
_CONTENT = "dtcoco-jax worst case"
_MODEL = "x in [0, 1] starts at 0; f_t(x) = price x; g_t(x) = offset + slope x"
_MOST_BYTES = 2**28


def save_worst_case(case: WorstCase, path: str | os.PathLike[str]) -> None:
    variables = {name: ("time", np.asarray(case.problem.slots[name])) for name in SLOT_NAMES}
    data = xr.Dataset(
        variables
        | {
            "terms": ("term", list(case.terms.values())),
            "constants": ("constant", list(case.constants.values())),
            "history": ("step", case.history),
        },
        coords={"term": list(case.terms), "constant": list(case.constants)},
        attrs={
            "content": _CONTENT,
            "format_version": FORMAT_VERSION,
            "model": _MODEL,
            **{name: getattr(case, name) for name in ("measure", "delay", "value", "bound")},
            **{name: getattr(case.algorithm, name) for name in DTCOCO.step_size_names},
        },
    )
    path = Path(path).expanduser()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_tree(xr.DataTree(data), path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error}. Choose another path.") from error


def load_worst_case(path: str | os.PathLike[str]) -> WorstCase:
    """The case as it was saved. `simulate(case.problem, case.algorithm, case.delay)` replays it."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}. `dtcoco worst-case` writes such files.")
    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_cf=False, phony_dims="sort") as data:
            return _case(data)
    except (OSError, KeyError, TypeError, ValueError) as error:
        fix = "" if isinstance(error, InputError) else ". Run `dtcoco worst-case` again."
        raise InputError(f"Cannot load {path} as a worst case: {error}{fix}") from error


def _case(data: xr.Dataset) -> WorstCase:
    attrs = data.attrs
    if attrs.get("content") != _CONTENT:
        raise InputError("it holds something else. A sweep's results open with dtc.load.")
    if attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"its format is version {attrs['format_version']}, and this release reads up to "
            f"version {FORMAT_VERSION}. Upgrade dtcoco-jax."
        )
    if data.nbytes > _MOST_BYTES:
        raise ValueError("it is larger than any search writes")
    require_choice("measure", attrs["measure"], MEASURES)
    slots = {name: data[name].values.astype(np.float32) for name in SLOT_NAMES}
    if not all(values.ndim == 1 and np.isfinite(values).all() for values in slots.values()):
        raise ValueError("its slots are not sequences of finite numbers")
    problem = stored_problem(slots)

    def named(values: str, names: str) -> dict[str, float]:
        return dict(zip(map(str, data[names].values), map(float, data[values].values), strict=True))

    return WorstCase(
        measure=attrs["measure"],
        delay=check_delay(attrs["delay"], problem.horizon),
        problem=problem,
        algorithm=DTCOCO(**{name: attrs[name] for name in DTCOCO.step_size_names}),
        value=float(attrs["value"]),
        terms=named("terms", "term"),
        constants=named("constants", "constant"),
        history=data["history"].values,
    )
