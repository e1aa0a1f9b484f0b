"""A traced function as one LLVM function on buffers, which a target wraps and compiles."""

import math
import threading
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from .arithmetic import apply
from .code import OFFSET, Buffer, Code, constant
from .graph import Graph, Value
from .statements import Statements

COMPILING = threading.Lock()


class Routine:
    """Its first `carried` inputs are its results, in place.

    For each other input, `layouts` has False if all of `code`'s lanes share it, and True if each
    has its own. A number names a group: the input then has rows, and each lane reads the one that
    the group gives it. Building a routine raises `Unsupported` or succeeds, and leaves LLVM's
    slower work for later.
    """

    def __init__(
        self, traced: Any, carried: int, layouts: Sequence[bool | int], code: Code
    ) -> None:
        self.code = code
        graph = Graph(traced, [True] * carried + [each is not False for each in layouts], {})
        self.used = graph.used()[carried:]
        """For each of `layouts`. The others may be given as None."""
        self.groups = sorted(
            {n for n, used in zip(layouts, self.used, strict=True) if used and type(n) is int}
        )
        self._rows = {group: Buffer(code.fresh(), (), OFFSET, True) for group in self.groups}
        self.results = [
            Buffer(code.fresh(), v.shape, v.dtype, code.lanes > 1) for v in graph.outputs
        ]
        self.arguments = [
            self._buffer(*each) for each in zip(graph.inputs[carried:], layouts, strict=True)
        ]
        self.constants: dict[Buffer, np.ndarray] = {}
        Statements(
            code, self.constants, graph, self.results[:carried] + self.arguments, self.results
        )

    def _buffer(self, value: Value, layout: bool | int) -> Buffer:
        code, origin = self.code, None
        if type(layout) is int and layout in self._rows:
            size = constant(math.prod(value.shape), OFFSET)
            origin = apply(code, "mul", code.load(self._rows[layout]), size)
        return Buffer(code.fresh(), value.shape, value.dtype, layout is True, origin)

    def given(self) -> list[Buffer]:
        used = compress(self.arguments, self.used)
        return [*self.results, *used, *self._rows.values(), *self.constants]

    def bytes_of(self, buffer: Buffer) -> int:
        lanes = self.code.lanes if buffer.varies else 1
        return math.prod(buffer.shape) * buffer.dtype.itemsize * lanes

    def function(self, attributes: str) -> tuple[list[str], str]:
        """Its definition; and its call, where each given or scratch buffer is known by its name."""
        code, names = self.code, [buffer.name for buffer in (*self.given(), *self.code.scratch)]
        head = f"@one({', '.join(f'ptr noalias {name}' for name in names)})"
        lines = [f"define internal void {head} {attributes} {{", *code.locals, *code.lines]
        return [
            *lines,
            "ret void",
            "}",
            *code.declarations.values(),
            *code.loop_hints(),
        ], f"call void {head}"
