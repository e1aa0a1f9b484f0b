"""The best decisions in hindsight: an interior-point solver, and certificates of its answers."""

from .benchmarks import (
    Benchmark,
    dynamic_benchmark,
    slater_margin,
    solve_benchmarks,
    static_benchmark,
)
from .evaluator import WITH_A_STATE
from .softening import has_kinks
