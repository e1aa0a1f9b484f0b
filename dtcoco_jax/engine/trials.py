"""An algorithm, traced on a problem before any run: its errors, its size and what it computes."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple
from uuid import uuid4

import jax
import numpy as np

from ..backends import Form, Inputs, play_slot, start_run
from ..core import (
    Algorithm,
    Problem,
    Timing,
    begin,
    channel_of,
    facing,
    reads_forecast,
    seed_key,
    streams_of,
)
from ..spec import user_error
from ..tracing import Tree, digest, in_float64, is_proven, precision, stage
from .recipes import Options, Recipe


class Sizes(NamedTuple):
    """How many numbers each holds."""

    state: int
    memo: int
    slot: int


class TracedCode(NamedTuple):
    """Tells apart two algorithms of a user's class that do not compute the same."""

    name: str
    is_digest: bool
    """Where something in the trace cannot be read, the name is merely new."""


class Trial(NamedTuple):
    sizes: Sizes
    code: Callable[[tuple[str, ...]], TracedCode | None]
    """With derivatives in the named step sizes. None for an algorithm of ours."""
    uses_forecast: bool


def try_out(
    recipe: Recipe, step_sizes: dict[str, np.ndarray], options: Options, problem: Problem
) -> Trial:
    first = {name: float(values.flat[0]) for name, values in step_sizes.items()}
    # Whether a wrapper suits the problem may rest on its step sizes, so both their ends are tried.
    for end in (np.min, np.max) if recipe.wrapper_step_sizes else (np.max,):
        ends = {name: float(end(step_sizes[name])) for name in recipe.wrapper_step_sizes}
        algorithm = recipe.build(first | ends, options, problem)
        facing(problem, algorithm).check_problem(problem)
    float64 = in_float64()

    @cache
    def code(slopes: tuple[str, ...]) -> TracedCode | None:
        if not recipe.table.code:
            return None
        with precision(float64=float64):
            traced = stage(partial(_one_slot, slopes), np.int32(1), problem, algorithm)
        return (
            TracedCode(digest(traced), True)
            if is_proven(traced)
            else TracedCode(uuid4().hex, False)
        )

    try:
        held = jax.eval_shape(_what_a_run_holds, problem, algorithm)
        code(())
        uses_forecast = reads_forecast(problem, algorithm)
    except Exception as error:
        raise user_error(f"Running [algorithm.{recipe.label}]", error, recipe.table.code) from error
    sizes = Sizes(*(sum(leaf.size for leaf in jax.tree.leaves(part)) for part in held))
    return Trial(sizes, code, uses_forecast)


def _what_a_run_holds(problem: Problem, algorithm: Algorithm) -> tuple[Tree, Tree, Tree]:
    loop = begin(problem, algorithm, channel_of(Timing(1, 1)), 1)
    return loop.state, loop.line.arriving, problem._data(0)


def _one_slot(
    slopes: tuple[str, ...], index: jax.Array, problem: Problem, algorithm: Algorithm
) -> list[jax.Array]:
    form = Form(1, differentiate=slopes)
    inputs = Inputs(problem, algorithm, Timing(index, 1), None, seed_key(0))
    carry, _ = start_run(form, inputs)
    channel = channel_of(inputs.timing)
    streams = streams_of(inputs.key)
    return jax.tree.leaves(play_slot(form, inputs, channel, carry, index, streams=streams))
