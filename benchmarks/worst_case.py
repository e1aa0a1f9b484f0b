"""How close the worst-case search comes to each bound at T = 1024, and how long it takes."""

import jax
from timing import row, timed

import dtcoco_jax as dtc


def search(name, delay):
    jax.clear_caches()
    seconds, case = timed(lambda: dtc.worst_case(name, 1024, delay))
    work = f"Worst {name.replace('_', ' ')}, τ = {delay}"
    least, most = ("≥ 0.75", "≤ 60") if name == "static_regret" else ("", "")
    return [
        row(f"{work}, against its bound", case.value, "", case.bound, target=least),
        row(f"{work}, with compilation", seconds, "s", target=most),
    ]


def measure():
    names = ("static_regret", "dynamic_regret", "violation")
    return [each for name in names for delay in (1, 4, 16) for each in search(name, delay)]
