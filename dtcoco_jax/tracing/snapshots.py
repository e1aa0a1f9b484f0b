"""A user's function as it was at one moment, whatever happens later to the objects that it reads.

Python objects cannot be copied reliably, but a trace holds all that a function computes. A trace
is tied to a precision, and the benchmarks need float64, so a snapshot may hold several.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..errors import InputError
from .float_modes import converting_afresh, in_float64, precision
from .jaxprs import Tree, is_traced, shapes_of
from .keys import is_key
from .staging import digest, is_proven, programs, stage
from .stale import may_be_stale, tracing_afresh

_CHANGED = (
    "A function of the problem reads something that has changed since the problem was made, so {}. "
    "Make the problem again, or give each problem its own copy of what its functions read."
)


class Use(Enum):
    """What snapshots are taken for. That settles which other precisions are traced."""

    ANYTHING = auto()
    BENCHMARKS = auto()
    RUNS = auto()


_USE = ContextVar("the use of snapshots", default=Use.ANYTHING)


@contextmanager
def snapshots_for(use: Use) -> Iterator[None]:
    token = _USE.set(use)
    try:
        yield
    finally:
        _USE.reset(token)


class _Signature(NamedTuple):
    float64: bool
    examples: tuple[Tree, ...]

    def in_precision(self, float64: bool) -> "_Signature":
        def converted(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            if is_key(leaf.dtype):
                return leaf
            widened = np.float64 if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype
            dtype = jax.dtypes.canonicalize_dtype(widened if float64 else leaf.dtype)
            return jax.ShapeDtypeStruct(leaf.shape, dtype, weak_type=leaf.weak_type)

        with jax.enable_x64(float64):
            return _Signature(float64, jax.tree.map(converted, self.examples))

    def takes(self, arguments: tuple[Tree, ...]) -> bool:
        """Whether a trace for it serves these, in JAX's current mode and at x's own precision."""
        wanted, structure = jax.tree.flatten(self.examples)
        if (self.float64 and not in_float64()) or jax.tree.structure(arguments) != structure:  # type: ignore[operator]
            return False
        given = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)]
        if jnp.issubdtype(given[0].dtype, jnp.floating) and given[0].dtype != wanted[0].dtype:
            return False
        return all(map(_converts, given, wanted))

    def trace(self, function: Callable[..., Tree]) -> Partial:
        # Types that the user named for float64 draw JAX's warning in the other mode.
        is_narrowed = in_float64() and not self.float64
        quiet = warnings.catch_warnings(action="ignore") if is_narrowed else nullcontext()
        with quiet, precision(float64=self.float64), converting_afresh():
            trace = stage(function, *self.examples)
            if may_be_stale(programs(trace)[0].jaxpr):
                with tracing_afresh():
                    trace = stage(function, *self.examples)
            return copied(trace)


def _converts(given: jax.ShapeDtypeStruct, wanted: jax.ShapeDtypeStruct) -> bool:
    if given.shape != wanted.shape:
        return False
    if is_key(given.dtype) or is_key(wanted.dtype):
        return bool(given.dtype == wanted.dtype)
    return given.dtype == wanted.dtype or np.can_cast(given.dtype, wanted.dtype, "same_kind")


@dataclass(frozen=True)
class _Origin:
    """No part of a snapshot's identity, so that equal traces share a compilation."""

    function: Callable[..., Tree] = field(compare=False, repr=False)
    signatures: tuple[_Signature, ...] = field(compare=False, repr=False)
    """One for each trace. The first is that of the precision in which it was taken."""


