"""Step sizes by a search, and by gradient descent through the simulation."""

from .outcome import Tuned, tune
from .search import explore

__all__ = ["Tuned", "explore", "tune"]
