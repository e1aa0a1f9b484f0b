"""Calling an algorithm's `theorems` for many runs, and checking what it gives.

The reference is one call for each run, with plain numbers. One call with arrays takes its place
only if the two agree on a sample of runs.
"""

import math
import traceback
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core import Constants, Quantity, Theorems
from ..errors import InputError, explained, unknown
from .theorems import BOUNDED, REGRETS

if TYPE_CHECKING:
    from ..core import Algorithm

INPUTS = (
    *("horizon", "delay", "D", "beta", "G", "epsilon", "R", "path_length"),
    *("delta_g", "delta_g_tilde", "mean_age", "peak_age", "final_queue", "has_state"),
)
_COUNTS = ("horizon", "delay")
_OFFERED = (*REGRETS, "violation", "hard_violation")
"""The other keys of `BOUNDED` are steps of the paper's proofs."""
_SAMPLED_RUNS = 8
_RUNS_AT_ONCE = 2**17
_FAR = 1e9
_EXAMPLE = '{"static_regret": {"radius": c.R**2 / self.rate}}'


class Bound(NamedTuple):
    names: list[str]
    terms: np.ndarray
    """A row for each run. It is all NaN where the bound does not apply."""
    estimated: tuple[str, ...] = ()
    """The estimated constants that it rests on."""


@dataclass(frozen=True)
class Cases:
    """Runs of one class of algorithm. Each array has an entry for each run."""

    kind: "type[Algorithm]"
    fixed: Mapping[str, object]
    """The fields that all the runs share."""
    varied: Mapping[str, np.ndarray]
    known: Mapping[str, np.ndarray]
    """All of `INPUTS`."""
    read: set[str] = field(default_factory=set)
    """Those that `theorems` has read so far."""

    def __len__(self) -> int:
        return len(self.known["horizon"])

    def part(self, at: np.ndarray) -> "Cases":
        return replace(
            self,
            varied={name: values[at] for name, values in self.varied.items()},
            known={name: values[at] for name, values in self.known.items()},
        )

    def with_input(self, name: str, values: np.ndarray) -> "Cases":
        return replace(self, known={**self.known, name: values})


def call_theorems(
    algorithm: "Algorithm", known: Mapping[str, Quantity], read: set[str] | None = None
) -> Theorems:
    """One call, checked in all but the shapes of the terms.

    An error from here has a cause only if `theorems` itself raised that.
    """
    where = f"{type(algorithm).__name__}.theorems"
    try:
        with np.errstate(all="ignore"):
            stated = algorithm.theorems(Constants(known, read))
    except Exception as error:
        calls = traceback.extract_tb(error.__traceback__)[1:2]
        line = "".join(f" at line {call.lineno}" for call in calls)
        raise InputError(f"{where} failed{line}: {explained(error)}") from error
    if not isinstance(stated, Mapping):
        raise InputError(f"{where} must return a dict such as {_EXAMPLE}, not {_kind(stated)}.")
    for bound, terms in stated.items():
        if bound not in BOUNDED:
            raise unknown(f"bound in {where}:", bound, _OFFERED)
        if not isinstance(terms, Mapping) or not terms:
            raise InputError(
                f"{where} gives no named terms for {bound}. Give it one or more, as in {_EXAMPLE}."
            )
        for name, term in terms.items():
            if not isinstance(name, str) or not name or not name.isprintable():
                raise InputError(f"{where} names a term {name!r}. Name it with printable text.")
            if not _is_real(term):
                raise InputError(
                    f"{where} gives {_kind(term)} as the term {name!r} of {bound}. Give a number, "
                    "or NaN where the bound does not apply."
                )
    return {bound: dict(terms) for bound, terms in stated.items()}


def try_theorems(cases: Cases) -> None:
    """Raises what is wrong whatever the constants are, so they may be made up."""
    try:
        _of_one_run(cases)
    except InputError as error:
        cause = error.__cause__ or error
        if isinstance(cause, InputError | NameError | AttributeError | TypeError | KeyError):
            raise


def state_bounds(cases: Cases, estimated: Collection[str] = ()) -> dict[str, Bound]:
    """Every bound that `theorems` gives for any of the runs."""
    from ..tracing import precision  # a report does without JAX

    resting: set[tuple[str, str]] = set()

    def stated(at: np.ndarray) -> Theorems:
        bounds = _of_some_runs(cases.part(at), estimated)
        resting.update((key, name) for key, bound in bounds.items() for name in bound.estimated)
        return {key: dict(zip(b.names, b.terms.T, strict=True)) for key, b in bounds.items()}

    parts = np.split(np.arange(len(cases)), range(_RUNS_AT_ONCE, len(cases), _RUNS_AT_ONCE))
    with precision(float64=True):
        whole = _gathered(((at, stated(at)) for at in parts), len(cases))
    return {
        key: bound._replace(estimated=tuple(name for name in estimated if (key, name) in resting))
        for key, bound in whole.items()
    }


def _of_some_runs(cases: Cases, estimated: Collection[str]) -> dict[str, Bound]:
    bounds = _with_arrays(cases)
    takes_arrays = bounds is not None and _agrees_on_a_sample(cases, bounds)
    if bounds is None or not takes_arrays:
        bounds = _run_by_run(cases)
    for name in sorted(cases.read):
        is_missing = np.isnan(cases.known[name])
        # Python's max, min and if all hide a NaN, so other values are tried in its place.
        for value in (1 / _FAR, _FAR) if is_missing.any() else ():
            other = cases.with_input(name, np.where(is_missing, value, cases.known[name]))
            for key, runs in _moved(bounds, other, takes_arrays).items():
                bounds[key].terms[runs] = np.nan
    for name in (name for name in estimated if name in cases.read):
        larger = _FAR * (abs(cases.known[name]) + 1)  # an estimate can only be too low
        for key, runs in _moved(bounds, cases.with_input(name, larger), takes_arrays).items():
            if runs.size:
                bounds[key] = bounds[key]._replace(estimated=(*bounds[key].estimated, name))
    return bounds


