"""The GPU kernel's own code and signature, run thread by thread on the CPU."""

import ctypes
from functools import cached_property

import jax
import numpy as np

from dtcoco_jax.backends import Threaded
from dtcoco_jax.backends.fused import WARP, native

RUN_NUMBER = """
@thread = global i32 0
define i32 @run_number() {
%run = load i32, ptr @thread
ret i32 %run
}
"""


class Emulated(Threaded):
    launches = 0

    @cached_property
    def engine(self):
        return native._machine_code(self.kernel.text() + RUN_NUMBER, self.kernel.code.declarations)

    def call(self, runs, operands, results):
        def launch(*inputs):
            Emulated.launches += 1
            # What no thread writes shows, and so does a write past the end.
            memory = [np.full(r.size * r.dtype.itemsize + 4096, 0xAB, np.uint8) for r in results]
            buffers = [*map(np.ascontiguousarray, inputs), *memory]
            assert len(buffers) == 1 + len(self.kernel.signature())
            kind = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(buffers))
            sweep = kind(self.engine.get_function_address("sweep"))
            thread = ctypes.c_int32.from_address(self.engine.get_global_value_address("thread"))
            addresses = [each.ctypes.data for each in buffers]
            with native.COMPILING:
                for thread.value in reversed(range(-(-runs // WARP) * WARP)):
                    sweep(*addresses)
            assert all((each[-4096:] == 0xAB).all() for each in memory)
            return [each[:-4096] for each in memory]

        # As bytes, since a callback's thread may be in another precision.
        raw = [jax.ShapeDtypeStruct((r.size * r.dtype.itemsize,), np.uint8) for r in results]
        given = [jax.numpy.ravel(x).view(np.uint8) for x in operands]
        found = jax.pure_callback(launch, raw, *given)
        return [x.view(r.dtype).reshape(r.shape) for x, r in zip(found, results, strict=True)]
