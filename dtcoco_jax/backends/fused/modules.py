"""LLVM's modules and passes, alike for all versions of llvmlite.

Colab's Numba holds llvmlite at 0.44. Its LLVM 15 reads our pointers only in a context made for
them, and has most passes only in its older pass manager.
"""

from collections.abc import Iterable
from functools import cache

import llvmlite.binding as llvm

_IS_OLD = llvm.llvm_version_info < (16,)
_OLD_NAMES = {
    "aggressive_dce": "aggressive_dead_code_elimination",
    "global_dead_code_eliminate": "global_dce",
    "instruction_combine": "instruction_combining",
    "new_gvn": "gvn",
    "simplify_cfg": "cfg_simplification",
    "sinking": "sink",
}


@cache
def _context() -> llvm.ContextRef:
    if not _IS_OLD:
        return llvm.get_global_context()
    llvm.initialize()
    # Numba's own context keeps its typed pointers. Like that one, this is never freed.
    return llvm.context.GlobalContextRef(llvm.ffi.lib.LLVMPY_ContextCreate(True))


def parsed(source: str | bytes) -> llvm.ModuleRef:
    """From text or from bitcode."""
    parse = llvm.parse_assembly if isinstance(source, str) else llvm.parse_bitcode
    return parse(source, _context())


def run_usual_passes(module: llvm.ModuleRef, machine: llvm.TargetMachine, level: int) -> None:
    builder = _builder(machine, level)
    builder.getModulePassManager().run(module, builder)


def run_passes(module: llvm.ModuleRef, machine: llvm.TargetMachine, names: Iterable[str]) -> None:
    if _IS_OLD:
        passes = llvm.create_module_pass_manager()
        machine.add_analysis_passes(passes)
        for name in names:
            getattr(passes, f"add_{_OLD_NAMES.get(name, name)}_pass")()
        passes.run(module)
        return
    passes = llvm.create_new_module_pass_manager()
    for name in names:
        getattr(passes, f"add_{name}_pass")()
    passes.run(module, _builder(machine, 2))


def _builder(machine: llvm.TargetMachine, level: int) -> llvm.PassBuilder:
    options = llvm.create_pipeline_tuning_options(speed_level=level)
    options.loop_vectorization = False
    options.slp_vectorization = False
    options.loop_unrolling = False
    return llvm.create_pass_builder(machine, options)
