"""A traced function as a kernel for an NVIDIA GPU, with a thread for each run."""

import math
import os
import re
import sys
from collections.abc import Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from .code import Buffer, Code, Unsupported
from .modules import parsed, run_passes, run_usual_passes
from .routine import COMPILING, Routine

WARP = 32
MOST_LOCAL_BYTES = 16_384
"""The driver sets this much aside for every thread that the GPU can hold: 3.6 GB on an A100."""
_MOST_ARGUMENTS, _COPIES, _UNROLLED_LINES, _FEW_ENTRIES = 512, 10, 12_000, 128
_LARGEST_KEPT = 8
"""Inputs of up to this many entries are read once, into registers."""
_TRIPLE, _OLDEST_GPU = "nvptx64-nvidia-cuda", "sm_70"
_PASSES = (
    "always_inliner global_dead_code_eliminate sroa simplify_cfg loop_rotate loop_unroll sroa "
    "instruction_combine simplify_cfg new_gvn dead_store_elimination aggressive_dce sinking"
)
_RUN_NUMBER = f"""
define internal i32 @run_number() alwaysinline {{
%thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
%first = mul i32 %block, {WARP}
%run = add i32 %first, %thread
ret i32 %run
}}
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
"""


class Kernel(Routine):
    """`sweep(sizes, *inputs, *results)`, which is the order in which XLA gives its buffers.

    `sizes` holds a batch's three sizes, and each input begins with its `axes` among "dsk". The
    results begin with all three, and share no memory with an input. Empty arrays are left out.
    """

    def __init__(self, traced: Any, axes: Sequence[str]) -> None:
        super().__init__(traced, 0, [False] * len(axes), Code(1, _COPIES, _UNROLLED_LINES))
        self._axes = dict(zip(self.arguments, axes, strict=True))
        self._axes |= dict.fromkeys(self.results, "dsk")
        _require_room(max(map(self.bytes_of, self.code.scratch), default=0))
        if len(self.signature()) >= _MOST_ARGUMENTS:
            raise Unsupported("a kernel with so many arguments")

    def signature(self) -> list[Buffer]:
        inputs = self.given()[len(self.results) :]
        return [buffer for buffer in (*inputs, *self.results) if self.bytes_of(buffer)]

    def text(self) -> str:
        """For any processor that has `run_number()` and the C library's mathematics."""
        (function, call), signature = self.function("alwaysinline nounwind"), self.signature()
        lines = [f"{each.name} = alloca {self._array(each)}" for each in self.code.scratch]
        for at, axis in enumerate("dsk"):
            lines.append(f"%at.{axis} = getelementptr i32, ptr %sizes, i64 {at}")
            lines.append(f"%size.{axis} = load i32, ptr %at.{axis}")
        lines += [
            *("%row.dsk = call i32 @run_number()", "%row.k = urem i32 %row.dsk, %size.k"),
            *("%row.ds = udiv i32 %row.dsk, %size.k", "%row.s = urem i32 %row.ds, %size.s"),
            *("%row.d = udiv i32 %row.ds, %size.s", "%row. = add i32 0, 0"),
            *("%real = icmp ult i32 %row.d, %size.d", "br i1 %real, label %play, label %done"),
            "play:",
        ]
        for buffer in self.given():
            name, size = buffer.name, self.bytes_of(buffer)
            base = f"{name}.all" if size else "null"
            lines.append(f"{name}.row = zext i32 %row.{self._axes.get(buffer, '')} to i64")
            place = f"getelementptr [{size} x i8], ptr {base}, i64 {name}.row"
            if buffer in self.results or not 0 < math.prod(buffer.shape) <= _LARGEST_KEPT:
                lines.append(f"{name} = {place}")
                continue
            array = self._array(buffer)
            lines.insert(0, f"{name} = alloca {array}")
            lines += [f"{name}.at = {place}", f"{name}.kept = load {array}, ptr {name}.at"]
            lines.append(f"store {array} {name}.kept, ptr {name}")
        arguments = ["%sizes", *(f"{buffer.name}.all" for buffer in signature)]
        return "\n".join(
            [
                *function,
                f"define void @sweep({', '.join(f'ptr noalias {each}' for each in arguments)}) {{",
                *(*lines, call, "br label %done", "done:", "ret void", "}"),
            ]
        )

    def _array(self, buffer: Buffer) -> str:
        return f"[{math.prod(buffer.shape)} x {self.code.held(buffer)}]"

    @cached_property
    def ptx(self) -> str:
        text = self.text().replace("define void @sweep", "define ptx_kernel void @sweep")
        library = [name for name in self.code.declarations if not name.startswith("llvm.")]
        for name in library:
            text = text.replace(f"@{name}(", f"@__nv_{name}(")
        with COMPILING:
            machine = _machine()
            module = parsed(text + _RUN_NUMBER)
            module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
            if library:
                _link_mathematics(module, library[0])
            module.verify()
            run_passes(module, machine, _PASSES.split())
            # The usual passes hoist every constant into a register, which a large state needs.
            if self.code.movable_entries() <= _FEW_ENTRIES:
                # A hint that is left over would make LLVM print a warning.
                module = parsed(str(module).replace("unroll.full", "unroll.disable"))
                run_usual_passes(module, machine, 2)
                run_passes(module, machine, ["sinking"])
            ptx = str(machine.emit_assembly(module))
        _require_room(_local_bytes(ptx))
        return ptx

    @property
    def local_bytes(self) -> int:
        return _local_bytes(self.ptx)


def _local_bytes(ptx: str) -> int:
    """For each thread, before the assembler adds the registers that it must spill."""
    return sum(map(int, re.findall(r"__local_depot\d+\[(\d+)\]", ptx)))


def _require_room(size: int) -> None:
    if size > MOST_LOCAL_BYTES:
        raise Unsupported(f"room for a run's {size:,} bytes in a GPU thread's local memory")


@cache
def _machine() -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(_TRIPLE).create_target_machine(cpu=_OLDEST_GPU, opt=2)


def _link_mathematics(module: Any, needed: str) -> None:
    """NVIDIA's libdevice, from which XLA takes the same functions."""
    toolkits = [Path(each) for name in ("CUDA_ROOT", "CUDA_HOME") if (each := os.environ.get(name))]
    wheels = [folder for entry in sys.path for folder in Path(entry).glob("nvidia/*")]
    places = [*wheels, *toolkits, Path("/usr/local/cuda")]
    found = [file for place in places for file in place.glob("nvvm/libdevice/libdevice.*.bc")]
    if not found:
        raise Unsupported(f"{needed}, since CUDA's libdevice was not found")
    library = parsed(found[0].read_bytes())
    library.triple, library.data_layout = module.triple, module.data_layout
    module.link_in(library)
    for function in module.functions:
        if function.name != "sweep" and not function.is_declaration:
            function.linkage = "internal"
