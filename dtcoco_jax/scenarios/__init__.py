"""Built-in problems. Each is `make(key, horizon, **settings)`, like a scenario of your own."""

from .fixed_constraints import fixed_constraints
from .linear import linear
from .network import PER_MILLIWATT, network
from .regression import regression
from .tracking import tracking

__all__ = ["fixed_constraints", "linear", "network", "regression", "tracking"]
