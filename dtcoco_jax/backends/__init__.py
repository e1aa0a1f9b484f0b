"""From one run's slot to a compiled batch of runs.

`kernel` is the loop over slots and its measures. Every backend must give what `simulate` gives.
"""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .kernel import Form, Inputs, run_batch
    from .lanes import CPU_COMPILER_OPTIONS
else:
    __getattr__, __all__ = exports(__name__, __file__)
