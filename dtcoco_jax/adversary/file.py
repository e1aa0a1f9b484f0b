"""A worst case as a netCDF file. It holds only numbers and text, so loading runs no code."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import algorithms
from ..algorithms import DTCOCO
from ..core import Algorithm, Wrapper, check_delay
from ..errors import InputError, require_choice
from ..files import write_tree
from .cases import MEASURES, WorstCase, played_by, stored_problem
from .general_search import Family
from .line_family import SLOT_NAMES

FORMAT_VERSION = 1
_CONTENT = "dtcoco-jax worst case"
_WITH_FAMILY = f"{_CONTENT} with fixed D and R"
_MODEL = "x in [0, 1] starts at 0; f_t(x) = price x; g_t(x) = offset + slope x"
_MOST_BYTES = 2**28


def save_worst_case(case: WorstCase, path: str | os.PathLike[str]) -> None:
    """Save a worst case. An algorithm that is not a plain built-in one is saved by name alone.

    Args:
        case: what `worst_case` gives.
        path: the netCDF file to write.
    """
    slots = {name: np.asarray(values) for name, values in case.problem.slots.items()}
    variables: dict[str, Any] = {k: (("time", "variable")[: v.ndim], v) for k, v in slots.items()}
    kind = type(case.algorithm)
    is_ours = getattr(algorithms, kind.__name__, None) is kind and not issubclass(kind, Wrapper)
    fields = json.dumps(vars(case.algorithm) if is_ours else None, default=lambda a: a.tolist())
    attrs = {"algorithm": kind.__name__, "fields": fields}
    if case.family is None:
        attrs |= {"content": _CONTENT, "model": _MODEL}
        if kind is DTCOCO:  # where earlier releases look for them
            attrs |= {k: v for k, v in case.algorithm.step_size_values().items() if v is not None}
    else:
        attrs |= {"content": _WITH_FAMILY, "family": json.dumps(vars(case.family))}
        attrs["slots"] = " ".join(slots)
        variables["initial"] = ("variable", np.asarray(case.problem.initial))
    data = xr.Dataset(
        variables
        | {
            "terms": ("term", np.array(list(case.terms.values()), float)),
            "constants": ("constant", list(case.constants.values())),
            "history": ("step", case.history),
        },
        coords={"term": np.array(list(case.terms), str), "constant": list(case.constants)},
        attrs={"format_version": FORMAT_VERSION}
        | attrs
        | {name: getattr(case, name) for name in ("measure", "delay", "value", "bound", "gap")}
        | {"has_own_bound": int(case.has_own_bound)},
    )
    path = Path(path).expanduser()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_tree(xr.DataTree(data), path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error}. Choose another path.") from error


def load_worst_case(path: str | os.PathLike[str], algorithm: Algorithm | None = None) -> WorstCase:
    """The case as it was saved. `simulate(case.problem, case.algorithm, case.delay)` replays it.

    Args:
        path: a file that `save_worst_case` wrote.
        algorithm: one to play the saved input. The value, the bound and `is_counterexample` are
            then worked out afresh for it. A file holds no code, so without this the `algorithm`
            of a case that was found for your own or a wrapped one is None.

    Returns:
        The case, as `worst_case` gives it.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}. `dtcoco worst-case` writes such files.")
    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_cf=False, phony_dims="sort") as data:
            case = _case(data)
    except (OSError, KeyError, TypeError, ValueError) as error:
        fix = "" if isinstance(error, InputError) else ". Run `dtcoco worst-case` again."
        raise InputError(f"Cannot load {path} as a worst case: {error}{fix}") from error
    return case if algorithm is None else played_by(case, algorithm)


def _case(data: xr.Dataset) -> WorstCase:
    attrs = data.attrs
    if attrs.get("content") not in (_CONTENT, _WITH_FAMILY):
        raise InputError("it holds something else. A sweep's results open with dtc.load.")
    if attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"its format is version {attrs['format_version']}, and this release reads up to "
            f"version {FORMAT_VERSION}. Upgrade dtcoco-jax."
        )
    if data.nbytes > _MOST_BYTES:
        raise ValueError("it is larger than any search writes")
    require_choice("measure", attrs["measure"], MEASURES)
    family = Family(**json.loads(attrs["family"])) if "family" in attrs else None
    slots = {name: data[name].values for name in (attrs["slots"].split() if family else SLOT_NAMES)}
    if not all((family or each.ndim == 1) and np.isfinite(each).all() for each in slots.values()):
        raise ValueError("its slots are not sequences of finite numbers")
    if family is None:
        problem = stored_problem({name: each.astype(np.float32) for name, each in slots.items()})
    else:
        problem = family.found_problem(slots, data["initial"].values)

    def named(values: str, names: str) -> dict[str, float]:
        return dict(zip(map(str, data[names].values), map(float, data[values].values), strict=True))

    return WorstCase(
        measure=attrs["measure"],
        delay=check_delay(attrs["delay"], problem.horizon),
        problem=problem,
        algorithm=_algorithm(data),
        value=float(attrs["value"]),
        terms=named("terms", "term"),
        constants=named("constants", "constant"),
        history=data["history"].values,
        family=family,
        has_own_bound=bool(attrs.get("has_own_bound")),
        gap=float(attrs.get("gap", 0)),
    )


def _algorithm(data: xr.Dataset) -> Algorithm | None:
    attrs = data.attrs
    if "fields" not in attrs:
        return DTCOCO(**{name: attrs[name] for name in DTCOCO.step_size_names})
    if (fields := json.loads(attrs["fields"])) is None:
        return None
    kind = getattr(algorithms, attrs["algorithm"], None)
    if not (isinstance(kind, type) and issubclass(kind, Algorithm)):
        raise ValueError("it names no built-in algorithm")
    return kind(**fields)
