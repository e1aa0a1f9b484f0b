"""The best decisions in hindsight: two solvers, and certificates of its answers."""

from .benchmarks import (
    Benchmark,
    dynamic_benchmark,
    slater_margin,
    solve_benchmarks,
    static_benchmark,
)
from .evaluator import NoBenchmark, why_no_benchmark
from .kinks import has_kinks
