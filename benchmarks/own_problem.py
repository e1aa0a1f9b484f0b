"""A user's own problem beside code written by hand, and what its checks cost.

Each row's contenders run in new processes, and take turns.
"""

import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from timing import ROOT, row, timed

import dtcoco_jax as dtc
from dtcoco_jax.engine import surveys

ROUNDS = int(os.environ.get("ROUNDS", "3"))


def printed(script, *arguments):
    """Seconds of a new process, and the numbers that it prints."""
    command = [sys.executable, ROOT / "benchmarks" / script, *map(str, arguments)]
    seconds, text = timed(lambda: subprocess.check_output(command, text=True))
    return seconds, *map(float, text.split())


def medians(script, *contenders):
    return np.median([[printed(script, *each) for each in contenders] for _ in range(ROUNDS)], 0)


def against_hand(*study):
    """For us and for the peer: the seconds up to the first result, and those of a second call."""
    ours, hand = medians("small_study.py", ("library", *study), ("hand", *study))
    np.testing.assert_allclose(ours[2], hand[2], rtol=1e-5)
    return [(whole - again, again) for whole, again, _ in (ours, hand)]


def weights(key, horizon):
    features, labels = jax.random.normal(key, (2, horizon, 100))
    return dtc.Problem(
        loss=lambda x, slot: jax.nn.softplus(-slot["label"] * (slot["features"] @ x)),
        constraint=lambda x, slot: jnp.sum(x)[None] - 1,
        lower=-1,
        upper=np.ones(100),
        slots={"features": features / 10, "label": jnp.sign(labels[:, 0])},
        affine=True,
    )


def long_delay(verify):
    spec = {"horizon": 20_000, "delay": 5000, "seeds": 2, "regret": False, "verify": verify}
    spec["scenario"] = {"name": weights}
    spec["algorithm"] = {"dtc_oco": {"alpha": {"log": [100, 1000], "count": 16}, "eta": 100}}
    seconds, results = timed(lambda: dtc.sweep(spec))
    assert ("every slot" in results.attrs.get("verified", "")) == verify
    return seconds, results["dtc_oco"]["mean_cost"].mean().item()


def curved_beta():
    """The CPU seconds that go into finding β, or into deciding that it is not needed."""
    spent = []

    def counted(function):
        def call(*arguments):
            start = time.process_time()
            found = function(*arguments)
            spent.append(time.process_time() - start)
            return found

        return call

    for name in ("lipschitz", "lipschitz_work", "lipschitz_rests_on"):
        setattr(surveys, name, counted(getattr(surveys, name)))
    spec = {"horizon": 1000, "seeds": 40, "regret": False}
    spec["scenario"] = {"name": f"{ROOT / 'sweeps/energy_budget.py'}:make"}
    spec["algorithm"] = {"dtc_oco": {"alpha": 30, "eta": 30, "gamma": 1}}
    beta = dtc.sweep(spec)["dtc_oco"]["beta"].values
    np.testing.assert_allclose(beta, 2 * np.linalg.norm(np.linspace(0.5, 2, 8)), rtol=2e-3)
    return (sum(spent),)


def measure():
    ours, hand = against_hand("many")
    work = "4,096 seeds × 2 step sizes, against jit(vmap(scan))"
    yield row(f"{work}: a new process", ours[0], "s", hand[0], target="≤ 1.25")
    yield row(f"{work}: the call again", ours[1], "s", hand[1], target="≤ 0.6")
    ours, hand = against_hand("few")
    work = "8 seeds × 64 step sizes, against jit(vmap(scan))"
    yield row(f"{work}: a new process", ours[0], "s", hand[0], target="≤ 1.75")
    yield row(f"{work}: again, against its first time", ours[1], "s", hand[0], target="≤ 0.2")
    checked, unchecked = medians("own_problem.py", ["checked"], ["unchecked"])
    assert checked[2] == unchecked[2]
    work = "100 weights and a delay of 5,000: the self-check, against none"
    yield row(work, checked[1], "s", unchecked[1], target="≤ 2")
    _, seconds = printed("own_problem.py", "beta")
    yield row("40 seeds with a curved constraint: CPU time on β", seconds, "s", target="≤ 1")


if __name__ == "__main__":
    print(*(curved_beta() if sys.argv[1] == "beta" else long_delay(sys.argv[1] == "checked")))
