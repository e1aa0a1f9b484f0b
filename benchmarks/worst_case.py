"""How tight the bounds are: the search against each bound, each term, and the exact values."""

from timing import row, timed

import dtcoco_jax as dtc

# For each term, settings under which it can lead its bound.
TERMS = [
    ("static_regret", "gradient", 256, 4, {"alpha": 4}),
    ("static_regret", "radius", 256, 4, {}),
    ("static_regret", "variation", 256, 1, {}),
    ("static_regret", "constraint_size", 256, 1, {}),
    ("static_regret", "warm_up", 64, 48, {}),
    ("dynamic_regret", "gradient", 256, 4, {"alpha": 4}),
    ("dynamic_regret", "radius", 256, 4, {}),
    ("dynamic_regret", "variation", 256, 1, {}),
    ("dynamic_regret", "constraint_size", 256, 1, {}),
    ("dynamic_regret", "warm_up", 64, 48, {}),
    ("dynamic_regret", "path", 256, 1, {}),
    ("violation", "slater", 256, 1, {}),
    ("violation", "drift", 256, 1, {}),
    ("violation", "wait", 256, 32, {}),
    ("violation", "queue_offset", 256, 1, {}),
]
EXACT = [(1, 2, 0), (4, 1, 0), (4, 1, 1), (4, 0.5, 2), (4, 0, 4)]


def measure():
    for name in ("static_regret", "dynamic_regret", "violation"):
        seconds, case = timed(lambda name=name: dtc.worst_case(name, 1024, 4))
        yield row(f"Worst {name}, τ = 4, in {seconds:.0f} s", case.value, "", case.bound)
    for name, term, horizon, delay, sizes in TERMS:
        case = dtc.worst_case(name, horizon, delay, term=term, **sizes)
        share = case.terms[term] / case.bound
        yield row(f"{name}, {share:.0%} {term}", case.value, "", case.bound)
    for delay, alpha, eta in EXACT:
        exact = dtc.exact_worst_case(16, delay, alpha, eta).value
        case = dtc.worst_case("static_regret", 16, delay, alpha=alpha, eta=eta, dimension=8)
        work = f"Search against exact, τ = {delay}, α = {alpha}, η = {eta}"
        yield row(work, case.value, "", exact, target="0.7 to 1")
