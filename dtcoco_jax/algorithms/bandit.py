"""Any algorithm, from the loss's values alone (Flaxman et al., 2005; Agarwal et al., 2010)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Algorithm, Ball, Problem, Simplex, replaced
from ..errors import InputError
from ..tracing import is_traced
from .wrapper import Wrapper


class Bandit(Wrapper):
    """`algorithm`, with an estimate in place of the loss's gradient. The constraints stay known.

    Each slot draws u from the unit sphere, and with δ = `radius` plays

        one point:   x + δu,             and reports (n / δ) f(x + δu) u
        two points:  x + δu and x - δu,  and reports (n / 2δ) (f(x + δu) - f(x - δu)) u

    Cost and violation are means over those points. The decisions x keep δ away from the domain's
    edge. `simulate` needs a `key`.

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

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.points not in (1, 2) or isinstance(self.points, bool):
            raise InputError(f"A bandit plays 1 or 2 points, not {self.points!r}.")
        if not is_traced(self.radius) and not np.all(np.greater(self.radius, 0)):
            raise InputError(f"A bandit's radius must be above 0, not {np.min(self.radius):g}.")
        if isinstance(self.algorithm, Bandit):
            raise InputError("This algorithm is a Bandit already. Wrap it once.")

    def init(self, problem: Problem) -> Any:
        return self.algorithm.init(self._inner(problem, None))

    def remember(self, state: Any, gradient: jax.Array) -> Any:
        return self.algorithm.remember(state, gradient), gradient

    def step(self, problem: Problem, state: Any, slot: Any, memo: Any) -> tuple[Any, Any]:
        return self.algorithm.take_step(self._inner(problem, memo[1]), state, slot, memo[0])  # type: ignore[no-any-return]

    def in_slot(self, t: Any) -> Algorithm:
        return self._around(self.algorithm.in_slot(t))  # type: ignore[no-any-return]

    def is_valid(self) -> jax.Array:
        return super().is_valid() & (self.radius > 0)  # type: ignore[no-any-return]

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        if jnp.ndim(self.radius):
            raise InputError("radius must be one number. To run several, use vmap or a sweep.")
        room = problem.region.inner_ball()[1]
        if not is_traced((room, self.radius)) and not self.radius < room:
            raise InputError(
                f"A bandit's radius, {self.radius:g}, must be below {room:g}, that of the largest "
                "ball inside the domain. Lower it."
            )

    def step_size_values(self) -> dict[str, Any]:
        return super().step_size_values() | {"radius": self.radius}

    def with_step_sizes(self, **changes: Any) -> Algorithm:
        radius = changes.pop("radius", self.radius)
        return self._around(self.algorithm.with_step_sizes(**changes), radius=radius)  # type: ignore[no-any-return]

    def _observe(self, problem: Problem, decision: jax.Array, slot: Any, key: Any) -> Any:  # type: ignore[override]
        if key is None:
            raise InputError("A Bandit draws at random: give simulate key=jax.random.key(0).")
        # In float32, so that both precisions draw the same.
        way, size = (
            jax.random.normal(key, decision.shape, np.float32).astype(decision.dtype),
            len(decision),
        )
        if isinstance(problem.domain, Simplex):
            way, size = way - way.mean(), size - 1
        way /= jnp.linalg.norm(way)
        points = [decision + self.radius * way, decision - self.radius * way][: self.points]
        losses = [problem.loss(x, slot) for x in points]
        rise = losses[0] if self.points == 1 else (losses[0] - losses[1]) / 2
        return points, sum(losses) / self.points, size / self.radius * rise * way

    def _inner(self, problem: Problem, estimate: Any) -> Problem:
        """The problem on the smaller domain, with the estimate's linear function as its loss."""

        def loss(x: jax.Array, slot: Any) -> jax.Array:
            if estimate is None:
                raise InputError("Under a Bandit, init cannot ask for the loss: none is known yet.")
            return estimate @ x  # type: ignore[no-any-return]

        center, room = problem.region.inner_ball()
        domain: Any = problem.domain
        share = jnp.where(self.radius < room, 1 - self.radius / room, np.nan)  # NaN flags the run
        corners = {
            k: center + share * (getattr(problem, k) - center)
            for k in ("lower", "upper", "initial")
        }
        if domain is not None:
            smaller = (
                Ball(center, share * room)
                if isinstance(domain, Ball)
                else Simplex(len(center), share * domain.total)
            )
            domain = smaller if isinstance(domain, Ball) else _Raised(smaller, (1 - share) * center)
        inner = replaced(problem, loss=loss, domain=domain, **corners)
        vars(inner).pop("project", None)
        return inner


class _Raised(NamedTuple):
    simplex: Any
    floor: Any

    def project(self, point: jax.Array) -> jax.Array:
        return self.floor + self.simplex.project(point)  # type: ignore[no-any-return]
