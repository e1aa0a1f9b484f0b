"""The last stage: each algorithm's `theorems`, stated on the host for the finished runs."""

import logging
import warnings
from functools import cache, partial

import jax
import numpy as np
import xarray as xr

from ..adversary import proven_constants
from ..algorithms import has_own_bounds
from ..bounds import INPUTS, Cases, try_theorems
from ..core import Algorithm, Problem, departures_of, in_hindsight
from ..errors import InputWarning
from ..results import Statement, Store, with_bounds
from .study import Study

_SAMPLED_SLOTS = 256


def check_theorems(study: Study) -> None:
    """Finds a faulty `theorems` before any run is played."""
    for label, grid in study.grids.items():
        kind = study.recipes[label].kind
        if not has_own_bounds(kind):
            continue
        if not study.spec.regret:
            warnings.warn(
                f"{kind.__name__}.theorems: With regret = false, no bound is stored. List the "
                'benchmarks that yours need, as in regret = ["static"].',
                InputWarning,
                stacklevel=4,
            )
            continue
        known: dict[str, np.ndarray] = {name: np.ones(1) for name in INPUTS}
        known["horizon"] *= study.cases[0].horizon
        known["delay"] *= grid.delays.flat[0]
        known["has_state"] = np.array([_has_state(study)])
        fixed = dict.fromkeys(kind.step_size_names) | grid.variants[0].options
        first = {name: values.flat[:1] for name, values in grid.step_sizes.items()}
        try_theorems(Cases(kind, fixed, first, known))


def with_theorems(
    study: Study, results: xr.DataTree, labels: list[str] | None = None
) -> xr.DataTree:
    """With today's bounds for these algorithms, or for all, in place of any stored ones."""
    results = results.copy()
    sizes = cache(partial(_sizes, study))
    proven = _proven(study)
    for label in study.recipes if labels is None else labels:
        kind = study.recipes[label].kind
        group = results[label].to_dataset()
        held_bounds = any(str(name).endswith("_bound_terms") for name in group)
        if (
            kind.theorems is Algorithm.theorems
            and not held_bounds
            and "theorems" not in group.attrs
        ):
            continue
        for name in proven.intersection(group):
            group[name] = group[name].assign_attrs(source="bound")
        statement = Statement(
            kind,
            is_own=has_own_bounds(kind),
            uncovered=uncovered(study, label),
            has_state=_has_state(study),
            delays_vary=bool(study.spec.delay_model),
            sizes=sizes,
        )
        results[label].dataset = with_bounds(group, statement)
    return results


def restated(study: Study, finished: xr.DataTree, store: Store) -> xr.DataTree:
    """A finished folder's results. If the user's `theorems` has changed, so does the folder."""
    labels = [label for label, table in study.spec.algorithms.items() if table.code]
    results = with_theorems(study, finished, labels)
    if all(results[k].to_dataset().identical(finished[k].to_dataset()) for k in labels):
        return finished
    store.finish(results)
    if (store.folder / "report.html").exists():
        logging.getLogger(__name__).warning(
            "The bounds in %s have changed. A report or an export from before shows the old ones.",
            store.results,
        )
    return results


def uncovered(study: Study, label: str) -> str:
    """Why no theorem covers these runs, if none does.

    The user's own may be meant for a state or for delays that vary, but not for an algorithm that
    a wrapper or a network of agents has changed.
    """
    recipe = study.recipes[label]
    examples = [case.example for case in study.cases]
    if has_own_bounds(recipe.kind):
        found = [name for example in examples for name in _presentations(example)]
    else:
        found = ["delays that vary"] if study.spec.delay_model else []
        if any(each.options.get("descent_steps") for each in study.grids[label].variants):
            found.append("descent steps")
        found += [name for example in examples for name in departures_of(example)]
    return " or ".join(dict.fromkeys(found + recipe.departures))


def _proven(study: Study) -> set[str]:
    """The given constants that a worst-case search has proved, for every problem of the study."""
    names = set.intersection(*(proven_constants(case.example) for case in study.cases))
    if names:
        with study.precision():
            for case in study.cases:
                for seed in study.spec.seeds:
                    names &= proven_constants(case.problem(seed))
    return names


def _presentations(problem: Problem) -> list[str]:
    """Those that change how the algorithm plays."""
    if problem.presentation is None:
        return []
    own = problem.presentation.departure
    return _presentations(problem.presentation.inner) + ([own] if own else [])


def _has_state(study: Study) -> bool:
    return any(in_hindsight(case.example).evolve for case in study.cases)


def _sizes(study: Study) -> dict[str, xr.DataArray]:
    """How large a loss, a constraint and a decision are, under each setting."""
    with study.precision():
        found = [_sizes_in(in_hindsight(case.example)) for case in study.cases]
    swept = {name: len(axis.values) for name, axis in study.spec.case_axes.items() if axis.swept}
    return {
        name: xr.DataArray(
            np.reshape([each[name] for each in found], list(swept.values())), dims=list(swept)
        )
        for name in found[0]
    }


def _sizes_in(problem: Problem) -> dict[str, float]:
    def at_start(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        slot = problem.slot(index)
        return problem.loss(problem.start, slot), problem.constraint(problem.start, slot)

    indices = np.random.default_rng(0).integers(
        problem.horizon, size=_SAMPLED_SLOTS, dtype=np.int32
    )
    losses, constraints = jax.device_get(jax.jit(partial(jax.lax.map, at_start))(indices))
    return {
        "loss": float(abs(losses).mean()),
        "constraint": float(abs(constraints).mean(axis=0).max(initial=0)),
        "decision": float(np.linalg.norm(np.maximum(abs(problem.lower), abs(problem.upper)))),
    }
