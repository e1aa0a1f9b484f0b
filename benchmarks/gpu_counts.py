"""What NVIDIA's and XLA's compilers make of a large sweep. These are counts, not speeds.

It needs no GPU, but an environment with the extra `gpu-compiler`. Without that it is skipped.
Run as a script, it fails unless every kernel assembles and compiles for a T4 and an A100.
Arguments name the studies to keep to.
"""

import importlib.util
import math
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from timing import ROOT, network_spec, row

import dtcoco_jax as dtc
from dtcoco_jax.backends import GPU_UNROLL, Mapped, Program, Threaded
from dtcoco_jax.engine import build_study, runs_of
from dtcoco_jax.engine.programs import form_for
from dtcoco_jax.spec import read_spec

DEVICE = """
gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: {}
  shared_memory_per_block: 49152 shared_memory_per_block_optin: {}
  shared_memory_per_core: {} core_count: {} fpus_per_core: 64 clock_rate_ghz: 1.41
  cuda_compute_capability {{ major: {} minor: {} }}
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: {} l2_cache_size: {} device_memory_size: {}
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}}
platform_name: "CUDA" device_description_str: "{}"
"""
GPUS = {
    "T4": (1024, 65536, 65536, 40, 7, 5, 320 * 10**9, 2**22, 16 * 10**9),
    "A100": (2048, 166912, 167936, 108, 8, 0, 2039 * 10**9, 40 * 2**20, 85 * 10**9),
}
RING, BLOCK, HORIZON = 23, 50, 2000
"""No other axis has these lengths. A slot touches one row of an array that has such an axis."""
SPEC = network_spec(2, [1, 5, 10, RING], 64, 64, HORIZON)
ARRAY = re.compile(r"\b(?:pred|[fsu](\d+))\[([\d,]*)\]")
INSTRUCTION = re.compile(r"^ +(?:ROOT )?(%[\w.-]+) = (.*?) ([a-z-]+)\((.*?)\)", re.M)


def waves(key, horizon):
    """It needs sin and pow, which must come from CUDA's library."""
    loss = lambda x, phase: jnp.sum((2 + x * jnp.sin(phase)) ** 2.5)  # noqa: E731
    return dtc.Problem(loss, None, -1, np.ones(3), jax.random.uniform(key, (horizon, 3)))


STUDIES = {
    "the network": {},
    "tracking": {"scenario": {"name": "tracking"}},
    "a curved constraint": {"scenario": {"name": f"{ROOT / 'sweeps/energy_budget.py'}:make"}},
    "COLDQ": {"scenario": {"name": "regression"}, "algorithm": {"coldq": {"alpha": [1, 2]}}},
    "geometric delays": {"scenario": {"name": "tracking"}, "delay_model": {"name": "geometric"}},
    "sin and pow in float64": {"scenario": {"name": waves}, "dtype": "float64"},
}


def traced_for(target, spec):
    """A sweep's study, the program of its one batch, and that batch's shape."""
    study = build_study(read_spec(spec))
    with study.precision():
        runs = runs_of(study, *study.grids, 0)
        batch = runs.batch(study)
        with patch("jax.default_backend", lambda: "gpu"):
            return study, Program(target, form_for(runs, target is Threaded), batch), batch.shape


def compiled_for(gpu, study, part, shape):
    """A part of a program, as XLA compiles it."""
    from jax.experimental import topologies

    described = DEVICE.format(*GPUS[gpu], gpu)
    topology = topologies.get_topology_desc(gpu, "cuda", target_config=described, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(topology.devices[0])
    with study.precision():
        shapes = jax.tree.map(lambda each: each.update(sharding=there), part.shapes(shape))
        function = jax.jit(partial(part.batch, shape), donate_argnums=part.donated and 0)
        return function.lower(*shapes).compile().as_text()


def assembled(ptx, gpu):
    """The registers and the local bytes of a thread."""
    (ptxas, *_) = (file for entry in sys.path for file in Path(entry).glob("nvidia/*/bin/ptxas"))
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "k.ptx").write_text(ptx)
        command = [ptxas, "-v", "-arch=sm_{}{}".format(*GPUS[gpu][4:6]), "k.ptx"]
        said = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stderr
    return [int(re.search(rf"(\d+) {what}", said)[1]) for what in ("registers", "bytes stack")]


