"""`vmap` with the batch on the last axis, in a form that XLA's CPU backend vectorises.

`jax.vmap` moves the batch to the front at most operations, and XLA then loops over a run's few
entries one at a time. Here a function is traced for one run and written out again with one
*lane* for each run, so that every inner loop is a long, contiguous one over runs.
"""

from .emit import CPU_COMPILER_OPTIONS, over_lanes

__all__ = ["CPU_COMPILER_OPTIONS", "over_lanes"]
