"""From a checked spec to results: prepare, plan, verify and execute, here or on a cluster."""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .dressing import dressed, entry_groups, is_interleaved
    from .empty_results import scenario_units
    from .executors import Executor, local_executor
    from .grid import complete_step_sizes, field_defaults, split_values
    from .plan import UNBATCHED, boxes
    from .preparation import Prepared
    from .replaying import replay
    from .resources import describe_needs
    from .sweeping import sweep
    from .tasks import RunTask
    from .verification import verify, wants_verifying
else:
    __getattr__, __all__ = exports(__name__, __file__)
