"""What XLA's GPU compiler makes of a large sweep for an A100. These are counts, not speeds.

It needs no GPU, but an environment with the extra `gpu-compiler`. Without that it is skipped.
"""

import importlib.util
import math
import re

import jax
import numpy as np
from timing import network_spec, row

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  cuda_compute_capability { major: 8 }
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 device_memory_size: 85000000000
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA" device_description_str: "A100 80GB"
"""
RING, BLOCK, HORIZON = 23, 50, 2000
"""No other axis has these lengths. A slot touches one row of an array that has such an axis."""
SPEC = network_spec(8, [1, 5, 10, RING], 64, 64, HORIZON)
ARRAY = re.compile(r"\b(?:pred|[fsu](\d+))\[([\d,]*)\]")
INSTRUCTION = re.compile(r"^ +(?:ROOT )?(%[\w.-]+) = (.*?) ([a-z-]+)\((.*?)\)", re.M)


def compile_for_a100(function, *arguments):
    from jax.experimental import topologies

    jax.devices()  # registers the plugin
    topology = topologies.get_topology_desc("one", "cuda", target_config=A100, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(
        lambda v: jax.ShapeDtypeStruct(np.shape(v), jax.typeof(v).dtype, sharding=there), arguments
    )
    return jax.jit(function).lower(*shapes).compile()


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


def planned_batch():
    from dtcoco_jax.engine.preparation import Prepared

    from dtcoco_jax.backends import mapped_batch
    from dtcoco_jax.engine.plan import Hardware, boxes
    from dtcoco_jax.spec import read_spec

    prepared = Prepared(read_spec(SPEC))
    task, _ = prepared.batch_task("dtc_oco", 0, Hardware("gpu", "A100", 30e9, 1))
    box = next(boxes(task.index.shape, task.batching.shape))
    form, inputs = prepared.worker.batch(task, task.batching, box)
    return lambda inputs: mapped_batch(form, inputs), inputs, task.index.size


def measure():
    from dtcoco_jax.backends import GPU_UNROLL

    if not importlib.util.find_spec("jax_cuda12_plugin"):
        return [row("GPU counts: skipped, without the extra gpu-compiler", None, "")]
    function, inputs, runs = planned_batch()
    compiled = compile_for_a100(function, inputs)
    kernels, memory = launches(compiled.as_text()), compiled.memory_analysis()
    held = memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes
    return [
        row("A100, launches a slot", len(kernels) / GPU_UNROLL, "count", target="≤ 10"),
        row(
            "A100, bytes moved for each run and slot",
            sum(n for _, n in kernels) / runs / GPU_UNROLL,
            "count",
        ),
        row(f"A100, memory of a batch of {runs:,} runs", held / 1e6, "MB"),
    ]
