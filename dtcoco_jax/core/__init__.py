"""A problem, an algorithm's interface, and the one scan that joins them through delayed feedback.

It knows no files, xarray or plots.
"""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .algorithm import Algorithm, Setting, State, larger
    from .checks.auditing import audit, refuse_silent_faults, refuse_wrapped_integers, unaudited
    from .delays import Timing, arrivals_of, check_delay, feedback_ages, newest_heard, timing_of
    from .devices import host_device, require_device
    from .domains import Ball, Box, Domain, Simplex
    from .hearing import parcel_of
    from .kinks import solve_kinked
    from .problem import Problem, has_forward_mode, replaced, require_forward_mode, staged
    from .simulation import Loop, Run, advance, begin, run_status, simulate
    from .status import Status
    from .subproblem import proximal_step, solve_p2
    from .tallies import Levels, Sums, curve_slots, empty_tally, measures, tally, violation_measures
else:
    __getattr__, __all__ = exports(__name__, __file__)
