"""The measures of `simulate` for many seeds, and their gradient in many factors at once."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backends import current_job, for_each, note, on_accelerator, working_on
from ..core import Played, Problem, Status, mean_of, replaced, seed_key, simulate_keeping
from ..engine import Study, runs_of
from .factors import Factors, Logs
from .scores import Totals
from .space import StepSizes

_MOST_STORED_BYTES = 300e6
_TOLERANCES = {"float32": 1e-3, "float64": 1e-7}
"""How far the fused loop may be from vmap, as a share of the largest value of its kind."""

Leaves = list[jax.Array | np.ndarray | None]
"""A problem's, with None in place of those that are passed elsewhere."""
Arrays = dict[str, np.ndarray]


class _Shared(NamedTuple):
    leaves: Leaves
    logs: Logs
    delay: np.int32


class _BySeed(NamedTuple):
    leaves: Leaves
    slots: object
    """The input of every slot, as a pytree; None where it is drawn during the run."""
    sizes: Arrays
    delays: np.ndarray | None
    key: np.ndarray
    weights: Arrays | None


class Differentiable:
    """One algorithm on the tuning seeds. Use it inside the sweep's precision.

    Results have seeds on their last axis, and are NaN for a flagged run. With `verify`, each fused
    loop's first results are checked against vmap's.
    """

    def __init__(
        self, study: Study, label: str, factors: Factors, seeds: np.ndarray, verify: bool
    ) -> None:
        self._study = study
        self._label = label
        self._factors = factors
        self._seeds = seeds
        self._verify = verify and current_job().fusing and not on_accelerator()
        self._checked: set[Callable[..., object]] = set()
        self._job = current_job()
        self._runs = runs_of(study, label, 0)
        self._keys = seed_key(seeds).T
        positions = np.arange(len(seeds))
        share_a_program = bool(study.surveys[0].varies)
        groups = [positions] if share_a_program else list(positions[:, None])
        self._batches = [_Batch(study, seeds, group, self._simulate) for group in groups]

    def totals(self, logs: Logs, sizes: StepSizes, delay: int) -> Totals:
        parts = []
        for batch in self._batches:
            arguments = self._arguments(batch, logs, sizes, delay, None)
            parts.append(self._play(batch.totals, *arguments))
        return _joined(parts)

    def slopes(self, logs: Logs, sizes: StepSizes, delay: int, weights: Arrays) -> Logs:
        """For each seed, the gradient of its totals, each times its entry of `weights`."""
        parts = []
        for batch in self._batches:
            arguments = self._arguments(batch, logs, sizes, delay, weights)
            parts.append(self._play(batch.slopes, *arguments))
        return _joined(parts)

    def _arguments(
        self, batch: "_Batch", logs: Logs, sizes: StepSizes, delay: int, weights: Arrays | None
    ) -> tuple[_Shared, _BySeed]:
        study = self._study
        spread = {name: np.broadcast_to(size, self._seeds.shape) for name, size in sizes.items()}
        delays = None
        if study.spec.delay_model:
            setting = (delay, study.grids[self._label].losses[0], study.cases[0].horizon)
            delays = np.stack([study.feedback.delays(seed, *setting) for seed in self._seeds], -1)
        of_all_seeds = (spread, delays, self._keys, weights)
        of_batch = jax.tree.map(lambda leaf: leaf[..., batch.positions], of_all_seeds)
        shared = _Shared(batch.shared_leaves, logs, np.int32(delay))
        return shared, _BySeed(batch.own_leaves, batch.slots, *of_batch)

    def _play[Tree](
        self, function: Callable[[_Shared, _BySeed], Tree], shared: _Shared, by_seed: _BySeed
    ) -> Tree:
        with working_on(self._job):
            found: Tree = for_each(function, shared, by_seed)
        if not self._verify or function in self._checked:
            return found
        self._checked.add(function)
        by_vmap = replace(self._job, fusing=False)
        with working_on(by_vmap):
            plain: Tree = for_each(function, shared, by_seed)
        if _agree(found, plain, _TOLERANCES[self._study.spec.dtype]):
            return found
        note(
            f"The factors of {self._label} were learned by vmap, since the fused loop failed the "
            "self-check: it did not give the same measures and gradients."
        )
        self._job = by_vmap
        self._verify = False
        return plain

    def _simulate(self, problem: Problem, shared: _Shared, own: _BySeed) -> Totals:
        recipe = replace(self._study.recipes[self._label], table=self._factors.table(shared.logs))
        algorithm = recipe.build(own.sizes, self._runs.options, problem)
        delay = shared.delay if own.delays is None else own.delays
        capacity = self._runs.form.capacity
        (losses, constraints, excesses), status = simulate_keeping(
            _kept, problem, algorithm, [delay], capacity, self._study.feedback.use, own.key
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


class _Batch:
    """The seeds at `positions`, whose problems differ only in their arrays."""

    def __init__(
        self,
        study: Study,
        seeds: np.ndarray,
        positions: np.ndarray,
        run: Callable[[Problem, _Shared, _BySeed], Totals],
    ) -> None:
        self.positions = positions
        self._run = run
        case = study.cases[0]
        seeds = seeds[positions]
        leaf_count = len(jax.tree.leaves(case.staged(seeds[0])))
        varies = study.surveys[0].varies or [False] * leaf_count
        leaves, self._structure = jax.tree.flatten(case.stacked(seeds, varies))
        pairs = list(zip(leaves, varies, strict=True))
        self.shared_leaves: Leaves = [None if is_own else leaf for leaf, is_own in pairs]
        self.own_leaves: Leaves = [_seeds_last(leaf) if is_own else None for leaf, is_own in pairs]
        self.slots = self._drawn_input(case.horizon)

    def totals(self, shared: _Shared, own: _BySeed) -> Totals:
        problem = self._problem(shared.leaves, own.leaves)
        if own.slots is not None:
            problem = replaced(problem, slots=own.slots)
        return self._run(problem, shared, own)

    def slopes(self, shared: _Shared, own: _BySeed) -> Logs:
        def totals_at(logs: Logs) -> Totals:
            return self.totals(shared._replace(logs=logs), own)

        totals, pull_back = jax.vjp(totals_at, shared.logs)
        weights = jax.tree.map(
            lambda weight, total: weight.astype(total.dtype), own.weights, totals
        )
        slopes: Logs = pull_back(weights)[0]
        return slopes

    def _problem(self, shared: Leaves, own: Leaves) -> Problem:
        leaves = [
            mine if common is None else common for common, mine in zip(shared, own, strict=True)
        ]
        problem: Problem = jax.tree.unflatten(self._structure, leaves)
        return problem

    def _drawn_input(self, horizon: int) -> object:
        """Every step of the descent meets the same input, so it is drawn once if it fits."""

        def draw(own: Leaves) -> object:
            return jax.vmap(self._problem(self.shared_leaves, own)._data)(jnp.arange(horizon))

        draw_all = jax.vmap(draw, -1, -1, axis_size=len(self.positions))
        shapes = jax.tree.leaves(jax.eval_shape(draw_all, self.own_leaves))
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in shapes)
        return jax.jit(draw_all)(self.own_leaves) if size <= _MOST_STORED_BYTES else None


def _agree[Tree](found: Tree, plain: Tree, tolerance: float) -> bool:
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(plain), strict=True):
        largest = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
        if not np.allclose(ours, theirs, rtol=0, atol=tolerance * largest, equal_nan=True):
            return False
    return True


def _joined[Tree](parts: list[Tree]) -> Tree:
    joined: Tree = jax.tree.map(lambda *each: np.concatenate(each, -1, dtype=float), *parts)
    return joined


def _seeds_last(leaf: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
    if isinstance(leaf, np.ndarray):
        return np.ascontiguousarray(np.moveaxis(leaf, 0, -1))
    return jnp.moveaxis(leaf, 0, -1)
