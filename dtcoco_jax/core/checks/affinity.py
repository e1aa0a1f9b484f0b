"""The check of a problem's promise that its constraints are affine."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import InputError
from ...tracing import depends_on, is_traced

_CORNERS = 16
_FIX = "Set affine=False, so that P2 is solved by projected gradient."


def check_affine(problem: Any) -> None:
    """Prove from the traced operations that g is affine or, failing that, test every slot."""

    def slope(point: jax.Array, index: Any) -> jax.Array:
        value, pull_back = jax.vjp(lambda x: problem.constraint(x, problem.slot(index)), point)
        weights = np.random.default_rng(0).uniform(1, 2, value.shape)
        return pull_back(jnp.asarray(weights, value.dtype))[0]

    point = jax.ShapeDtypeStruct(problem.lower.shape, problem.dtype)
    if not any(depends_on(lambda x: slope(x, 0), point)):
        return

    if problem.evolve:
        raise InputError(
            f"affine=True, but the constraint is not affine in x for every state. {_FIX}"
        )

    # The form is not affine, but the values may be: a square with a zero weight, say.
    shares = np.random.default_rng(0).integers(0, 2, (_CORNERS, *point.shape)).astype(point.dtype)
    shares[:3] = np.array([0.382, 0, 1])[:, None]
    points = jnp.asarray(problem.region.inside(shares), point.dtype)

    def is_curved(index: jax.Array) -> jax.Array:
        slopes = jax.vmap(slope, (0, None))(points, index)
        rounding = 16 * jnp.finfo(slopes.dtype).eps * jnp.max(jnp.abs(slopes[0]))
        return ~jnp.all(jnp.abs(slopes - slopes[:1]) <= rounding)

    curved = jax.lax.map(is_curved, jnp.arange(problem.horizon))
    if is_traced(curved):
        raise InputError(
            "affine=True, but the constraint applies a nonlinear operation to x, and under a JAX "
            f"transformation its values cannot be tested. {_FIX}"
        )
    if curved.any():
        raise InputError(
            f"affine=True, but the constraint of slot {int(curved.argmax()) + 1} is not affine in "
            f"x: its slope changes across the domain. {_FIX}"
        )
