"""Run the benchmarks on the device that JAX finds, and print one Markdown table.

python benchmarks/run.py [NAME ...]
"""

import argparse
from importlib import import_module

import jax

from dtcoco_jax.engine.hardware import local_hardware

NAMES = (
    "throughput",
    "compiled_peers",
    "own_problem",
    "reproduction",
    "curved",
    "polytope",
    "ordinary_code",
    "hindsight",
    "own_regret",
    "states",
    "scaling",
    "latency",
    "waiting",
    "memory",
    "worst_case",
    "search",
    "learning",
    "rivals",
    "recorded_delays",
    "forecasts",
    "agents",
    "gpu_counts",
)


def cell(value):
    if isinstance(value, str) or value is None:
        return value or ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown: {', '.join(unknown)}")
    print(f"{local_hardware().description}; jax {jax.__version__}\n")
    columns = ("work", "product", "peer", "unit", "ratio", "target")
    print("| " + " | ".join(map(str.capitalize, columns)) + " |\n" + "|---" * len(columns) + "|")
    for name in names:
        for row in import_module(name).measure():
            print("| " + " | ".join(cell(row[column]) for column in columns) + " |", flush=True)


if __name__ == "__main__":
    main()
