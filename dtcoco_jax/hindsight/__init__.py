"""The best decisions in hindsight: an interior-point solver, and certificates of its answers."""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .benchmarks import (
        Benchmark,
        all_benchmarks,
        dynamic_benchmark,
        slater_margin,
        static_benchmark,
    )
else:
    __getattr__, __all__ = exports(__name__, __file__)