def size(shapes):
    total = 0
    for bits, axes in ARRAY.findall(shapes):
        lengths = [int(n) for n in axes.split(",") if n and int(n) not in (RING, BLOCK, HORIZON)]
        total += int(bits or 8) // 8 * math.prod(lengths)
    return total


def launches(text):
    """The bytes that each kernel of the loop over slots reads and writes, each array once."""
    loops = re.findall(r"condition=(%[\w.-]+), body=(%[\w.-]+)", text)
    bodies = [[text.split(f"\n{name} ")[1].split("\n}")[0] for name in loop] for loop in loops]
    innermost = [parts for parts in bodies if " while(" not in parts[1]]
    found = []
    for part in max(innermost, key=lambda parts: len(parts[1])):
        instructions = INSTRUCTION.findall(re.sub(r"/\*.*?\*/", "", part))
        shapes = {name: shape for name, shape, *_ in instructions}
        for name, shape, kind, operands in instructions:
            if kind in ("fusion", "copy", "custom-call"):
                read = sum(size(shapes[each]) for each in set(re.findall(r"%[\w.-]+", operands)))
                # An update in place does not read the row that it writes.
                found.append((name, read + size(shape) * ("dynamic_update" not in name)))
    return found


def fused_rows(gpu, name, traced):
    study, program, shape = traced
    if gpu == "A100":  # XLA's own code, for which one GPU is enough
        compiled_for(gpu, study, program.start, shape)
        compiled_for(gpu, study, program.finish, shape)
    text = compiled_for(gpu, study, program.loop, shape)
    calls = re.findall(r' custom-call\((.*?)\), custom_call_target="__gpu\$xla.gpu.ptx"', text)
    assert len(calls) == 1 and " while(" not in text
    results = sum(aval.size > 0 for aval in program.loop.traced.out_avals)
    assert calls[0].count("%") + results == program.loop.kernel.ptx.count(".param .u64")
    kernels = len(re.findall(r" (?:custom-call|fusion|copy)\(", text.split("ENTRY")[1]))
    registers, local = assembled(program.loop.kernel.ptx, gpu)
    work = f"{gpu}, fused kernel, {name}"
    return [
        row(
            f"{work}: launches for each 1,000 slots", 1000 * kernels / program.table_length, "count"
        ),
        row(f"{work}: registers", registers, "count"),
        row(f"{work}: local bytes", local, "count"),
    ]


def mapped_rows():
    study, program, shape = traced_for(Mapped, SPEC)
    kernels = launches(compiled_for("A100", study, program.loop, shape))
    runs = math.prod(shape)
    moved = sum(n for _, n in kernels) / runs / GPU_UNROLL
    return [
        row("A100, vmap, launches a slot", len(kernels) / GPU_UNROLL, "count", target="≤ 10"),
        row("A100, vmap, bytes moved for each run and slot", moved, "count"),
    ]


def measure():
    if not importlib.util.find_spec("jax_cuda12_plugin"):
        return [row("GPU counts: skipped, without the extra gpu-compiler", None, "")]
    rows = mapped_rows()
    for name, keys in STUDIES.items():
        rows += fused_rows("A100", name, traced_for(Threaded, SPEC | keys))
    return rows


if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        traced = traced_for(Threaded, SPEC | STUDIES[name])
        for gpu in GPUS:
            counts = [round(each["product"], 1) for each in fused_rows(gpu, name, traced)]
            print(gpu, name, counts, flush=True)
