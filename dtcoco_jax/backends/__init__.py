"""From one run's slot to a compiled batch of runs.

`kernel` plays one run and keeps its measures. A `Program` batches it for a target: `Mapped` with
`jax.vmap`, for any device; or as one fused loop, `Looped` for a CPU and `Threaded` for a GPU. Each
must give what `simulate` gives.
"""

from .batched import Batched
from .drawing import KEPT_SEEDS, drawn_rows, table_length
from .each import for_each
from .fused import Unsupported
from .jobs import Job, current_job, fulfil, note, start, stop_if_cancelled, working_on
from .kernel import Form, Inputs, Span, finish_run, play_slot, play_span, start_run
from .lockstep import SEEDS_AT_ONCE, in_lockstep, launch, on_accelerator
from .looped import Looped
from .mapped import Mapped
from .probe import fused_target
from .program import GPU_UNROLL, Batch, Program, Watch
from .threaded import Threaded
