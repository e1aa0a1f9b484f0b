"""A traced function as one flat graph, and which of its values to keep in memory."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

from ...tracing import CALLS
from .accepted import refusal
from .arithmetic import ELEMENTWISE
from .code import KEY, Unsupported, scalar_type
from .rewrites import rewrite_of

VIEWS = frozenset(
    ("broadcast_in_dim", "concatenate", "iota", "pad", "reshape", "rev", "slice", "squeeze")
) | {"tile", "transpose", "dynamic_slice", "gather", "random_wrap", "random_unwrap"}
"""Operations that only read memory another way, and so cost nothing to repeat."""
REDUCTIONS = {f"reduce_{name}": name for name in ("max", "min", "and", "or")}
REDUCTIONS |= {"reduce_sum": "add", "reduce_prod": "mul"}
SCATTERS = {f"scatter-{name}": name for name in ("add", "sub", "mul", "min", "max")}
UPDATES = frozenset(("dynamic_update_slice", "scatter", *SCATTERS))
_DEEPEST = 64
"""A longer chain of operations is cut by a stored value, since each link is a call in Python."""


@dataclass(eq=False)
class Value:
    shape: tuple[int, ...]
    """For one run."""
    dtype: Any
    varies: bool
    """Whether it differs between runs."""
    source: "Operation | None" = None
    array: Any = None
    """For a constant."""


@dataclass(eq=False)
class Operation:
    name: str
    params: dict[str, Any]
    inputs: list[Value]
    outputs: list[Value] = field(default_factory=list)
    refusal: str = ""
    """What the fused loop lacks for it. That is no fault while its results are not used."""


class Graph:
    """Calls are inlined, and an operation that is repeated on the same inputs is done once.

    `operations` holds those that matter. A value that is not `stored` is computed entry by entry,
    inside the one loop that uses it.
    """

    def __init__(self, traced: Any, varies: Sequence[bool], rewritten: dict[Any, Any]) -> None:
        self._known: dict[Any, Any] = {}
        self._rewritten = rewritten
        self.operations: list[Operation] = []
        self.stored: set[Value] = set()
        pairs = zip(traced.in_avals, varies, strict=True)
        self.inputs = [Value(aval.shape, _held(aval.dtype), flag) for aval, flag in pairs]
        self.outputs = self._inline(traced, self.inputs)
        self._schedule()

    def _inline(self, traced: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(traced, "jaxpr", traced)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, array in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
            values[variable] = self._constant(variable.aval, array)

        def read(atom: Any) -> Value:
            is_literal = isinstance(atom, core.Literal)
            return self._constant(atom.aval, atom.val) if is_literal else values[atom]

        for equation in jaxpr.eqns:
            if equation.effects:
                raise Unsupported("a side effect, such as printing")
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: Any, operands: list[Value]) -> list[Value]:
        name, lacking = equation.primitive.name, refusal(equation)
        if not lacking and name in CALLS:
            return self._inline(equation.params[CALLS[name]], operands)
        if not lacking and (rewrite := rewrite_of(equation)):
            try:
                return self._inline(self._rewrite(equation, rewrite), operands)
            except Unsupported as error:
                lacking = str(error)
        return self._add(equation, Operation(name, equation.params, operands, refusal=lacking))

    def _rewrite(self, equation: Any, rewrite: Any) -> Any:
        if id(equation) not in self._rewritten:
            shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
            traced = jax.make_jaxpr(partial(rewrite, equation))(*shapes)
            wanted = [(v.aval.shape, v.aval.dtype) for v in equation.outvars]
            if [(aval.shape, aval.dtype) for aval in traced.out_avals] != wanted:
                raise Unsupported(f"{equation.primitive.name} on these types")
            self._rewritten[id(equation)] = (equation, traced)
        return self._rewritten[id(equation)][1]

    def _constant(self, aval: Any, array: Any) -> Value:
        dtype = _held(aval.dtype)
        if not isinstance(dtype, np.dtype):
            return Value(aval.shape, dtype, False, array=array)
        if dtype != aval.dtype:
            array = np.array(jax.random.key_data(array), order="C").view(KEY)[..., 0]
        array = np.asarray(np.asarray(array), dtype)
        value = Value(aval.shape, dtype, False, array=array)
        return self._known.setdefault((aval.shape, dtype, array.tobytes()), value)  # type: ignore[no-any-return]

    def _add(self, equation: Any, operation: Operation) -> list[Value]:
        operands, params = operation.inputs, equation.params
        if not operation.refusal and _changes_nothing(operation, equation.outvars):
            return operands[:1]
        if not operation.refusal and _selects_again(operation):
            return [operands[1]]
        if operation.name == "round" and params["rounding_method"]:
            operation.name = "round_to_even"
        # 0.0 and -0.0 are equal, but fill differently.
        key: Any = (operation.name, *operands, *params.items(), repr(params.get("fill_value")))
        try:
            hash(key)
        except TypeError:
            key = operation
        if key not in self._known:
            varies = [any(operand.varies for operand in operands)] * len(equation.outvars)
            if operation.name == "while" and not operation.refusal:
                varies = self._enter_loop(operation)
            operation.outputs = self._known[key] = [
                Value(v.aval.shape, _held(v.aval.dtype), flag, operation)
                for v, flag in zip(equation.outvars, varies, strict=True)
            ]
            self.operations.append(operation)
        return self._known[key]  # type: ignore[no-any-return]

    def _enter_loop(self, operation: Operation) -> list[bool]:
        """Gives the operation the graphs of its test and body, and says which carries vary."""
        params, flags = operation.params, [value.varies for value in operation.inputs]
        split, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carried = flags[start:]
        while True:
            test = Graph(params["cond_jaxpr"], flags[:split] + carried, self._rewritten)
            body = Graph(params["body_jaxpr"], flags[split:start] + carried, self._rewritten)
            pairs = zip(carried, body.outputs, strict=True)
            after = [flag or new.varies or test.outputs[0].varies for flag, new in pairs]
            if after == carried:
                operation.params = {"test": test, "body": body, "split": split, "start": start}
                # What the loop never reads then need not be made at all.
                nothing = self._constant(jax.ShapeDtypeStruct((), np.int32), 0)
                read = [*test.used()[:split], *body.used()[: start - split], *[True] * len(carried)]
                operation.inputs = [
                    value if is_read else nothing
                    for value, is_read in zip(operation.inputs, read, strict=True)
                ]
                return carried
            carried = after

    def _schedule(self) -> None:
        """A value is stored if two loops use it, or if one would compute its entries many times."""
        loops: dict[Value, set[Any]] = defaultdict(set)
        repeated: set[Value] = set()
        depths: dict[Value, int] = defaultdict(int)
        self.stored.update(self.outputs)
        needed = []
        for operation in reversed(self.operations):
            if not any(loops[value] or value in self.stored for value in operation.outputs):
                continue
            name, first = operation.name, operation.outputs[0]
            if operation.refusal:
                raise Unsupported(operation.refusal)
            for value in (*operation.inputs, *operation.outputs):
                scalar_type(value.dtype)
            needed.append(operation)
            once = name in ELEMENTWISE and len(loops[first]) == 1 and first not in repeated
            if first in self.stored or not (once or name in VIEWS) or depths[first] > _DEEPEST:
                self.stored.update(operation.outputs)
                depths[first] = 0
                inside: set[Any] = {operation}
            elif once:
                inside = loops[first]
            else:
                inside = {(loop, operation) for loop in list(loops[first])[:2]}
                repeated.update(operation.inputs if first in repeated else ())
            for place, operand in enumerate(operation.inputs):
                loops[operand] |= inside
                depths[operand] = max(depths[operand], depths[first] + 1)
                if name == "while" or (name in ("dynamic_slice", "gather") and not place):
                    self.stored.add(operand)
                elif _is_spread(operation, place):
                    repeated.add(operand)
        self.operations = needed[::-1]

    def used(self) -> list[bool]:
        """For each input."""
        read = {*self.outputs, *(value for each in self.operations for value in each.inputs)}
        return [value in read for value in self.inputs]

    def reads(self, operation: Operation, skip: int = 0) -> dict[Value, bool]:
        """What its loop loads; and for each, whether only from the place that is being written."""
        found: dict[Value, bool] = {}
        waiting = [(value, operation.name in ELEMENTWISE) for value in operation.inputs[skip:]]
        seen = set()
        while waiting:
            value, in_step = step = waiting.pop()
            if value.source is None or value in self.stored:
                found[value] = found.get(value, True) and in_step
            elif step not in seen:
                seen.add(step)
                in_step &= value.source.name in ELEMENTWISE
                waiting += [(operand, in_step) for operand in value.source.inputs]
        return found


def _held(dtype: Any) -> Any:
    return KEY if str(dtype) == "key<fry>" else dtype


def _changes_nothing(operation: Operation, results: Any) -> bool:
    if operation.name not in ("convert_element_type", "broadcast_in_dim"):
        return False
    (value,), aval = operation.inputs, results[0].aval
    ordered = list(axes := operation.params.get("broadcast_dimensions", ())) == sorted(axes)
    return ordered and (value.shape, value.dtype) == (aval.shape, aval.dtype)


def _selects_again(operation: Operation) -> bool:
    """Whether it is where(p, a, where(p, a, b))."""
    if operation.name != "select_n" or len(operation.inputs) != 3:
        return False
    predicate, otherwise, chosen = operation.inputs
    inner = otherwise.source
    return bool(inner and inner.name == "select_n" and inner.inputs[::2] == [predicate, chosen])


def _is_spread(operation: Operation, place: int) -> bool:
    """Whether the operation reads each entry of this operand more than once."""
    if operation.name in ("dynamic_slice", "gather", "dynamic_update_slice"):
        return place > (operation.name == "dynamic_update_slice")
    broadcasts = operation.name in (*ELEMENTWISE, "broadcast_in_dim", "tile", "random_unwrap")
    sizes = [math.prod(value.shape) for value in (operation.inputs[place], operation.outputs[0])]
    return broadcasts and sizes[0] < sizes[1]
