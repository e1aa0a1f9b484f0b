"""A traced function as machine code, and arrays in the layout that it reads."""

import ctypes
import logging
import math
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import llvmlite.binding as llvm
import numpy as np

from .code import Buffer, Code, Unsupported
from .graph import Graph
from .statements import Statements

_ALIGNMENT = 64
_COMPILING = threading.Lock()
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
# XLA treats subnormal numbers as 0. Where they are also very slow, so does this. Elsewhere
# nothing is added.
_FLUSHING = {
    "x86_64": (
        "%mode = alloca i32\n%fast = alloca i32\ncall void @llvm.x86.sse.stmxcsr(ptr %mode)\n"
        "%was = load i32, ptr %mode\n%now = or i32 %was, 32832\nstore i32 %now, ptr %fast\n"
        "call void @llvm.x86.sse.ldmxcsr(ptr %fast)",
        "call void @llvm.x86.sse.ldmxcsr(ptr %mode)",
        "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)",
    )
}


@cache
def _features() -> str:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def lane_count(dtype: Any) -> int:
    return (64 if "+avx512f" in _features() else 32) // np.dtype(dtype).itemsize


def aligned(shape: Sequence[int], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def to_lanes(runs: Any, lanes: int) -> Any:
    """From (runs, …) to (vectors, …, lanes). Spare lanes repeat the last run."""
    if spare := -len(runs) % lanes:
        runs = runs[np.minimum(np.arange(len(runs) + spare), len(runs) - 1)]
    grouped = runs.reshape(len(runs) // lanes, lanes, *runs.shape[1:])
    return grouped.transpose(0, *range(2, grouped.ndim), 1)


def from_lanes(vectors: np.ndarray, runs: int) -> np.ndarray:
    shape = (len(vectors) * vectors.shape[-1], *vectors.shape[1:-1])
    return np.moveaxis(vectors, -1, 1).reshape(shape)[:runs]


class Routine:
    """`state = function(state, *arguments)` for many runs, in place.

    `state` and `arguments` hold one run's shapes. `varies` says which of the arguments' leaves
    differ between runs; the state's all do. Building one raises `Unsupported` or succeeds, and
    leaves LLVM's slower work to `compile`. More `copies` of each loop's body run faster, and take
    longer to compile.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        state: Any,
        arguments: Sequence[Any],
        varies: Sequence[bool],
        lanes: int,
        copies: int = 1,
    ) -> None:
        traced = jax.make_jaxpr(lambda *each: function(*each))(state, *arguments)
        self._states, self._code = len(jax.tree.leaves(state)), Code(lanes, copies)
        graph = Graph(traced, [True] * self._states + list(varies), {})
        self._given = [Buffer(self._code.fresh(), v.shape, v.dtype, v.varies) for v in graph.inputs]
        self._constants: dict[Buffer, np.ndarray] = {}
        Statements(self._code, self._constants, graph, self._given, self._given[: self._states])
        read = {*graph.outputs, *(value for each in graph.operations for value in each.inputs)}
        self.used = [value in read for value in graph.inputs[self._states :]]
        """For each of the arguments' leaves. The others may be given as None."""
        self._arrays = [np.ascontiguousarray(array) for array in self._constants.values()]
        self._native: Any = None

    def empty_state(self, vectors: int) -> list[np.ndarray]:
        shapes = ((b.shape, b.dtype) for b in self._given[: self._states])
        return [aligned((vectors, *shape, self._code.lanes), dtype) for shape, dtype in shapes]

    def __call__(self, state: list[np.ndarray], leaves: Sequence[Any]) -> None:
        """Leaves that vary come as `to_lanes` gives them."""
        vectors, arrays = len(state[0]), []
        pairs = zip(self._given, [*state, *leaves], [True] * self._states + self.used, strict=True)
        for buffer, leaf, used in pairs:
            if used:
                with np.errstate(over="ignore"):  # as JAX narrows a float64
                    array = np.asarray(leaf, buffer.dtype, order="C")
                shape = (
                    (vectors, *buffer.shape, self._code.lanes) if buffer.varies else buffer.shape
                )
                if array.shape != shape:
                    raise TypeError(f"The fused loop expects shape {shape}, not {array.shape}.")
                arrays.append(array)
        arrays += [*self._arrays, aligned([sum(map(self._room, self._code.scratch))], np.uint8)]
        addresses = np.array([a.__array_interface__["data"][0] for a in arrays], np.uintp)
        self.compile()(addresses.ctypes.data, vectors)

    def compile(self) -> Any:
        with _COMPILING:
            if self._native is None:
                logging.getLogger(__name__).debug("Compiling a fused loop")
                self._engine = _machine_code(self.text(), self._code.declarations)
                self._native = _SIGNATURE(self._engine.get_function_address("run"))
        return self._native

    def text(self, triple: str = "") -> str:
        code, triple = self._code, triple or llvm.get_process_triple()
        flags = [True] * self._states + self.used
        given = [b for b, used in zip(self._given, flags, strict=True) if used]
        given += self._constants
        loads, steps, room = [], [], 0
        for k in range(len(given) + 1):
            loads.append(f"%at{k} = getelementptr ptr, ptr %addresses, i64 {k}")
            loads.append(f"%base{k} = load ptr, ptr %at{k}")
        for k, buffer in enumerate(given):
            steps.append(f"%skip{k} = mul i64 %vector, {self._bytes(buffer) * buffer.varies}")
            steps.append(f"{buffer.name} = getelementptr i8, ptr %base{k}, i64 %skip{k}")
        for buffer in code.scratch:
            steps.append(f"{buffer.name} = getelementptr i8, ptr %base{len(given)}, i64 {room}")
            room += self._room(buffer)
        names = [buffer.name for buffer in (*given, *code.scratch)]
        enter, leave, declared = _FLUSHING.get(triple.split("-")[0], ("", "", ""))
        lines = [
            f'target triple = "{triple}"',
            f"define void @one({', '.join(f'ptr noalias {name}' for name in names)}) #0 {{",
            *(*code.locals, *code.lines, "ret void", "}"),
            "define void @run(ptr %addresses, i64 %vectors) {",
            *("start:", enter, *loads, "br label %next", "next:"),
            *("%vector = phi i64 [0, %start], [%following, %next]", *steps),
            f"call void @one({', '.join(f'ptr {name}' for name in names)})",
            "%following = add i64 %vector, 1",
            "%more = icmp slt i64 %following, %vectors",
            *("br i1 %more, label %next, label %done", "done:", leave, "ret void", "}"),
            *(declared, *code.declarations.values()),
            'attributes #0 = { noinline nounwind "no-builtins" "min-legal-vector-width"="512" }',
        ]
        return "\n".join(lines)

    def _bytes(self, buffer: Buffer) -> int:
        lanes = self._code.lanes if buffer.varies else 1
        return math.prod(buffer.shape) * buffer.dtype.itemsize * lanes

    def _room(self, buffer: Buffer) -> int:
        return -(-self._bytes(buffer) // _ALIGNMENT) * _ALIGNMENT


def _machine_code(text: str, functions: Any) -> Any:
    features = _features()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=features, opt=2, jit=True
    )
    module = llvm.parse_assembly(text)
    module.data_layout = str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    engine = llvm.create_mcjit_compiler(module, machine)
    for name in functions:
        if not name.startswith("llvm.") and not llvm.address_of_symbol(name):
            raise Unsupported(f"{name}, which the C library lacks")
    engine.finalize_object()
    return engine
