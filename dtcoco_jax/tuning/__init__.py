"""Step sizes by gradient descent through the simulation."""

from .outcome import Tuned, tune

__all__ = ["Tuned", "tune"]
