"""Any algorithm, from the loss's values alone (Flaxman et al., 2005; Agarwal et al., 2010)."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..core import Now, Observation, Observer, Problem, Tree, Wrapper, mean_of, replaced
from ..errors import InputError, InputWarning
from ..tracing import is_traced, quick_jit, stage

_TRIALS = 16
_FEWEST_ROUNDINGS = 4
"""Two losses that are closer than so many roundings say little of the slope between them."""


class Bandit(Wrapper):
    """`algorithm`, with an estimate in place of the loss's gradient. The constraints stay known.

    Each slot draws u from the unit sphere, and with δ = `radius` plays

        one point:   x + δu,             and reports (n / δ) f(x + δu) u
        two points:  x + δu and x - δu,  and reports (n / 2δ) (f(x + δu) - f(x - δu)) u

    Cost and every violation are means over those points. The decisions x keep δ away from each of
    the domain's faces. Pinned variables and equalities are kept, and n counts the directions that
    they leave. The first decision moves inwards too. An algorithm that asks for the loss at another
    point gets the estimate's linear function.

    `simulate` needs a `key`. In a sweep, the points depend on the seed alone.

    Args:
        algorithm: any other, with its step sizes.
        radius: δ, above 0 and below the radius of the largest ball inside the domain.
        points: 1 or 2. Two give far less noise.

    Examples:
        >>> problem = dtc.scenarios.tracking(jax.random.key(0), 100)
        >>> bandit = dtc.Bandit(dtc.DTCOCO(10.0, 5.0), radius=0.05, points=2)
        >>> int(dtc.simulate(problem, bandit, delay=3, key=jax.random.key(1)).status)
        0
    """

    radius: Any
    points: int = 2

    own_step_sizes = ("radius",)
    departure = "loss values alone"

    @classmethod
    def identity(cls, options: Mapping[str, object]) -> dict[str, object]:
        # Releases up to 0.3 stored other numbers, which must not be mixed with these.
        return super().identity(options) | {"method": "corrected in release 0.4"}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.points not in (1, 2) or isinstance(self.points, bool):
            raise InputError(f"A bandit plays 1 or 2 points, not {self.points!r}.")
        if not is_traced(self.radius) and not np.all(np.greater(self.radius, 0)):
            raise InputError(f"A bandit's radius must be above 0, not {np.min(self.radius):g}.")
        if isinstance(self.algorithm, Bandit):
            raise InputError("This algorithm is a Bandit already. Wrap it once.")

    def init(self, problem: Problem) -> Tree:
        return self.algorithm.init(self._inner(problem, None))

    def remember(self, state: Tree, gradient: jax.Array) -> Tree:
        return self.algorithm.remember(state, gradient), gradient

    def step(self, problem: Problem, state: Tree, slot: Tree, memo: Tree) -> tuple[Tree, ArrayLike]:
        own_memo, estimate = memo
        return self.algorithm.take_step(self._inner(problem, estimate), state, slot, own_memo)

    def is_valid(self) -> jax.Array:
        return super().is_valid() & (self.radius > 0)  # type: ignore[no-any-return]

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        if jnp.ndim(self.radius):
            raise InputError("radius must be one number. To run several, use vmap or a sweep.")
        room = problem.region.room()
        if is_traced((room, self.radius)):
            return
        if not self.radius < room:
            raise InputError(
                f"A bandit's radius, {self.radius:g}, must be below {room:g}, that of the largest "
                "ball inside the domain. Lower it."
            )
        self._warn_of_rounding(problem)

    def _inner_before_play(self, problem: Problem, state: Tree, now: Now) -> tuple[Tree, ArrayLike]:
        return self.algorithm._before_play(self._inner(problem, None), state, now)

    def _observer(self) -> Observer:
        return ValuesOnly(self.radius, self.points)

    def _inner(self, problem: Problem, estimate: jax.Array | None) -> Problem:
        """The problem on the smaller domain, with the estimate's linear function as its loss."""

        def loss(x: jax.Array, slot: Tree) -> jax.Array:
            if estimate is None:
                raise InputError(
                    "Under a Bandit, only step can ask for the loss, since feedback brings its "
                    "estimate. Keep that estimate in the state, or remove the Bandit."
                )
            return estimate @ x

        domain = problem.region.shrunk(self.radius)
        lower, upper = domain.enclosure()
        initial = problem.region.shrunk_point(problem.initial, self.radius)
        return replaced(
            problem, loss=loss, domain=domain, lower=lower, upper=upper, initial=initial
        )

    def _warn_of_rounding(self, problem: Problem) -> None:
        if is_traced(jnp.zeros(())) or is_traced(problem):
            return
        trials = stage(partial(_trial_losses, problem), float(self.radius))
        above, below = np.asarray(_call(trials, float(self.radius)))
        rounding = np.finfo(above.dtype).eps * np.abs(above)
        with np.errstate(invalid="ignore"):
            is_lost = np.abs(above - below) < _FEWEST_ROUNDINGS * rounding
            # A slot whose loss is the same everywhere has no slope to lose.
            varies = np.ptp(above, axis=1) > 0
        if varies.any() and is_lost[varies].mean() > 0.75:
            wider = ", or work in float64" if above.dtype != np.float64 else ""
            warnings.warn(
                f"With radius = {self.radius:g}, the loss changes by less than its rounding in "
                f"{above.dtype}, so the bandit learns nothing from it. Raise the radius, or take "
                f"any large constant out of the loss{wider}.",
                InputWarning,
                stacklevel=2,
            )


