"""A traced function as machine code, and arrays in the layout that it reads."""

import ctypes
import logging
import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate, compress
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from .code import Buffer, Unsupported
from .modules import parsed, run_usual_passes
from .routine import COMPILING, Routine

_ALIGNMENT = 64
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


def aligned(size: int) -> np.ndarray:
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size]


def to_lanes(runs: np.ndarray, lanes: int) -> np.ndarray:
    """From (cohorts, runs, …) to (vectors, …, lanes). Spare lanes repeat a cohort's last run."""
    cohorts, count, *own = runs.shape
    if spare := -count % lanes:
        runs = runs[:, np.minimum(np.arange(count + spare), count - 1)]
    grouped = runs.reshape(cohorts * (count + spare) // lanes, lanes, *own)
    return grouped.transpose(0, *range(2, grouped.ndim), 1)


def from_lanes(vectors: np.ndarray, cohorts: int, runs: int) -> np.ndarray:
    count, *own, lanes = vectors.shape
    by_run = vectors.transpose(0, -1, *range(1, vectors.ndim - 1))
    return by_run.reshape(cohorts, count * lanes // cohorts, *own)[:, :runs]


class Native(Routine):
    """For the CPU, with a run in each lane of a vector."""

    _native: Any = None

    def empty_state(self, vectors: int) -> list[np.ndarray]:
        rooms = [vectors * self._room(buffer) for buffer in self.results]
        memory = aligned(sum(rooms))
        return [
            np.ndarray((vectors, *buffer.shape, self.code.lanes), buffer.dtype, memory, start)
            for buffer, start in zip(self.results, accumulate(rooms, initial=0), strict=False)
        ]

    def bound(
        self,
        state: list[np.ndarray],
        leaves: Sequence[Any],
        rows: Sequence[Any] = (),
        cohorts: tuple[int, ...] = (),
    ) -> Callable[[], None]:
        """A call on these very arrays. Whatever has lanes comes as `to_lanes` gives it.

        The vectors fall into equal `cohorts`, which are played in turn. An array that the lanes
        share may begin with axes that broadcast to those, and then differs between the cohorts.
        """
        given = [*state, *compress(leaves, self.used), *rows, *self.constants.values()]
        with np.errstate(over="ignore"):  # as JAX narrows a float64
            pairs = zip(self.given(), given, strict=True)
            arrays = [np.asarray(leaf, buffer.dtype, order="C") for buffer, leaf in pairs]
        pairs = zip(self.given(), arrays, strict=True)
        strides = [self._strides(*pair, len(state[0]), cohorts) for pair in pairs]
        arrays.append(aligned(sum(map(self._room, self.code.scratch))))
        strides.append((0,) * len(cohorts))
        places = np.array(list(np.ndindex(cohorts)), np.intp)
        addresses = places @ np.array(strides, np.intp).T + [each.ctypes.data for each in arrays]
        addresses = np.ascontiguousarray(addresses, np.intp)
        native = self.compile()
        vectors = len(state[0]) // len(places)
        starts = [cohort.ctypes.data for cohort in addresses]

        def call(_kept: object = (arrays, addresses)) -> None:
            for start in starts:
                native(start, vectors)

        return call

    def _strides(
        self, buffer: Buffer, array: np.ndarray, vectors: int, cohorts: tuple[int, ...]
    ) -> tuple[int, ...]:
        """The bytes from one cohort's part of the array to the next's, along each of their axes."""
        shape = (vectors, *buffer.shape, self.code.lanes) if buffer.varies else buffer.shape
        extra = max(array.ndim - len(shape), 0)
        leading = () if buffer.origin else array.shape[:extra]
        fits = not leading or (
            not buffer.varies
            and len(leading) == len(cohorts)
            and all(size in (1, whole) for size, whole in zip(leading, cohorts, strict=True))
        )
        if array.shape[extra:] != shape or not fits:
            raise TypeError(f"The fused loop expects shape {shape}, not {array.shape}.")
        leading = cohorts if buffer.varies else leading or (1,) * len(cohorts)
        return tuple(
            array.nbytes // math.prod(leading[: axis + 1]) if size > 1 else 0
            for axis, size in enumerate(leading)
        )

    def compile(self) -> Any:
        with COMPILING:
            if self._native is None:
                logging.getLogger(__name__).debug("Compiling a fused loop")
                self._engine = _machine_code(self.text(), self.code.declarations)
                self._native = _SIGNATURE(self._engine.get_function_address("run"))
        return self._native

    def text(self) -> str:
        code, triple, given = self.code, llvm.get_process_triple(), self.given()
        loads, steps, room = [], [], 0
        for k in range(len(given) + 1):
            loads.append(f"%at{k} = getelementptr ptr, ptr %addresses, i64 {k}")
            loads.append(f"%base{k} = load ptr, ptr %at{k}")
        for k, buffer in enumerate(given):
            steps.append(f"%skip{k} = mul i64 %vector, {self.bytes_of(buffer) * buffer.varies}")
            steps.append(f"{buffer.name} = getelementptr i8, ptr %base{k}, i64 %skip{k}")
        for buffer in code.scratch:
            steps.append(f"{buffer.name} = getelementptr i8, ptr %base{len(given)}, i64 {room}")
            room += self._room(buffer)
        function, call = self.function(
            'noinline nounwind "no-builtins" "min-legal-vector-width"="512"'
        )
        enter, leave, declared = _FLUSHING.get(triple.split("-")[0], ("", "", ""))
        lines = [
            f'target triple = "{triple}"',
            *function,
            "define void @run(ptr %addresses, i64 %vectors) {",
            *("start:", enter, *loads, "br label %next", "next:"),
            *("%vector = phi i64 [0, %start], [%following, %next]", *steps),
            call,
            "%following = add i64 %vector, 1",
            "%more = icmp slt i64 %following, %vectors",
            *("br i1 %more, label %next, label %done", "done:", leave, "ret void", "}"),
            declared,
        ]
        return "\n".join(lines)

    def _room(self, buffer: Buffer) -> int:
        return -(-self.bytes_of(buffer) // _ALIGNMENT) * _ALIGNMENT


def _machine_code(text: str, functions: Any) -> Any:
    features = _features()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=features, opt=2, jit=True
    )
    module = parsed(text)
    module.data_layout = str(machine.target_data)
    module.verify()
    run_usual_passes(module, machine, 1)
    engine = llvm.create_mcjit_compiler(module, machine)
    for name in functions:
        if not name.startswith("llvm.") and not llvm.address_of_symbol(name):
            raise Unsupported(f"{name}, which the C library lacks")
    engine.finalize_object()
    return engine
