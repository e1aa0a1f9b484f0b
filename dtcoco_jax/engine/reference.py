"""The self-check's reference: one run's slots as `simulate` plays them, from any given state."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backends import Inputs, Span, finish_run, play_span, start_run
from ..core import Problem, feedback_ages, host_device, replaced, seed_key, timing_of
from ..tracing import as_data, hoist, with_keys
from .runs import Runs
from .study import Study

STRIDE = 8
"""The most slots that it plays from one state. Rounding has little time to grow in so few."""


class Reference:
    """For the last delay and seed of `runs`, on a fresh problem that is shared with nothing.

    States are flat lists, with `STRIDE` rows of any trajectory and one row of the curves.
    """

    def __init__(self, runs: Runs, study: Study) -> None:
        self._runs, self._study, seed = runs, study, int(runs.seeds[-1])
        with study.precision(), jax.default_device(host_device()):
            problem = study.cases[runs.case].build(seed)
            delays = study.feedback.delays(
                seed, int(runs.delays[-1]), runs.losses[-1], problem.horizon
            )
            self._timing = jax.device_get(
                timing_of([delays], None, problem.horizon, study.feedback.use)[0]
            )
            self._problem, self._bare = (
                problem,
                replace(runs.form, curve_points=0, trajectories=False),
            )
            algorithm = self.algorithm((-1, -1, -1))
            carry, totals = jax.eval_shape(
                lambda: start_run(runs.form, self._inputs(algorithm, self._timing))
            )
            rows = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((STRIDE, *x.shape[1:]), x.dtype), carry.trajectories
            )
            curves = jax.ShapeDtypeStruct((1, totals.curves.shape[1]), totals.curves.dtype)
            self.shapes = carry._replace(trajectories=rows), totals._replace(curves=curves)
            self.nudge = np.zeros(problem.lower.shape, problem.dtype)
            state, span = (
                list(map(as_data, jax.tree.leaves(self.shapes))),
                np.zeros(len(Span._fields), np.int32),
            )
            arguments = (state, algorithm, self._timing, span, self.nudge)
            # As in a plain call of `simulate`, the problem's arrays are arguments, not constants.
            self._hoisted = jax.device_put(hoist(self._play, *arguments))
            self._compiled = (
                jax.jit(lambda f, *given: f(*given)).lower(self._hoisted, *arguments).compile()
            )

    def algorithm(self, place: tuple[int, ...]) -> Any:
        return self._runs.algorithm(self._study, place)

    def where(self, place: tuple[int, ...]) -> dict[str, Any]:
        runs = self._runs
        sizes = {k: np.broadcast_to(v, runs.shape)[place] for k, v in runs.step_sizes.items()}
        return {"algorithm": runs.label, "seed": runs.seeds[-1], "delay": runs.delays[-1]} | sizes

    def ages(self) -> dict[str, float]:
        delay, _, heard, _ = self._timing
        return dict(
            zip(
                ("mean_age", "peak_age"),
                (delay, delay) if heard is None else feedback_ages(heard),
                strict=True,
            )
        )

    def play(self, state: Any, algorithm: Any, ring: Any, span: Any, nudge: Any) -> Any:
        """The next state, and the measures if that is the last. `ring` lays out the delay line."""
        timing = self._timing._replace(ring=int(ring))
        return self._compiled(self._hoisted, state, algorithm, timing, span, nudge)

    def _inputs(self, algorithm: Any, timing: Any, nudge: Any = 0.0) -> Inputs:
        problem = _nudged(self._problem, nudge)
        feasible = None if self._runs.feasible is None else jnp.ones(problem.horizon, bool)
        return Inputs(problem, algorithm, timing, feasible, seed_key(self._runs.seeds[-1]))

    def _play(self, leaves: Any, algorithm: Any, timing: Any, span: Any, nudge: Any) -> Any:
        inputs, span = self._inputs(algorithm, timing, nudge), Span(*span)
        shapes, structure = jax.tree.flatten(self.shapes)
        given, (carry, totals) = (
            jax.tree.unflatten(structure, with_keys(leaves, shapes)),
            start_run(self._bare, inputs),
        )
        own = (
            carry._replace(trajectories=given[0].trajectories),
            totals._replace(curves=given[1].curves),
        )
        state = jax.tree.map(lambda *both: jnp.where(span.start == 0, *both), own, given)
        carry, totals = play_span(self._runs.form, inputs, state, span)
        measures = finish_run(self._bare, inputs, (carry._replace(trajectories=None), totals))
        return list(map(as_data, jax.tree.leaves((carry, totals)))), measures


def _nudged(problem: Problem, nudge: Any) -> Problem:
    """Its functions meet x moved in its last digits, which shows what rounding does to them."""

    def moved(function: Any) -> Any:
        return lambda x, slot: function(x * (1 + nudge), slot)

    measures = {name: moved(each) for name, each in problem.measures.items()}
    return replaced(
        problem, loss=moved(problem.loss), constraint=moved(problem.constraint), measures=measures
    )
