"""A small compiler from a traced JAX function to one loop on vectors, with a run in each lane.

It knows no problem and no algorithm. The stages are `rewrites` (to few operations), `graph` (what
to store), `statements` and `entries` (loops), `arithmetic` (instructions) and `native` (LLVM).
Whatever it lacks raises `Unsupported`, and the caller turns to `jax.vmap`.
"""

from .code import Unsupported
from .native import Routine, aligned, from_lanes, lane_count, to_lanes

__all__ = ["Routine", "Unsupported", "aligned", "from_lanes", "lane_count", "to_lanes"]
