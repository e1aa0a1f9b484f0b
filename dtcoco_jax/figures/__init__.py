"""The reports' figures. Each function draws on the matplotlib axes that it is given."""

from .against import FORECAST_ERRORS, FORECAST_SETTINGS, is_constant, plot_against
from .curves import plot_curves
from .differences import plot_comparison
from .frontier import plot_frontier
from .heat_map import plot_heat_map
from .published import plot_published
from .selection import REGRET_CURVES
from .style import COLOURS
from .tightness import (
    bounded_labels,
    plot_bound_growth,
    plot_term_shares,
    plot_tightness,
    stored_bounds,
)
from .tuning import (
    is_held_out,
    path_quantities,
    plot_learned_schedule,
    plot_learned_weights,
    plot_robustness,
    plot_tuned_against_rule,
    plot_tuning_paths,
)
from .worst_cases import (
    case_title,
    plot_exact_map,
    plot_worst_case_ratios,
    plot_worst_case_search,
    plot_worst_case_terms,
)

__all__ = [
    "plot_against",
    "plot_bound_growth",
    "plot_comparison",
    "plot_curves",
    "plot_exact_map",
    "plot_frontier",
    "plot_heat_map",
    "plot_learned_schedule",
    "plot_learned_weights",
    "plot_published",
    "plot_robustness",
    "plot_term_shares",
    "plot_tightness",
    "plot_tuned_against_rule",
    "plot_tuning_paths",
    "plot_worst_case_ratios",
    "plot_worst_case_search",
    "plot_worst_case_terms",
]
