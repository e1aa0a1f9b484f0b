"""A small compiler from a traced JAX function to one loop, for a CPU's vectors or a GPU's threads.

It knows no problem and no algorithm. The stages are `rewrites` (to few operations), `graph` (what
to store), `statements` and `entries` (loops), `arithmetic` (instructions), and a target: `native`
or `ptx`. Whatever it lacks raises `Unsupported`, and the caller turns to `jax.vmap`.
"""

from .code import Code, Unsupported
from .native import Native, from_lanes, lane_count, to_lanes
from .ptx import WARP, Kernel
