"""The report's figures. Each function draws on the matplotlib axes that it is given."""

from .comparisons import plot_against, plot_curves, plot_frontier
from .heat_map import plot_heat_map

__all__ = ["plot_against", "plot_curves", "plot_frontier", "plot_heat_map"]