def _moved(bounds: Mapping[str, Bound], other: Cases, takes_arrays: bool) -> dict[str, np.ndarray]:
    """For each bound, the runs to which it applies, and for which `other` changes it."""
    totals = {name: bound.terms.sum(axis=1) for name, bound in bounds.items()}
    at = np.flatnonzero(np.any([np.isfinite(total) for total in totals.values()], axis=0))
    if not at.size:
        return {}
    other = other.part(at)
    found = (takes_arrays and _with_arrays(other)) or _run_by_run(other, is_made_up=True)
    moved = {}
    for name, total in totals.items():
        new = found[name].terms.sum(axis=1) if name in found else np.nan
        moved[name] = at[np.isfinite(total[at]) & ~np.isclose(new, total[at], 1e-12, 0)]
    return moved


def _with_arrays(cases: Cases) -> dict[str, Bound] | None:
    """None if `theorems` cannot take arrays."""
    options = [cases.varied[name] for name in cases.kind.option_names if name in cases.varied]
    try:
        if not options:
            return _gathered([(slice(None), _call(cases))], len(cases))
        _, choices = np.unique(np.stack(options, axis=1), axis=0, return_inverse=True)
        places = (np.flatnonzero(choices == choice) for choice in range(choices.max() + 1))
        return _gathered(((at, _call(cases.part(at))) for at in places), len(cases))
    except ValueError:
        return None


def _run_by_run(cases: Cases, is_made_up: bool = False) -> dict[str, Bound]:
    def stated(run: int) -> Theorems:
        one = replace(cases.part(np.array([run])), read=set())
        try:
            return _of_one_run(one)
        except InputError as error:
            if error.__cause__ is None:
                raise
            is_unknown = any(np.isnan(one.known[name][0]) for name in one.read)
            if is_made_up or (is_unknown and not isinstance(error.__cause__, InputError)):
                return {}
            raise
        finally:
            cases.read.update(one.read)

    return _gathered(((run, stated(run)) for run in range(len(cases))), len(cases))


def _agrees_on_a_sample(cases: Cases, bounds: Mapping[str, Bound]) -> bool:
    """It would not where, say, np.max([a, b]) has taken the largest over all the runs."""
    columns = [*cases.varied.values(), *(cases.known[name] for name in cases.read)]
    spread = np.linspace(0, len(cases) - 1, _SAMPLED_RUNS).astype(int)
    ends = [end(np.nan_to_num(column)) for column in columns for end in (np.argmin, np.argmax)]
    at = np.unique([*spread, *ends])
    alone = _run_by_run(cases.part(at))
    return alone.keys() == bounds.keys() and all(
        bound.names == alone[name].names
        and np.allclose(bound.terms[at], alone[name].terms, 1e-12, 0, equal_nan=True)
        for name, bound in bounds.items()
    )


def _of_one_run(cases: Cases) -> Theorems:
    stated = _call(cases)
    for bound, terms in stated.items():
        for name, term in terms.items():
            if np.shape(term):
                raise InputError(
                    f"{cases.kind.__name__}.theorems gives an array of shape {np.shape(term)} as "
                    f"the term {name!r} of {bound}, for one run. Give one number."
                )
    return stated


def _call(cases: Cases) -> Theorems:
    # The fields were checked when the runs were set up, and may be arrays here.
    algorithm = object.__new__(cases.kind)
    vars(algorithm).update(cases.fixed)
    for name, values in cases.varied.items():
        is_option = name in cases.kind.option_names
        vars(algorithm)[name] = values[0].item() if is_option else _handed_over(values)
    known = {name: _handed_over(values) for name, values in cases.known.items()}
    for name in _COUNTS:
        if not np.ndim(known[name]) and math.isfinite(known[name]):
            known[name] = int(known[name])
    return call_theorems(algorithm, known, cases.read)


def _handed_over(values: np.ndarray) -> Quantity:
    """One number if all the runs share it, and else a view that cannot be changed in place."""
    if len(values) == 1 or (values == values[0]).all() or np.isnan(values).all():
        return values[0]
    return np.broadcast_to(values, values.shape)


def _gathered(
    parts: Iterable[tuple[int | slice | np.ndarray, Theorems]], count: int
) -> dict[str, Bound]:
    """A term that a run leaves out is 0, and a bound that it leaves out does not apply."""
    columns: dict[str, dict[str, np.ndarray]] = {}
    is_stated: dict[str, np.ndarray] = {}
    for at, stated in parts:
        for bound, terms in stated.items():
            if bound not in columns:
                columns[bound] = {}
                is_stated[bound] = np.zeros(count, bool)
            is_stated[bound][at] = True
            for name, term in terms.items():
                if name not in columns[bound]:
                    columns[bound][name] = np.zeros(count)
                columns[bound][name][at] = term
    bounds = {}
    for bound, named in columns.items():
        stacked = np.stack(list(named.values()), axis=1)
        stacked[~(is_stated[bound] & np.isfinite(stacked).all(axis=1))] = np.nan
        bounds[bound] = Bound(list(named), stacked)
    return bounds


def _is_real(term: object) -> bool:
    if hasattr(term, "dtype"):
        return getattr(term.dtype, "kind", "") in ("i", "u", "f")
    return isinstance(term, int | float) and not isinstance(term, bool)


def _kind(value: object) -> str:
    return "None" if value is None else f"a {type(value).__name__}"
