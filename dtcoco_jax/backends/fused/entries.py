"""One entry of a value, computed from the entries that it needs."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from .arithmetic import ELEMENTWISE, accumulate, apply
from .code import BOOL, KEY, OFFSET, Buffer, Code, Entry, constant
from .graph import REDUCTIONS, Operation, Value
from .indices import Index, Place, flat, unflat

_LONGEST_CHAIN = 12


class Entries:
    def __init__(self, code: Code, buffers: dict[Value, Buffer]) -> None:
        self._code, self._buffers = code, buffers

    def at(self, value: Value, place: Place) -> Entry:
        code = self._code
        if value.array is not None and not value.shape:
            return constant(value.array, value.dtype)
        if value in self._buffers:
            return code.load(self._buffers[value], place)
        if (value, place) not in code.known:
            assert value.source is not None
            entry = self._compute(value.source, place)
            code.known[value, place] = entry
        return code.known[value, place]

    def window(
        self, shape: Sequence[int], sizes: Sequence[int], starts: dict[int, Entry]
    ) -> tuple[Entry, Entry]:
        """The flat offset of a window, moved inside the array; and whether it was inside."""
        code, offset, inside = self._code, constant(0, OFFSET), constant(1, BOOL)
        for axis, given in starts.items():
            if given.dtype == np.uint64:  # it would turn negative
                given = apply(code, "min", given, constant(2**62, given.dtype))
            start = _converted(code, given, OFFSET)
            last = constant(shape[axis] - sizes[axis], OFFSET)
            moved = apply(code, "min", apply(code, "max", start, constant(0, OFFSET)), last)
            inside = apply(code, "and", inside, apply(code, "eq", moved, start))
            stride = constant(math.prod(shape[axis + 1 :]), OFFSET)
            offset = apply(code, "add", offset, apply(code, "mul", moved, stride))
        return offset, inside

    def scalars(self, starts: Sequence[Value]) -> dict[int, Entry]:
        return {axis: self.at(start, ()) for axis, start in enumerate(starts)}

    def indexed(
        self, numbers: Any, rank: int, indices: Value, place: Place
    ) -> tuple[Place, dict[int, Entry]]:
        """For a gather's or a scatter's entry: its place in the window, and the window's start."""
        in_window, collapsed, started, batched, batched_indices = numbers
        row = tuple(index for axis, index in enumerate(place) if axis not in in_window)
        free = [axis for axis in range(rank) if axis not in (*collapsed, *batched)]
        within = dict(zip(free, (place[axis] for axis in in_window), strict=True))
        within |= {axis: row[other] for axis, other in zip(batched, batched_indices, strict=True)}
        starts = {axis: self.at(indices, (*row, Index(k))) for k, axis in enumerate(started)}
        return tuple(within.get(axis, Index()) for axis in range(rank)), starts

    def _compute(self, operation: Operation, place: Place) -> Entry:
        code, name, inputs, result = (
            self._code,
            operation.name,
            operation.inputs,
            operation.outputs[0],
        )
        if name in ELEMENTWISE:
            operands = [self.at(v, _broadcast(place, v.shape, range(len(v.shape)))) for v in inputs]
            # A slice's gradient is padded with zeros, and added. XLA drops these additions too.
            if name == "add" and (zero := constant(0, result.dtype)) in operands:
                return operands[operands[0] == zero]
            return apply(code, name, *operands, to=result.dtype)
        if name in REDUCTIONS:
            return self._reduce(operation, place)
        if name == "iota":
            return _converted(code, code.number(place[operation.params["dimension"]]), result.dtype)
        if name == "dynamic_slice":
            offset, _ = self.window(inputs[0].shape, result.shape, self.scalars(inputs[1:]))
            return code.load(self._buffers[inputs[0]], place, offset)
        if name == "gather":
            return self._gather(operation, place)
        if name == "random_wrap":
            low, high = (_converted(code, self.at(inputs[0], (*place, Index(k)))) for k in (0, 1))
            return apply(code, "or", low, apply(code, "shift_left", high, constant(32, KEY)))
        if name == "random_unwrap":
            key, shift = self.at(inputs[0], place[:-1]), code.number(place[-1] * 32)
            word = apply(code, "shift_right_logical", key, _converted(code, shift))
            return _converted(code, word, result.dtype)
        return self.at(*_viewed(operation, place))

    def _reduce(self, operation: Operation, place: Place) -> Entry:
        code, name, (array,) = self._code, REDUCTIONS[operation.name], operation.inputs
        axes = sorted(operation.params["axes"])
        shape = [array.shape[axis] for axis in axes]
        # A long reduction keeps several totals, so that no addition waits for the one before.
        apart = math.prod(shape) > _LONGEST_CHAIN
        totals = [code.buffer((), array.dtype, array.varies) for _ in range(code.copies**apart)]

        def add(inner: Place) -> None:
            outer, own, total = iter(place), iter(inner), totals[code.copy % len(totals)]
            at = tuple(next(own if axis in axes else outer) for axis in range(len(array.shape)))
            term = self.at(array, at)
            code.store(accumulate(code, name, code.load(total), term), total)

        for total in totals:
            code.store(constant(_neutral(name, array.dtype), array.dtype), total)
        code.each_place(shape, add, apart)
        return reduce(partial(accumulate, code, name), map(code.load, totals))

    def _gather(self, operation: Operation, place: Place) -> Entry:
        (array, indices), params = operation.inputs, operation.params
        within, starts = self.indexed(params["dimension_numbers"], len(array.shape), indices, place)
        offset, inside = self.window(array.shape, params["slice_sizes"], starts)
        entry = self._code.load(self._buffers[array], within, offset)
        if params["mode"].name != "FILL_OR_DROP":
            return entry
        filler = constant(params["fill_value"], array.dtype)
        return apply(self._code, "select_n", inside, filler, entry)


