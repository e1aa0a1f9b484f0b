"""What a sweep gives: its variables, its folder and file format, and summaries over seeds."""

from .assembly import HINDSIGHT, Assembly, Piece
from .comparison import (
    EVIDENCE_NOTES,
    FEWEST_SEEDS,
    Finding,
    Row,
    as_chosen,
    can_compare,
    compare,
    paired,
)
from .evidence import (
    OVERLAP_NOTE,
    REFERENCE_START_MISSED,
    START_MISSED,
    Evidence,
    Limit,
    delay_model_of,
    evidence_of,
    has_overlap,
    has_same_input,
    has_windows,
    mean_interval,
    measured_row,
    over_seeds,
)
from .file import FORMAT_VERSION, library_versions
from .folder import Claim, Store, load
from .inheriting import inherited_pieces, restore
from .run_bounds import Statement, with_bounds
from .summary import (
    ADD_SEEDS,
    ADVICE,
    CHANGE_INTERVALS,
    CHOSEN,
    COLUMNS,
    LOWER_LIMIT,
    PERHAPS_OVER,
    RAISE_BUDGET,
    SEARCH_IN_DOUBT,
    SET_WIDEN,
    SUMMARISED,
    WIDEN_ADVICE,
    above_note,
    best_step_sizes,
    choose,
    column_names,
    first_group,
    groups,
    has_choice,
    limit_of,
    over_limits,
    preference,
    require_limitable,
    seeds_of,
    setting_columns,
    setting_dims,
    sound_mean,
    step_size_dims,
    step_size_names,
)
from .variables import (
    CONSTANTS,
    CURVES,
    FOR_REGRET,
    MEASURES,
    TRAJECTORIES,
    derivatives,
    describe,
    is_taken,
)
