"""JAX traces a `jit` function or a loop's body once, and keeps whatever it then read."""

import itertools
from contextlib import AbstractContextManager
from pathlib import Path

import jax
from jax.extend import core

from .jaxprs import bodies

_JAX_SOURCE = Path(jax.__file__).parent
_OUR_SOURCE = Path(__file__).parents[1]
_OCCASION = jax.make_user_context(default_value=0)
_OCCASIONS = itertools.count(1)


def may_be_stale(jaxpr: core.Jaxpr) -> bool:
    """Whether it calls a function of the user's that JAX may have traced earlier."""
    for equation in jaxpr.eqns:
        is_call = equation.primitive.name in ("jit", "custom_jvp_call")
        for body in bodies(equation):
            if is_call and (is_jaxs_own(body) or _is_from(body, _OUR_SOURCE)):
                continue
            if not equation.primitive.name.startswith("scatter"):
                return True
    return False


def tracing_afresh() -> AbstractContextManager[object]:
    """Within it, JAX uses no earlier trace."""
    return _OCCASION(next(_OCCASIONS))  # type: ignore[no-any-return]


def is_jaxs_own(body: core.Jaxpr | core.ClosedJaxpr) -> bool:
    """One that only wraps a function of the user's, as `vmap` does, keeps that one's name."""
    return _is_from(body, _JAX_SOURCE)


def _is_from(body: core.Jaxpr | core.ClosedJaxpr, folder: Path) -> bool:
    file = getattr(body, "jaxpr", body).debug_info.func_filename
    return bool(file and Path(file).is_relative_to(folder))
