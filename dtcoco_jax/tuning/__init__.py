"""Step sizes by a search, and by gradient descent through the simulation."""

from .outcome import tune
from .search import explore
from .tuned import Tuned

__all__ = ["Tuned", "explore", "tune"]
