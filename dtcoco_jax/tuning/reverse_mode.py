"""The measures of `simulate` for many seeds, and their gradient in many factors at once."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backends import for_each
from ..core import Played, Problem, Status, mean_of, replaced, seed_key, simulate_keeping
from ..engine import Study, runs_of
from .factors import Factors, Logs

_MOST_STORED_BYTES = 300e6


class Differentiable:
    """One algorithm on the tuning seeds. Use it inside the sweep's precision.

    Results have seeds on their last axis, and are NaN for a flagged run.
    """

    def __init__(self, study: Study, label: str, factors: Factors, seeds: np.ndarray) -> None:
        self._study, self._label, self._factors, self._seeds = study, label, factors, seeds
        self._capacity = runs_of(study, label, 0).form.capacity
        self._keys = seed_key(seeds).T
        together = (
            [np.arange(len(seeds))] if study.surveys[0].varies else np.arange(len(seeds))[:, None]
        )
        self._batches = [(places, *self._batch(seeds[places])) for places in together]

    def totals(self, logs: Logs, sizes: dict[str, Any], delay: int) -> dict[str, np.ndarray]:
        return self._play(0, logs, sizes, delay, None)  # type: ignore[no-any-return]

    def slopes(self, logs: Logs, sizes: dict[str, Any], delay: int, weights: Any) -> Logs:
        """For each seed, the gradient of its totals, each times its entry of `weights`."""
        return self._play(1, logs, sizes, delay, weights)  # type: ignore[no-any-return]

    def _play(self, order: int, logs: Logs, sizes: Any, delay: int, weights: Any) -> Any:
        study, parts = self._study, []
        sizes = {name: np.broadcast_to(size, self._seeds.shape) for name, size in sizes.items()}
        delays = None
        if study.spec.delay_model:
            where = (delay, study.grids[self._label].losses[0], study.cases[0].horizon)
            delays = np.stack([study.feedback.delays(s, *where) for s in self._seeds], -1)
        for places, functions, shared, own in self._batches:
            by_seed = jax.tree.map(
                lambda leaf, at=places: leaf[..., at], (sizes, delays, self._keys, weights)
            )
            parts.append(
                for_each(functions[order], (shared, logs, np.int32(delay)), (own, *by_seed))
            )
        return jax.tree.map(lambda *each: np.concatenate(each, -1, dtype=float), *parts)

    def _batch(self, seeds: np.ndarray) -> tuple[tuple[Callable[..., Any], ...], Any, Any]:
        case = self._study.cases[0]
        varies = self._study.surveys[0].varies or [False] * len(
            jax.tree.leaves(case.staged(seeds[0]))
        )
        problem = case.stacked(seeds, varies)
        leaves, structure = jax.tree.flatten(problem)
        shared = [None if flag else leaf for leaf, flag in zip(leaves, varies, strict=True)]
        own = [
            _seeds_last(leaf) if flag else None for leaf, flag in zip(leaves, varies, strict=True)
        ]

        def whole(shared: list[Any], own: list[Any]) -> Problem:
            pairs = zip(shared, own, strict=True)
            return jax.tree.unflatten(structure, [b if a is None else a for a, b in pairs])  # type: ignore[no-any-return]

        def draw(own: list[Any]) -> Any:
            return jax.vmap(whole(shared, own)._data)(jnp.arange(problem.horizon))

        # Every step of the descent meets the same input, so it is drawn once if it fits.
        draw_all = jax.vmap(draw, -1, -1, axis_size=len(seeds))
        size = sum(
            x.size * x.dtype.itemsize for x in jax.tree.leaves(jax.eval_shape(draw_all, own))
        )
        drawn = jax.jit(draw_all)(own) if size <= _MOST_STORED_BYTES else None

        def totals(logs: Logs, fixed: Any, each: Any) -> dict[str, jax.Array]:
            (leaves, slots), sizes, delays, key, _ = each
            problem = whole(fixed[0], leaves)
            problem = problem if slots is None else replaced(problem, slots=slots)
            return self._totals(problem, logs, sizes, fixed[2] if delays is None else delays, key)

        def slopes(fixed: Any, each: Any) -> Logs:
            values, pull_back = jax.vjp(partial(totals, fixed=fixed, each=each), fixed[1])
            return pull_back(jax.tree.map(lambda w, v: w.astype(v.dtype), each[-1], values))[0]  # type: ignore[no-any-return]

        return (lambda fixed, each: totals(fixed[1], fixed, each), slopes), shared, (own, drawn)

    def _totals(
        self, problem: Problem, logs: Logs, sizes: Any, delay: Any, key: Any
    ) -> dict[str, jax.Array]:
        recipe = replace(self._study.recipes[self._label], table=self._factors.table(logs))
        algorithm = recipe.build(sizes, self._study.grids[self._label].options, problem)
        (losses, constraints, excesses), status = simulate_keeping(
            _kept, problem, algorithm, [delay], self._capacity, self._study.feedback.use, key
        )
        totals = {
            "mean_cost": losses.mean(),
            "violation": constraints.sum(0),
            "hard_violation": excesses.sum(),
        }
        return {k: jnp.where(status == Status.SOUND, v, jnp.nan) for k, v in totals.items()}


def _kept(played: Played) -> tuple[jax.Array, jax.Array, jax.Array]:
    excess = mean_of([jnp.where(each > 0, each, 0) for each in played.at_points])
    return played.loss, played.constraints, excess


def _seeds_last(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        return np.ascontiguousarray(np.moveaxis(leaf, 0, -1))
    return jnp.moveaxis(leaf, 0, -1)
