"""What a search against a bound maximises."""

import jax
import jax.numpy as jnp

from ..core import Terms

_MOST = 0.51


def ratio_score(
    measured: jax.Array, terms: Terms, term: str | None, share: float | None = None
) -> jax.Array:
    """Measured / bound, less a penalty where `term` is below its `share`, by default a half."""
    bound = sum(terms.values())
    # Below a bound of 0 or less, the ratio would lead the wrong way.
    ratio = jnp.where(bound > 0, measured / jnp.where(bound > 0, bound, 1), 1 + measured - bound)
    if term is None:
        return ratio
    shortfall = jnp.log((share or _MOST) * bound / (terms[term] + 1e-20))
    return ratio - 2 * jnp.maximum(shortfall, 0)
