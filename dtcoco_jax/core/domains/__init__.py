"""The convex sets in which decisions lie. `Domain` says what each of them offers."""

from .ball import Ball
from .box import Box
from .convex_set import ConvexSet
from .domain import Domain
from .polytope import Polytope
from .simplex import Simplex

__all__ = ["Ball", "Box", "ConvexSet", "Domain", "Polytope", "Simplex"]
