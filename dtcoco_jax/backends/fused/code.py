"""The text of one LLVM function: its values, buffers and loops."""

import itertools
import math
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .indices import Counter, Divide, Index, Place, flat

_MOST_INSTRUCTIONS = 150_000
_LARGEST_LOCAL = 8
"""A buffer of up to this many entries is left to LLVM, which keeps it in registers."""
_MOST_COPIED_LINES = 1000
_FLOATS = {"float32": "float", "float64": "double"}
BOOL, OFFSET = np.dtype(bool), np.dtype(np.int64)
KEY = np.dtype(np.uint64)
"""A Threefry key's two words as one number, so that arrays of keys are ordinary arrays."""


class Unsupported(Exception):
    """Its text names what the fused loop cannot do."""


class Entry(NamedTuple):
    """One entry of an array: a vector with a lane for each run if it `varies`, else a scalar."""

    name: str
    dtype: np.dtype
    varies: bool


@dataclass(frozen=True, eq=False)
class Buffer:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    varies: bool
    origin: Entry | None = None
    """Where each lane's array begins, if the buffer holds several that lanes pick from."""


def scalar_type(dtype: Any) -> str:
    if not isinstance(dtype, np.dtype) or not (dtype.kind in "biu" or dtype.name in _FLOATS):
        raise Unsupported(f"values of type {dtype}")
    return _FLOATS.get(dtype.name) or f"i{1 if dtype.kind == 'b' else 8 * dtype.itemsize}"


def constant(value: Any, dtype: np.dtype) -> Entry:
    if dtype.kind == "f":
        return Entry("0x" + struct.pack(">d", np.asarray(value, dtype)).hex(), dtype, False)
    return Entry(str(int(value)), dtype, False)


