"""The reports' figures. Each function draws on the matplotlib axes that it is given."""

from .comparisons import plot_against, plot_curves, plot_frontier
from .differences import plot_comparison
from .exact import plot_exact_map
from .heat_map import plot_heat_map
from .learning import plot_learned_schedule, plot_learned_weights, plot_robustness
from .published import plot_published
from .searches import (
    path_quantities,
    plot_tuned_against_rule,
    plot_tuning_paths,
    plot_worst_case_ratios,
    plot_worst_case_search,
    plot_worst_case_terms,
)
from .style import COLOURS
from .tightness import (
    BOUNDS,
    THEOREMS,
    bounded_labels,
    plot_bound_growth,
    plot_term_shares,
    plot_tightness,
    stored_bounds,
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
