"""A traced function as one flat graph, and which of its values to keep in memory."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.extend import core

from ..tracing import CALLS

ELEMENTWISE = frozenset(
    """abs add add_any and atan2 ceil clamp clz convert_element_type copy cos div eq erf erf_inv
    exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg
    not or pow rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical
    sign sin sqrt square stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
VIEWS = frozenset(
    ("broadcast_in_dim", "concatenate", "pad", "reshape", "slice", "split", "squeeze")
)
"""Operations that only read memory another way, and so cost nothing to repeat."""


@dataclass(eq=False)
class Value:
    shape: tuple[int, ...]
    """For one run."""
    varies: bool
    """Whether it differs between runs, and so has a last axis of lanes."""
    array: Any = None
    source: "Operation | None" = None


@dataclass(eq=False)
class Operation:
    equation: Any
    inputs: list[Value]
    outputs: list[Value] = field(default_factory=list)

    @property
    def name(self) -> str:
        return str(self.equation.primitive.name)


class Graph:
    """Calls are inlined, and an operation that is repeated on the same inputs is done once."""

    def __init__(self, traced: Any, inputs: Sequence[Value]) -> None:
        self._known: dict[Any, Any] = {}
        self.operations: list[Operation] = []
        self.outputs = self._inline(traced, inputs)

    def _inline(self, traced: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(traced, "jaxpr", traced)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, array in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
            values[variable] = self._constant(id(array), array)

        def read(atom: Any) -> Value:
            if isinstance(atom, core.Literal):
                return self._constant((atom.aval, np.asarray(atom.val).tobytes()), atom.val)
            return values[atom]

        for equation in jaxpr.eqns:
            operands = [read(atom) for atom in equation.invars]
            if equation.primitive.name in CALLS:
                results = self._inline(equation.params[CALLS[equation.primitive.name]], operands)
            else:
                results = self._add(equation, operands)
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _constant(self, key: Any, array: Any) -> Value:
        value: Value = self._known.setdefault(key, Value(np.shape(array), False, array))
        return value

    def _add(self, equation: Any, operands: list[Value]) -> list[Value]:
        operation = Operation(equation, operands)
        if _selects_again(operation):
            return [operands[1]]
        key: Any = (equation.primitive, *operands, *equation.params.items())
        if equation.effects or not _is_hashable(key):
            key = operation
        if key not in self._known:
            varies = any(operand.varies for operand in operands)
            operation.outputs = [
                Value(v.aval.shape, varies, source=operation) for v in equation.outvars
            ]
            self.operations.append(operation)
            self._known[key] = operation.outputs
        outputs: list[Value] = self._known[key]
        return outputs

    def schedule(self) -> tuple[list[Operation], set[Value]]:
        """The operations that matter, and the values to compute once and store.

        XLA would recompute a chain of cheap operations inside every loop that uses it. A value is
        stored if two loops use it, or if one would compute each of its entries many times.
        """
        loops: dict[Value, set[Any]] = defaultdict(set)
        repeated: set[Value] = set()
        stored: set[Value] = set()
        for value in self.outputs:
            loops[value].add(value)
        needed = []
        for operation in reversed(self.operations):
            used = [value for value in operation.outputs if loops[value]]
            if not used and not operation.equation.effects:
                continue
            needed.append(operation)
            if operation.name in VIEWS:
                inside = set().union(*(loops[value] for value in used))
                if repeated.intersection(used):
                    repeated.update(operation.inputs)
            elif operation.name in ELEMENTWISE and not (
                len(loops[used[0]]) > 1 or used[0] in repeated
            ):
                inside = loops[used[0]]
            else:
                stored.update(used)
                inside = {operation}
            for operand in operation.inputs:
                loops[operand] |= inside
                if _is_spread(operand, operation):
                    repeated.add(operand)
        return needed[::-1], stored


def _is_hashable(key: Any) -> bool:
    try:
        hash(key)
    except TypeError:
        return False
    return True


def _selects_again(operation: Operation) -> bool:
    """Whether it is where(p, a, where(p, a, b))."""
    if operation.name != "select_n" or len(operation.inputs) != 3:
        return False
    predicate, otherwise, chosen = operation.inputs
    inner = otherwise.source
    return bool(inner and inner.name == "select_n" and inner.inputs[::2] == [predicate, chosen])


def _is_spread(operand: Value, operation: Operation) -> bool:
    """Whether the operation reads each entry of the operand more than once."""
    if operation.name == "dynamic_update_slice":
        return True  # fused into the update, its operands would be computed one entry at a time
    if not operation.outputs or not operation.outputs[0].varies:
        return False
    if not operand.varies:
        return bool(operand.shape)
    broadcasts = operation.name in ELEMENTWISE or operation.name == "broadcast_in_dim"
    return broadcasts and bool(np.prod(operand.shape) < np.prod(operation.outputs[0].shape))
