"""A problem, an algorithm's interface, and the one scan that joins them through delayed feedback.

It knows no files, xarray or plots.
"""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .algorithm import Algorithm, Setting, State, larger
    from .channels import Channel, Write, channel_of
    from .checks.auditing import audit, unaudited
    from .checks.contract import checked_state
    from .checks.linearity import drive_of, is_linear
    from .checks.silent_faults import refuse_silent_faults
    from .delays import Timing, arrivals_of, check_delay, feedback_ages, newest_heard, timing_of
    from .devices import host_device, require_device
    from .domains import Ball, Box, ConvexSet, Domain, Polytope, Simplex
    from .forecasts import reads_forecast, with_blurred_forecast
    from .kinks import solve_kinked
    from .layouts import Layout
    from .now import Now, Streams, seed_key, streams_of
    from .observers import Observation, Observer
    from .presentation import (
        Presentation,
        Showing,
        as_shown,
        departures_of,
        facing,
        in_hindsight,
        presentation_of,
        with_input,
    )
    from .problem import (
        Function,
        Problem,
        Stateful,
        has_forward_mode,
        replaced,
        require_forward_mode,
        staged,
    )
    from .simulation import Run, simulate, simulate_keeping
    from .slot import Loop, Played, advance, begin, run_status
    from .status import Status
    from .subproblem import proximal_step, solve_p2
    from .tallies import Levels, Sums, curve_slots, empty_tally, measures, tally, violation_measures
    from .theorems import Constants, Quantity, Terms, Theorems
    from .trees import Tree, cast, data_at, mean_of, row_of, with_row
    from .wrapper import Nested, Wrapper, nested
else:
    __getattr__, __all__ = exports(__name__, __file__)
