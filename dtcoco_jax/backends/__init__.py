"""From one run's slot to a compiled batch of runs.

`kernel` plays one run and keeps its measures. `mapped` batches it with `jax.vmap`, for any device,
and `looped` as one fused loop, for the CPU. Each must give what `simulate` gives.
"""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .each import for_each
    from .kernel import Form, Inputs
    from .lockstep import SEEDS_AT_ONCE, in_lockstep, launch, on_accelerator
    from .looped import compile_looped, fusing_obstacle, run_looped
    from .mapped import GPU_UNROLL, compile_mapped, mapped_batch, run_mapped
else:
    __getattr__, __all__ = exports(__name__, __file__)
