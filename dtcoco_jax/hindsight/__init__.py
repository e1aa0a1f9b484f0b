"""The best decisions in hindsight: two solvers, and certificates of their answers.

A certificate rests on values from XLA, never from the fused loop. It assumes convexity, and three
checks look for the lack of it:

- A smooth solve that meets a falling slope raises `InputError`, as does a slot whose tangent lies
  above its function near the far corner of the box.
- A concave kink, as by `jnp.where`, can cancel a maximum. So the slope of all but the maxima is
  tried at seven distances from the answer, and any fall is added to the gap.
- With a state, the Hessians in x and the state are tested along a random path.

In a sweep on a CPU, each core takes a seed. On other devices, eight seeds share each launch.
"""

from .benchmarks import (
    Benchmark,
    dynamic_benchmark,
    slater_margin,
    solve_benchmarks,
    static_benchmark,
)
from .evaluator import NoBenchmark, why_no_benchmark
from .kinks import has_kinks