class Code:
    """It writes up to `copies` of a loop's body. Interleaved, they keep the processor busy.

    A loop that would fill at most `unrolled` lines is marked for LLVM to unroll whole. Its arrays
    can then live in a GPU's registers.
    """

    def __init__(self, lanes: int, copies: int, unrolled: int = 0) -> None:
        self.lanes, self.copies, self._unrolled, self._added_lines = lanes, copies, unrolled, 0
        self.lines: list[str] = []
        self.locals: list[str] = []
        self.scratch: list[Buffer] = []
        self._small: list[Buffer] = []
        self.declarations: dict[str, str] = {}
        self.known: dict[Any, Entry] = {}
        """What has been computed in the loops that are open."""
        self.copy = 0
        """Which copy of the innermost loop's body is being written."""
        self._selections: set[str] = set()
        self._touched: list[Buffer] = []
        self._indexed: set[Buffer] = set()
        self._short_loops: list[set[Buffer]] = [set()]
        """For each loop that could be unrolled, its buffers. 0 stands for the rest."""
        self._counters: dict[Counter, Entry] = {}
        self._numbers = itertools.count()

    def fresh(self) -> str:
        if (number := next(self._numbers)) > _MOST_INSTRUCTIONS:
            raise Unsupported("a program this long")
        return f"%v{number}"

    def type(self, dtype: np.dtype, varies: bool) -> str:
        return f"<{self.lanes} x {scalar_type(dtype)}>" if varies else scalar_type(dtype)

    def typed(self, entry: Entry) -> str:
        return f"{self.type(entry.dtype, entry.varies)} {entry.name}"

    def emit(self, instruction: str, dtype: np.dtype = OFFSET, varies: bool = False) -> Entry:
        self.lines.append(f"{(name := self.fresh())} = {instruction}")
        if varies and instruction.startswith("select"):
            self._selections.add(name)
        return Entry(name, dtype, varies)

    def call(self, function: str, dtype: np.dtype, varies: bool, *arguments: Entry) -> Entry:
        head = f"{self.type(dtype, varies)} @{function}"
        types = ", ".join(self.type(each.dtype, each.varies) for each in arguments)
        self.declarations[function] = f"declare {head}({types})"
        return self.emit(f"call {head}({', '.join(map(self.typed, arguments))})", dtype, varies)

    def spread(self, entry: Entry, varies: bool = True) -> Entry:
        if entry.varies or not varies:
            return entry
        vector = self.type(entry.dtype, True)
        first = self.emit(f"insertelement {vector} poison, {self.typed(entry)}, i32 0").name
        everywhere = f"{vector} {first}, {vector} poison, <{self.lanes} x i32> zeroinitializer"
        return self.emit(f"shufflevector {everywhere}", entry.dtype, True)

    def each_lane(self, function: Callable[..., Entry], *operands: Entry) -> Entry:
        """`function(lane, *scalars)`, for what has no vector instruction."""
        vector = "poison"
        for lane in range(self.lanes):
            one = function(lane, *(self._extract(each, lane) for each in operands))
            into = f"{self.type(one.dtype, True)} {vector}, {self.typed(one)}, i32 {lane}"
            vector = self.emit(f"insertelement {into}").name
        return Entry(vector, one.dtype, True)

    def buffer(self, shape: tuple[int, ...], dtype: np.dtype, varies: bool) -> Buffer:
        buffer = Buffer(self.fresh(), shape, dtype, varies)
        if (size := math.prod(shape)) <= _LARGEST_LOCAL:
            self.locals.append(f"{buffer.name} = alloca [{size} x {self.held(buffer)}]")
            self._small.append(buffer)
        else:
            self.scratch.append(buffer)
        return buffer

    def number(self, index: Index) -> Entry:
        total = constant(index.constant, OFFSET)
        for counter, step in index.terms:
            term = self.emit(f"mul nsw i64 {self._counters[counter].name}, {step}")
            total = self.emit(f"add nsw i64 {total.name}, {term.name}")
        return total

    def load(self, buffer: Buffer, place: Place = (), offset: Entry | None = None) -> Entry:
        if buffer.origin:
            moved = self.spread(offset or constant(0, OFFSET)).name
            offset = self.emit(f"add nsw {self.typed(buffer.origin)}, {moved}", OFFSET, True)
        if offset is None or not offset.varies:
            return self._read(buffer, self._address(buffer, place, offset))
        return self.each_lane(lambda *at: self._read(*self._in_lane(buffer, place, *at)), offset)

    def store(
        self, entry: Entry, buffer: Buffer, place: Place = (), offset: Entry | None = None
    ) -> None:
        assert buffer.varies or not (entry.varies or (offset and offset.varies))
        if offset is None or not offset.varies:
            self._write(entry, buffer, self._address(buffer, place, offset))
            return
        for lane in range(self.lanes):
            own_entry, own_offset = (self._extract(each, lane) for each in (entry, offset))
            self._write(own_entry, *self._in_lane(buffer, place, lane, own_offset))

    def repeat(self, going: Callable[[], Entry], body: Callable[[], None], hint: int = 0) -> None:
        head, inside, after = self.fresh(), self.fresh(), self.fresh()
        self.lines += [f"br label {head}", f"{head[1:]}:"]
        with self._scope():
            test = going().name
            self.lines += [f"br i1 {test}, label {inside}, label {after}", f"{inside[1:]}:"]
            body()
        self.lines += [f"br label {head}, !llvm.loop !{hint}", f"{after[1:]}:"]

    def either(self, flag: Entry, if_not: Callable[[], None], if_so: Callable[[], None]) -> None:
        first, second, after = self.fresh(), self.fresh(), self.fresh()
        self.lines.append(f"br i1 {flag.name}, label {second}, label {first}")
        for label, body in ((first, if_not), (second, if_so)):
            self.lines.append(f"{label[1:]}:")
            with self._scope():
                body()
            self.lines.append(f"br label {after}")
        self.lines.append(f"{after[1:]}:")

    def each_place(
        self, shape: Sequence[int], body: Callable[[Place], None], apart: bool = True
    ) -> None:
        """`apart` promises that the bodies with different `copy` do not depend on each other."""
        if 0 in shape:
            return
        waiting = [tuple(map(Index.over, shape))]
        while waiting:
            place, mark = waiting.pop(), len(self.lines)
            counters = [counter for index in place for counter, _ in index.terms]
            try:
                with self._scope():
                    self._nest(counters, lambda at=place: body(at), apart)  # type: ignore[misc]
            except Divide as divide:
                if divide.counter not in counters:
                    raise
                del self.lines[mark:]
                waiting += [
                    tuple(index.replaced(divide.counter, part) for index in place)
                    for part in reversed(divide.parts)
                ]

    def _nest(self, counters: list[Counter], body: Callable[[], None], apart: bool) -> None:
        if not counters:
            return body()
        counter, first = counters[0], self.fresh()

        def written(copy: int) -> list[str]:
            outer, self.lines, self.copy = self.lines, [], copy % self.copies
            try:
                with self._scope():
                    self._counters[counter] = self.emit(f"add nsw i64 {first}, {copy}")
                    self._nest(counters[1:], body, apart)
                return self.lines
            finally:
                self.lines = outer

        added, touched, copies = self._added_lines, len(self._touched), [written(0)]
        if not counters[1:] and not any(line.endswith(":") for line in copies[0]):
            most = min(
                self.copies if apart else 2 * self.copies, _MOST_COPIED_LINES // len(copies[0])
            )
            count = max(k for k in range(1, max(most, 1) + 1) if counter.size % k == 0)
            if 2 * count < most < counter.size:
                raise Divide.at(counter, counter.size - counter.size % most)
            copies += map(written, range(1, count))
        rows = itertools.zip_longest(*copies, fillvalue="") if apart else copies
        lines = [line for row in rows for line in row]
        if len(copies) == counter.size:
            self.lines += [f"{first} = add i64 0, 0", *lines]
            return
        progress = self.buffer((), OFFSET, False)

        def going() -> Entry:
            self.lines.append(f"{first} = load i64, ptr {progress.name}")
            return self.emit(f"icmp slt i64 {first}, {counter.size}")

        def inside() -> None:
            self.lines += lines
            self.store(self.emit(f"add nsw i64 {first}, {len(copies)}"), progress)

        self.store(constant(0, OFFSET), progress)
        whole = (len(lines) + self._added_lines - added) * counter.size // len(copies)
        unroll = whole <= self._unrolled and added + whole <= 8 * self._unrolled
        if unroll:
            self._added_lines = added + whole
            self._short_loops.append(set(self._touched[touched:]))
        self.repeat(going, inside, unroll * (len(self._short_loops) - 1))

    def movable_entries(self) -> int:
        """Of the longer arrays that could live in registers."""
        return sum(math.prod(each.shape) for each in set(self.scratch) - self._indexed)

    def loop_hints(self) -> list[str]:
        """An array that is indexed while the code runs stays in memory, so it gains nothing."""
        movable = set(self.scratch).union(self._small) - self._indexed
        hints = ("full" if used & movable else "disable" for used in self._short_loops)
        return [
            f'!{at} = distinct !{{!{at}, !{{!"llvm.loop.unroll.{hint}"}}}}'
            for at, hint in enumerate(hints)
        ]

    @contextmanager
    def _scope(self) -> Iterator[None]:
        outer, self.known = self.known, dict(self.known)
        try:
            yield
        finally:
            self.known = outer

    def held(self, buffer: Buffer) -> str:
        return self.type(np.dtype(np.int8) if buffer.dtype == BOOL else buffer.dtype, buffer.varies)

    def _address(self, buffer: Buffer, place: Place, offset: Entry | None) -> str:
        if not buffer.shape and offset is None:
            return buffer.name
        at = self.number(flat(place, buffer.shape))
        self._touched.append(buffer)
        if offset is not None:
            self._indexed.add(buffer)
            at = self.emit(f"add nsw i64 {at.name}, {offset.name}")
        step = f"{self.held(buffer)}, ptr {buffer.name}, i64 {at.name}"
        return self.emit(f"getelementptr inbounds {step}").name

    def _extract(self, entry: Entry, lane: int) -> Entry:
        if not entry.varies:
            return entry
        return self.emit(f"extractelement {self.typed(entry)}, i32 {lane}", entry.dtype)

    def _in_lane(self, buffer: Buffer, place: Place, lane: int, own: Entry) -> tuple[Buffer, str]:
        """The buffer as one of scalars, and the address of one lane's entry in it."""
        single, address = replace(buffer, varies=False), self._address(buffer, place, own)
        step = f"{self.held(single)}, ptr {address}, i64 {lane * buffer.varies}"
        return single, self.emit(f"getelementptr inbounds {step}").name

    def _write(self, entry: Entry, buffer: Buffer, address: str) -> None:
        entry, held = self.spread(entry, buffer.varies), self.held(buffer)
        if entry.dtype == BOOL:
            entry = self.emit(f"zext {self.typed(entry)} to {held}")
        # LLVM would turn a selection of the old value into a masked store, which can be very slow.
        plain = entry.name in self._selections and math.prod(buffer.shape) > _LARGEST_LOCAL
        target = f"ptr {address}, align {buffer.dtype.itemsize}"
        self.lines.append(f"store {'volatile ' * plain}{held} {entry.name}, {target}")

    def _read(self, buffer: Buffer, address: str) -> Entry:
        held, kind = self.held(buffer), (buffer.dtype, buffer.varies)
        entry = self.emit(f"load {held}, ptr {address}, align {buffer.dtype.itemsize}", *kind)
        if buffer.dtype == BOOL:
            return self.emit(f"icmp ne {held} {entry.name}, zeroinitializer", *kind)
        return entry
