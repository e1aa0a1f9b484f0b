"""A scenario as a function from seeds to the arrays in which their problems differ."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.tree_util import Partial

from ..core import Problem, host_device
from ..tracing import (
    CALLS,
    Use,
    bind,
    equations,
    is_proven,
    is_traced,
    programs,
    reached,
    snapshot,
    snapshots_for,
    with_keys,
)

Build = Callable[[jax.Array], Problem]
"""From a traced seed to its staged problem."""
Draw = Callable[[np.ndarray], list[jax.Array]]
"""From seeds to the leaves that vary, each with a first axis for them."""

_SEED = jax.ShapeDtypeStruct((), np.uint32)
_SKIPPED_PASSES = (
    "cse_barrier_expander",  # it would remove the barriers
    "small-while-loop-hoisting",  # it cannot compile them
    "cpu-parallel-task-assigner",  # the other cores have batches of their own
)
_ON_THE_HOST = {"xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES)}
_LIGHTLY = {"xla_backend_optimization_level": 1}
"""It compiles in a quarter of the time, and draws at two thirds of the speed."""
_BRIEF_BYTES = 5e8
_ROUNDED_ALIKE = {
    *CALLS,
    *("random_seed", "random_wrap", "random_unwrap", "random_bits", "random_split"),
    *("random_fold_in", "and", "or", "xor", "not", "shift_left", "shift_right_logical"),
    *("add", "sub", "mul", "neg", "abs", "max", "min", "floor", "ceil", "clamp", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "convert_element_type", "bitcast_convert_type"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "split", "concatenate"),
    *("stack", "unstack", "iota", "copy"),
}
"""The operations that give the same bits on every device."""


class Untraceable(Exception):
    """The scenario does not give one form of problem for every key."""


class Template(NamedTuple):
    varies: tuple[bool, ...]
    """For each leaf of the staged problem, whether the key reaches it."""
    on_host: Draw
    is_compiled: bool
    """Whether a draw runs none of the user's Python."""
    on_device: Draw | None = None
    """None where a GPU might round otherwise."""


def compiled_template(build: Build, first: Problem, total_bytes: int) -> Template:
    """From one trace. `first` is a staged problem from a plain call, and all have `total_bytes`."""
    with snapshots_for(Use.RUNS):
        program = snapshot(lambda seed: _leaves(build(seed), first), _SEED).staged
    (traced,) = programs(program)
    if traced.jaxpr.effects or not is_proven(program):
        raise Untraceable
    varies = tuple(reached(traced.jaxpr, [True]))
    is_portable = all(each.primitive.name in _ROUNDED_ALIKE for each in equations(traced.jaxpr))
    in_turn = _briefly_in_turn if is_portable and total_bytes < _BRIEF_BYTES else _long_in_turn

    def on_host(seeds: np.ndarray) -> list[jax.Array]:
        with jax.default_device(host_device()):
            return in_turn(varies, program, seeds)  # type: ignore[no-any-return]

    on_device = partial(_at_once, varies, program) if is_portable else None
    return Template(varies, on_host, is_compiled=True, on_device=on_device)


def mapped_template(
    build: Build, first: Problem, width: int, tidy: Callable[[], object]
) -> Template:
    """It calls the scenario under `vmap` for each draw of `width` seeds, and then `tidy`.

    This serves a scenario that reads the values of JAX arrays which do not rest on the key.
    """
    varies: list[bool] = []

    def one(seed: jax.Array) -> list[jax.Array]:
        leaves = _leaves(build(seed), first)
        varies[:] = map(is_traced, leaves)
        return list(compress(leaves, varies))

    def on_host(seeds: np.ndarray) -> list[jax.Array]:
        try:
            with jax.default_device(host_device()):
                return jax.vmap(one)(jax.device_put(seeds))
        finally:
            tidy()

    on_host(np.zeros(width, np.uint32))  # it finds what varies
    return Template(tuple(varies), on_host, is_compiled=False)


def _leaves(problem: Problem, first: Problem) -> list[jax.Array]:
    leaves, structure = jax.tree.flatten(problem)
    if structure != jax.tree.structure(first):  # type: ignore[operator]
        raise Untraceable
    return leaves


def _in_turn(varies: tuple[bool, ...], program: Partial, seeds: jax.Array) -> list[jax.Array]:
    """Every operation has a plain call's shapes, and so adds in its order."""
    return lax.map(partial(_one_seed, varies, program), seeds)  # type: ignore[no-any-return]


_long_in_turn = jax.jit(_in_turn, static_argnums=0, compiler_options=_ON_THE_HOST)
_briefly_in_turn = jax.jit(_in_turn, static_argnums=0, compiler_options=_ON_THE_HOST | _LIGHTLY)


@partial(jax.jit, static_argnums=0)
def _at_once(varies: tuple[bool, ...], program: Partial, seeds: jax.Array) -> list[jax.Array]:
    return jax.vmap(partial(_one_seed, varies, program))(seeds)


def _one_seed(varies: tuple[bool, ...], program: Partial, seed: jax.Array) -> list[jax.Array]:
    """Barriers keep XLA from merging operations, so that each rounds as in a plain call."""
    jaxpr = programs(program)[0].jaxpr
    captured = with_keys(program.args[0], [each.aval for each in jaxpr.constvars])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*captured, seed], strict=True))

    def read(atom: core.Var | core.Literal) -> jax.Array:
        return lax.optimization_barrier(
            atom.val if isinstance(atom, core.Literal) else values[atom]
        )  # type: ignore[no-any-return]

    for equation in jaxpr.eqns:
        results = bind(equation, *map(read, equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, compress(jaxpr.outvars, varies)))
