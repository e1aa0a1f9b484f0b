"""Compiling without optimising, for a program that runs too briefly to repay that."""

from collections.abc import Callable

import jax

_UNOPTIMISED = {"xla_backend_optimization_level": 0}


def quick_jit[T](function: Callable[..., T], static: tuple[int, ...] = ()) -> Callable[..., T]:
    return jax.jit(function, static_argnums=static, compiler_options=_UNOPTIMISED)