@jax.tree_util.register_pytree_node_class
class Snapshot:
    """It is called like the function. As a pytree, its leaves are the arrays that that reads."""

    def __init__(self, origin: _Origin, traces: tuple[Partial, ...]) -> None:
        self._origin = origin
        self._traces = traces

    def __call__(self, *arguments: Tree, **named: Tree) -> Tree:
        suitable = [
            trace
            for signature, trace in zip(self._origin.signatures, self._traces, strict=True)
            if not named and signature.takes(arguments)
        ]
        if not suitable or programs(suitable)[0].fingerprint.holds_tracer:
            return self._unchanged_function()(*arguments, **named)
        trace = max(suitable, key=lambda each: programs(each)[0].float64 == in_float64())
        (program,) = programs(trace)
        captured = map(_conformed, trace.args[0], program.jaxpr.constvars)
        flat = map(_conformed, jax.tree.leaves(arguments), program.jaxpr.invars)
        return program(list(captured), *flat)

    @property
    def staged(self) -> Partial:
        """Its trace in the precision in which it was taken."""
        return self._traces[0]

    @property
    def is_in_own_precision(self) -> bool:
        return self._origin.signatures[0].float64 == in_float64()

    @property
    def result(self) -> Tree:
        """The shapes of what it returns."""
        (program,) = programs(self.staged)
        avals: list[Any] = [variable.aval for variable in program.jaxpr.outvars]
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]
        return jax.tree.unflatten(program.output, shapes)

    def traced_again(self) -> Partial:
        """What the Python function computes now."""
        return self._origin.signatures[0].trace(self._origin.function)

    def _unchanged_function(self) -> Callable[..., Tree]:
        """For a call that no trace serves."""
        today = self.traced_again()
        if is_traced(self.staged):
            # Its arrays cannot be compared, and `jit` may reuse this call for an equal trace.
            is_same = _digests(today) == _digests(self.staged) and not is_proven(today)
        else:
            is_same = digest(today) == digest(self.staged)
        if not is_same:
            raise InputError(_CHANGED.format("it takes only the arguments that it was made for"))
        return self._origin.function

    def tree_flatten(self) -> tuple[tuple[Partial, ...], _Origin]:
        return self._traces, self._origin

    @classmethod
    def tree_unflatten(cls, origin: _Origin, traces: tuple[Partial, ...]) -> "Snapshot":
        return cls(origin, tuple(traces))

    def __deepcopy__(self, memo: object) -> "Snapshot":
        return self

    def __getstate__(self) -> dict[str, object]:
        """A trace cannot be pickled. So the function travels, with the arrays that it had."""
        if _digests(self.traced_again()) != _digests(self.staged):
            raise InputError(_CHANGED.format("it cannot be sent or saved"))
        captured = [trace.args[0] for trace in self._traces]
        packed = _Packed(jax.__version__, _digests(self._traces), captured)
        return {"_origin": self._origin, "_packed": packed}

    @cached_property
    def _traces(self) -> tuple[Partial, ...]:
        """After unpickling, on first use: only then is all that the function reads restored."""
        packed: _Packed = vars(self)["_packed"]
        traces = tuple(each.trace(self._origin.function) for each in self._origin.signatures)
        if packed.jax_version != jax.__version__:
            return traces  # its operations are others, and cannot be compared
        if _digests(traces) != packed.digests:
            raise InputError(_CHANGED.format("it is not the problem that was sent or saved"))
        return tuple(map(Partial, programs(traces), packed.captured))


class _Packed(NamedTuple):
    jax_version: str
    digests: list[str]
    captured: list[list[jax.Array]]


def snapshot(
    function: Callable[..., Tree], *examples: Tree, for_benchmarks: bool = True
) -> Snapshot:
    """Of `function`, for arguments with the shapes of `examples`."""
    own = _Signature(in_float64(), shapes_of(examples))
    signatures = [own]
    traces = [own.trace(function)]
    others = {Use.ANYTHING: [True, False], Use.BENCHMARKS: [True] * for_benchmarks, Use.RUNS: []}
    for other in map(own.in_precision, others[_USE.get()]):
        if other != own:
            with suppress(Exception):  # it is written for one precision alone
                traces.append(other.trace(function))
                signatures.append(other)
    return Snapshot(_Origin(function, tuple(signatures)), tuple(traces))


def copied(tree: Tree) -> Tree:
    """With arrays that share no memory with the caller's."""

    def copy(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            return np.array(leaf)
        if not isinstance(leaf, jax.Array) or is_traced(leaf) or is_key(leaf.dtype):
            return leaf
        if not leaf.ndim or any(device.platform != "cpu" for device in leaf.devices()):
            return leaf
        # On a CPU, JAX may use the memory of the NumPy array that it was given.
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            return jax.device_put(np.array(leaf), leaf.sharding if leaf.committed else None)

    return jax.tree.map(copy, tree)


def _digests(tree: Tree) -> list[str]:
    return [program.fingerprint.digest for program in programs(tree)]


def _conformed(leaf: Any, variable: Any) -> jax.Array:
    dtype = variable.aval.dtype
    is_array = isinstance(leaf, jax.Array | np.ndarray)
    return leaf if is_key(dtype) or (is_array and leaf.dtype == dtype) else jnp.asarray(leaf, dtype)
