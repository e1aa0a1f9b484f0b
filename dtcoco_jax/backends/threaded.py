"""A batch on an NVIDIA GPU as one kernel, with a thread for each run.

A thread copies its state in, plays a stretch of slots, and copies it out. Short arrays live in
registers, and the delay line in local memory. The driver sets that aside for every thread that the
GPU can hold, whatever the batch. Functions such as `sin` come from CUDA's libdevice.

XLA launches the kernel through its own custom call, `__gpu$xla.gpu.ptx`, which passes the operands
and then the results.
"""

import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .batched import AXES, Leaves, Shape
from .fused import WARP, Kernel, Unsupported
from .jobs import note
from .mapped import Mapped


def turned_down(reason: str) -> Unsupported:
    """The machine is the cause, and not the problem. The user may mend it, so is warned."""
    note(f"vmap was taken, since {reason}.")
    return Unsupported(reason)


class Threaded(Mapped):
    """Its arrays lie as `vmap`'s do. A thread copies its state in, plays, and copies it out."""

    donated = ()

    def __init__(
        self, function: Callable[..., Any], state: Any, arguments: Any, axes: Sequence[str]
    ) -> None:
        super().__init__(function, state, arguments, axes)
        self.kernel = Kernel(self.traced, [AXES] * self.carried + self.axes)
        self.cuts_anywhere, self.used = True, self.kernel.used[self.carried :]

    def compile(self) -> str:
        return self.kernel.ptx

    def bound(self, state: Leaves, placed: Leaves, shape: Shape) -> Callable[[Any], Leaves]:
        return self.refusals()(super().bound(state, placed, shape))

    @contextmanager
    def refusals(self) -> Iterator[None]:
        """The driver first meets the kernel in a launch. Its errors become `Unsupported`."""
        try:
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            code = re.search(r"CUDA_ERROR_\w+", str(error))
            if code is None or "allocat" in str(error):  # a smaller batch may fit in XLA's pool
                raise
            # XLA's program would repeat the error, even once its cause is gone.
            self._launch.clear_cache()  # type: ignore[attr-defined]
            if code[0] != "CUDA_ERROR_OUT_OF_MEMORY":
                raise turned_down(f"the GPU's driver refused the kernel with {code[0]}") from None
            raise turned_down(
                f"the GPU has no room for the kernel's local memory, {self.kernel.local_bytes:,} "
                "bytes or more for every thread that it can hold. That lies outside JAX's pool: "
                "free the GPU, or lower XLA_PYTHON_CLIENT_MEM_FRACTION"
            ) from None

    def batch(self, shape: Shape, state: Leaves, leaves: Leaves) -> Leaves:
        # As bytes, since JAX would narrow a constant of 64 bits.
        constants = [np.frombuffer(c.tobytes(), np.uint8) for c in self.kernel.constants.values()]
        inputs = [*compress([*state, *leaves], self.kernel.used), *constants]
        wanted = [jax.ShapeDtypeStruct((*shape, *v.shape), v.dtype) for v in self.traced.out_avals]
        operands = [np.array(shape, np.int32), *(each for each in inputs if each.size)]
        found = iter(self.call(math.prod(shape), operands, [each for each in wanted if each.size]))
        return [next(found) if each.size else jnp.zeros(each.shape, each.dtype) for each in wanted]

    def call(self, runs: int, operands: Leaves, results: Leaves) -> Any:
        """The call is XLA's own, and JAX does not promise to keep it. So `probe` tries it first."""
        text = json.dumps(self.kernel.ptx)
        config = (
            f'{{name = "sweep", kernel_type = "ptx", kernel_data = {text}, shared_mem_bytes = 0, '
            f"grid_x = {-(-runs // WARP)}, grid_y = 1, grid_z = 1, "
            f"block_x = {WARP}, block_y = 1, block_z = 1}}"
        )
        return jax.ffi.ffi_call(
            "__gpu$xla.gpu.ptx", results, custom_call_api_version=2, legacy_backend_config=config
        )(*operands)
