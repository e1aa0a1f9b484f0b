"""Compiling without optimising, for a program that runs too briefly to repay that."""

from collections.abc import Callable
from typing import Any

import jax

_UNOPTIMISED: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def quick_jit[T](function: Callable[..., T], static: tuple[int, ...] = ()) -> Callable[..., T]:
    """Like `jax.jit`. Where XLA refuses, as it does an option that it lacks, it is `jax.jit`."""
    chosen = jax.jit(function, static_argnums=static, compiler_options=_UNOPTIMISED)
    plain = jax.jit(function, static_argnums=static)

    def call(*arguments: object) -> T:
        nonlocal chosen
        try:
            return chosen(*arguments)  # type: ignore[no-any-return]
        except jax.errors.JaxRuntimeError:
            found: T = plain(*arguments)
            chosen = plain
            return found

    return call
