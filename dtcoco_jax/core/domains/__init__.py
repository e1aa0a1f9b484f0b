"""The convex sets in which decisions lie. `Domain` says what each of them offers."""

from .ball import Ball
from .box import Box
from .domain import Domain
from .simplex import Simplex

__all__ = ["Ball", "Box", "Domain", "Simplex"]
