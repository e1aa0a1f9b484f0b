"""What a sweep gives: its variables, its folder and file format, and summaries over seeds."""

from .assembly import HINDSIGHT, Assembly, Piece
from .comparison import FEWEST_SEEDS, UNCLEAR, as_chosen, compare, paired
from .file import FORMAT_VERSION, library_versions
from .folder import Claim, Store, load
from .inheriting import inherited_pieces, restore
from .summary import (
    CHOSEN,
    COLUMNS,
    SUMMARISED,
    best_step_sizes,
    choose,
    column_names,
    groups,
    limit_of,
    mean_interval,
    over_seeds,
    preference,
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