def _converted(code: Code, entry: Entry, to: np.dtype = KEY) -> Entry:
    return apply(code, "convert_element_type", entry, to=to)


def _broadcast(place: Place, shape: Sequence[int], axes: Sequence[int]) -> Place:
    pairs = zip(axes, shape, strict=True)
    return tuple(place[axis] if size != 1 else Index() for axis, size in pairs)


def _viewed(operation: Operation, place: Place) -> tuple[Value, Place]:
    """Where a view finds this entry."""
    name, params, first = operation.name, operation.params, operation.inputs[0]
    if name == "broadcast_in_dim":
        return first, _broadcast(place, first.shape, params["broadcast_dimensions"])
    if name in ("reshape", "squeeze", "transpose"):
        order = list(range(len(first.shape)))
        if name == "transpose":
            order = list(params["permutation"])
        else:
            order = list(params["dimensions"] or order) if name == "reshape" else order
            place = unflat(flat(place, operation.outputs[0].shape), [first.shape[a] for a in order])
        return first, tuple(place[order.index(axis)] for axis in range(len(order)))
    if name == "slice":
        steps = params["strides"] or [1] * len(place)
        parts = zip(place, steps, params["start_indices"], strict=True)
        return first, tuple(index * int(step) + int(start) for index, step, start in parts)
    if name == "rev":
        return first, tuple(
            index * -1 + (first.shape[axis] - 1) if axis in params["dimensions"] else index
            for axis, index in enumerate(place)
        )
    if name == "tile":
        return first, tuple(i.divided(size)[1] for i, size in zip(place, first.shape, strict=True))
    if name == "concatenate":
        axis, index = params["dimension"], place[params["dimension"]]
        for part in operation.inputs:
            if index.is_below(part.shape[axis]):
                return part, (*place[:axis], index, *place[axis + 1 :])
            index += -part.shape[axis]
    assert name == "pad"
    inner = []
    for index, size, (low, _, gap) in zip(
        place, first.shape, params["padding_config"], strict=True
    ):
        index, step = index + -int(low), int(gap) + 1
        if index.is_below(0) or not index.is_below(size * step):
            return operation.inputs[1], ()
        index, remainder = index.divided(step)
        if not remainder.is_below(1):
            return operation.inputs[1], ()
        inner.append(index)
    return first, tuple(inner)


def _neutral(name: str, dtype: np.dtype) -> Any:
    if name in ("max", "min") and dtype != BOOL:
        ends = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return ends[name == "min"]
    return {"mul": 1, "min": 1, "and": -1}.get(name, 0)
