"""A graph as a sequence of loops, each of which fills one buffer, in place wherever it can."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .arithmetic import any_lane, apply
from .code import Buffer, Code, Entry, constant
from .entries import Entries
from .graph import SCATTERS, UPDATES, Graph, Operation, Value
from .indices import Place


class Statements:
    """Writes `graph` on `inputs`, with its outputs going to `targets`, which may be among them.

    Lanes outside `mask` keep their targets' values. Those outside `active` belong to an outer loop
    that they have left, and hold up no inner one. `constants` collects the arrays that the
    finished function must be given.
    """

    def __init__(
        self,
        code: Code,
        constants: dict[Buffer, np.ndarray],
        graph: Graph,
        inputs: Sequence[Buffer],
        targets: Sequence[Buffer],
        mask: Entry | None = None,
        active: Entry | None = None,
    ) -> None:
        self._code, self._constants, self._graph = code, constants, graph
        self._active = mask or active
        self._buffers = dict(zip(graph.inputs, inputs, strict=True))
        self._entries = Entries(code, self._buffers)
        self._writable = set(targets if mask is None else ())
        self._wanted = dict(zip(graph.outputs, targets, strict=True))
        steps = [each for each in graph.operations if each.outputs[0] in graph.stored]
        self._last_read: dict[Value, float] = {}
        for number, operation in enumerate(steps):
            self._last_read |= dict.fromkeys(graph.reads(operation), number)
        self._last_read |= dict.fromkeys(graph.outputs, math.inf)
        for value in self._last_read:
            if value.array is not None:
                self._buffers[value] = self._constant(value)
        for self._number, operation in enumerate(steps):
            if operation.name == "while":
                self._while(operation)
            elif operation.name in UPDATES:
                self._update(operation)
            else:
                self._map(operation)
        self._deliver(targets, mask)

    def _constant(self, value: Value) -> Buffer:
        if value.shape:
            buffer = Buffer(self._code.fresh(), value.shape, value.dtype, False)
            self._constants[buffer] = value.array
        else:
            buffer = self._code.buffer((), value.dtype, False)
            self._code.store(constant(value.array, value.dtype), buffer)
        return buffer

    def _is_free(self, buffer: Buffer | None, value: Value, reads: dict[Value, bool]) -> bool:
        """Whether `value` may overwrite it, in a loop that `reads` these."""
        return (
            buffer is not None
            and buffer in self._writable
            and buffer.varies == value.varies
            and all(
                self._last_read.get(old, -1) <= self._number and reads.get(old, True)
                for old, held in self._buffers.items()
                if held is buffer
            )
        )

    def _new(self, value: Value) -> Buffer:
        buffer = self._code.buffer(value.shape, value.dtype, value.varies)
        self._writable.add(buffer)
        return buffer

    def _fill(self, buffer: Buffer, value: Value) -> Buffer:
        code = self._code
        code.each_place(value.shape, lambda at: code.store(self._entries.at(value, at), buffer, at))
        return buffer

    def _map(self, operation: Operation) -> None:
        (value,) = operation.outputs
        wanted = self._wanted.get(value)
        free = self._is_free(wanted, value, self._graph.reads(operation))
        buffer, (flag, *cases) = (
            wanted if wanted and free else self._new(value),
            operation.inputs or [value],
        )
        if operation.name == "select_n" and _is_one_choice(flag, cases, value):
            # A branch costs less than a choice in every entry, and often has nothing to do.
            fills = [partial(self._refill, buffer, case) for case in cases]
            self._code.either(self._entries.at(flag, ()), *fills)
        else:
            self._fill(buffer, value)
        self._buffers[value] = buffer

    def _refill(self, buffer: Buffer, value: Value) -> None:
        if self._buffers.get(value) is not buffer:
            self._fill(buffer, value)

    def _starting_from(self, old: Value, new: Value, other_reads: Sequence[Value]) -> Buffer:
        """A buffer for `new` that holds `old`: its own, if nothing else needs that."""
        held = self._buffers.get(old)
        if held and self._is_free(held, new, dict.fromkeys(other_reads, False)):
            return held
        return self._fill(self._new(new), old)

    def _update(self, operation: Operation) -> None:
        code, entries, (result,) = self._code, self._entries, operation.outputs
        array, *others = operation.inputs
        reads = list(self._graph.reads(operation, skip=1))
        if array in reads and math.prod(array.shape) > sum(math.prod(v.shape) for v in others):
            # Computed first, a small part lets a large array change in place.
            for value in dict.fromkeys(v for v in others if v not in self._buffers):
                self._buffers[value] = self._fill(self._new(value), value)
                self._writable.remove(self._buffers[value])
            reads = others
        buffer = self._starting_from(array, result, reads)
        self._buffers[result] = buffer
        if operation.name == "dynamic_update_slice":
            part, *starts = others
            offset, _ = entries.window(array.shape, part.shape, entries.scalars(starts))
            code.each_place(
                part.shape, lambda at: code.store(entries.at(part, at), buffer, at, offset)
            )
            return
        (indices, part), numbers = others, operation.params["dimension_numbers"]
        lengths = (part.shape[axis] for axis in numbers[0])
        single = (*numbers[1], *numbers[3])
        sizes = [1 if axis in single else next(lengths) for axis in range(len(array.shape))]

        def scatter(at: Place) -> None:
            within, starts = entries.indexed(numbers, len(array.shape), indices, at)
            offset, inside = entries.window(array.shape, sizes, starts)
            old, new = code.load(buffer, within, offset), entries.at(part, at)
            if operation.name in SCATTERS:
                new = apply(code, SCATTERS[operation.name], old, new)
            if operation.params["mode"].name != "CLIP":
                new = apply(code, "select_n", inside, old, new)
            code.store(new, buffer, within, offset)

        code.each_place(part.shape, scatter, apart=False)

    def _while(self, operation: Operation) -> None:
        """Loops until every lane is done. A lane that is done keeps its values."""
        code, params, inputs = self._code, operation.params, operation.inputs
        split, start = params["split"], params["start"]
        fixed = [self._buffers[value] for value in inputs[:start]]
        carried = [
            self._starting_from(inputs[at], new, inputs[:at] + inputs[at + 1 :])
            for at, new in enumerate(operation.outputs, start)
        ]
        (test,) = params["test"].outputs
        going = code.buffer((), test.dtype, test.varies)

        def write(graph: Graph, given: list[Buffer], outputs: Any, mask: Any) -> None:
            Statements(code, self._constants, graph, given + carried, outputs, mask, self._active)

        def check() -> Entry:
            write(params["test"], fixed[:split], [going], None)
            if self._active and test.varies:
                code.store(apply(code, "and", code.load(going), self._active), going)
            return any_lane(code, code.load(going))

        def step() -> None:
            write(params["body"], fixed[split:], carried, code.load(going) if test.varies else None)

        code.repeat(check, step)
        self._buffers.update(zip(operation.outputs, carried, strict=True))

    def _deliver(self, targets: Sequence[Buffer], mask: Entry | None) -> None:
        code, moves = self._code, []
        for value, target in zip(self._graph.outputs, targets, strict=True):
            source = self._buffers[value]
            if source is not target:
                # Another output may be about to overwrite it.
                safe = self._fill(self._new(value), value) if source in targets else source
                moves.append((safe, target))
        for source, target in moves:

            def move(at: Place, source: Buffer = source, target: Buffer = target) -> None:
                entry = code.load(source, at)
                if mask is not None:
                    entry = apply(code, "select_n", mask, code.load(target, at), entry)
                code.store(entry, target, at)

            code.each_place(target.shape, move)


def _is_one_choice(flag: Value, cases: Sequence[Value], result: Value) -> bool:
    """Whether all runs and entries of a long selection take the same of two cases."""
    alike = all(case.shape == result.shape for case in cases) and math.prod(result.shape) > 8
    return alike and flag.dtype == bool and not (flag.varies or flag.shape)
