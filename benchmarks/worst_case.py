"""How close the worst-case search comes to each bound at T = 1024, and how long it takes."""

import time

import jax

from dtcoco_jax.analysis.worst_case import MEASURES, worst_case

HORIZON, DELAYS = 1024, (1, 4, 16)
LEAST_STATIC_RATIO, MOST_SECONDS = 0.75, 60.0


def measure() -> list[dict]:
    """Rows whose ratio should reach their target, where they have one."""
    rows = []
    for name in MEASURES:
        for delay in DELAYS:
            jax.clear_caches()
            start = time.perf_counter()
            case = worst_case(name, HORIZON, delay)
            seconds = time.perf_counter() - start
            work, promised = f"Worst {name.replace('_', ' ')}, τ = {delay}", name == "static_regret"
            rows.append(
                {
                    "work": f"{work}, against its bound",
                    "product": case.value,
                    "peer": case.bound,
                    "unit": "sum over slots",
                    "ratio": case.ratio,
                    "target": LEAST_STATIC_RATIO if promised else None,
                }
            )
            rows.append(
                {
                    "work": f"{work}, with compilation, against a minute",
                    "product": seconds,
                    "peer": MOST_SECONDS,
                    "unit": "s",
                    "ratio": MOST_SECONDS / seconds,
                    "target": 1.0 if promised else None,
                }
            )
    return rows


if __name__ == "__main__":
    for row in measure():
        print(
            "{work}: {product:.5g} and {peer:.5g} ({unit}), ratio {ratio:.3f}".format(**row),
            f"(target {row['target']})" if row["target"] else "",
        )
