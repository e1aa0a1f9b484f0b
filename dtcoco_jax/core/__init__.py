"""A problem, an algorithm's interface, and the one scan that joins them through delayed feedback.

It knows no files, xarray or plots.
"""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .algorithm import Algorithm, Setting, State, larger
    from .channels import Channel, Write, channel_of
    from .checks.auditing import audit, unaudited
    from .checks.silent_faults import refuse_silent_faults
    from .delays import Timing, arrivals_of, check_delay, feedback_ages, newest_heard, timing_of
    from .devices import host_device, require_device
    from .domains import Ball, Box, ConvexSet, Domain, Polytope, Simplex
    from .kinks import solve_kinked
    from .now import Now, Streams, seed_key, streams_of
    from .observers import Observation, Observer
    from .problem import Problem, has_forward_mode, replaced, require_forward_mode, staged
    from .simulation import Run, simulate, simulate_keeping
    from .slot import Loop, Played, advance, begin, run_status
    from .status import Status
    from .subproblem import proximal_step, solve_p2
    from .tallies import Levels, Sums, curve_slots, empty_tally, measures, tally, violation_measures
    from .trees import Tree, cast, mean_of, row_of, with_row
else:
    __getattr__, __all__ = exports(__name__, __file__)