@dataclass(frozen=True)
class ValuesOnly(Observer):
    """Plays points around the decision, and reports a gradient that rests on their losses alone."""

    radius: jax.Array
    count: int

    def observe(self, problem: Problem, decision: jax.Array, slot: Tree, now: Now) -> Observation:
        domain = problem.region
        way = domain.along(_normal(now.observer_key, decision))
        way /= jnp.linalg.norm(way)
        both = (decision + self.radius * way, decision - self.radius * way)
        points = tuple(map(domain.clipped, both[: self.count]))
        losses = [problem.loss(x, slot) for x in points]
        rise = losses[0] if self.count == 1 else (losses[0] - losses[1]) / 2
        return Observation(points, mean_of(losses), domain.freedom() / self.radius * rise * way)


def _normal(key: jax.Array, like: jax.Array) -> jax.Array:
    """`jax.random.normal` from float32's bits, so that both precisions draw the same direction."""
    least = np.nextafter(np.float32(-1), np.float32(0))
    uniform = jax.random.uniform(key, like.shape, np.float32, least, 1).astype(like.dtype)
    return np.array(np.sqrt(2), like.dtype) * jax.lax.erf_inv(uniform)  # type: ignore[return-value]


def _trial_losses(problem: Problem, radius: jax.Array) -> jax.Array:
    """On both sides of some decisions in some slots, over (side, slot, decision)."""
    domain = problem.region
    random = np.random.default_rng(0)
    shape = (_TRIALS, len(problem.lower))
    centres = jnp.asarray(domain.inside(random.uniform(size=shape)), problem.dtype)
    centres = jax.vmap(domain.shrunk_point, (0, None))(centres, radius)
    ways = jax.vmap(domain.along)(jnp.asarray(random.normal(size=shape), problem.dtype))
    moves = radius * ways / jnp.linalg.norm(ways, axis=1, keepdims=True)
    points = jnp.concatenate([centres + moves, centres - moves]).astype(problem.dtype)

    def in_slot(index: jax.Array) -> jax.Array:
        slot = problem.slot(index)
        return jax.lax.map(lambda x: problem.loss(domain.clipped(x), slot), points)  # type: ignore[no-any-return]

    losses = jax.lax.map(in_slot, np.linspace(0, problem.horizon - 1, 4).astype(np.int32))
    return losses.astype(problem.dtype).reshape(-1, 2, _TRIALS).swapaxes(0, 1)  # type: ignore[no-any-return]


@quick_jit
def _call(function: jax.tree_util.Partial, radius: float) -> jax.Array:
    return function(radius)  # type: ignore[no-any-return]
