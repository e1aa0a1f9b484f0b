"""From a checked spec to results, in one line: study, programs, plan, pieces, results.

`sweeping.sweep` is the list of these stages. `replay`, tuning, the dry run and a Dask worker enter
the same line.
"""

from .collecting import following_benchmarks
from .empty_results import scenario_units
from .executors import Executor, local_executor
from .plan import play_all, routes_of, wants_verifying
from .recipes import Recipe
from .recordings import Windows, read_recordings
from .replaying import replay
from .runs import runs_of
from .study import Study, build_study
from .sweeping import describe_needs, sweep
