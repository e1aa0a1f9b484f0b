"""Step sizes by a search, and by gradient descent through the simulation."""

from .exploring import explore, explore_each
from .outcome import tune
from .tuned import Tuned

__all__ = ["Tuned", "explore", "explore_each", "tune"]
