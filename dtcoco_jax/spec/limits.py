"""Sizes past which a spec is refused before anything is allocated."""

SPEC_BYTES = 1_000_000
SPEC_DEPTH = 8
SOURCE_BYTES = 5_000_000
AXIS_VALUES = 100_000
SEEDS = 1_000_000
RUNS = 50_000_000
HORIZON = 100_000_000
DELAY = 100_000
NODES = 1_000
CASES = 1_000
"""Combinations of scenario settings and horizons. Each is built on its own."""
ALGORITHMS = 100
CURVE_POINTS = 100_000
REGRET_VALUES = 200_000_000
"""Horizon times variables, for which the dynamic benchmark is held in memory."""
