import jax
import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.spec.parsing import read_spec
from dtcoco_jax.spec.user_code import run_user_code

SCENARIO = """
import jax, jax.numpy as jnp, numpy as np
import dtcoco_jax as dtc

def make(key, horizon, scale=1.0):
    {draw}
    return dtc.Problem(
        lambda x, slot: jnp.sum((x - scale * {target}) ** 2),
        lambda x, slot: jnp.stack([weight * jnp.sum(x**2) - 0.3]),
        -1.0, {upper}, slots,
    )
"""
JAX_DRAW = "slots, weight = jax.random.normal(key, (horizon, 2)), 1 + jax.random.uniform(key)"
NUMPY_DRAW = "slots = np.random.default_rng({}).random((horizon, 2)); weight = float(slots[0, 0])"


def scenario(folder, draw=JAX_DRAW, target="slot", upper="np.ones(2)", **settings):
    (folder / "mine.py").write_text(SCENARIO.format(draw=draw, target=target, upper=upper))
    return {
        "horizon": 30,
        "regret": False,
        "scenario": {"name": f"{folder}/mine.py:make", **settings},
    }


@pytest.mark.parametrize(
    ("seeds", "parts"),
    [
        (9, {}),
        (2, {"draw": NUMPY_DRAW.format("np.array(jax.random.key_data(key))")}),
        (
            9,
            {
                "draw": "slots, weight = jax.random.split(key, horizon), 1",
                "target": "jax.random.normal(slot)",
            },
        ),
    ],
    ids=["jax", "numpy", "keys as slots"],
)
@pytest.mark.slow
def test_each_seed_gets_its_own_problem(seeds, parts, tmp_path):
    spec = scenario(tmp_path, **parts, scale=[2.0]) | {"seeds": seeds, "delay": 2}
    results = dtc.sweep(spec)["dtc_oco"].sel(scale=2.0, seed=seeds - 1)
    problem = run_user_code(read_spec(spec).scenario.code)(jax.random.key(seeds - 1), 30, 2.0)
    run = dtc.simulate(problem, dtc.DTCOCO(30**0.5, float(results["beta"]) ** 2), 2)
    assert float(results["mean_cost"]) == pytest.approx(float(run.losses.mean()), rel=1e-5)
    assert results["beta"].attrs["source"] == "estimated"


@pytest.mark.slow
def test_benchmarks_meet_the_input_that_a_float32_run_met(tmp_path):
    spec = scenario(tmp_path, draw="slots, weight = jax.random.normal(key, (horizon, 2)), 1")
    results = dtc.sweep(spec | {"regret": True})["dtc_oco"]
    distance = np.linalg.norm(jax.random.normal(jax.random.key(0), (30, 2)), axis=1)
    expected = np.mean(np.maximum(distance - 0.3**0.5, 0) ** 2)
    assert results["dynamic_benchmark_cost"].item() == pytest.approx(expected, rel=1e-6)
    assert "beta" in results["dynamic_regret_bound"].attrs["estimated"]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"draw": NUMPY_DRAW.format("")}, "two different problems"),
        ({"draw": "1 / 0"}, "mine.py, line 6: ZeroDivisionError"),
        ({"draw": "return 3"}, "must return a Problem"),
        ({"draw": "slots, weight = np.ones(7), 1"}, "7 slots for horizon = 30"),
        ({"draw": "def"}, "line 6"),
        ({"scal": 2}, "Did you mean 'scale'"),
        ({"upper": "jnp.ones(2) - 9 * (jax.random.key_data(key)[1] == 2)"}, "reversed"),
    ],
)
def test_faults_in_a_scenario_stop_the_sweep_before_it_writes(parts, message, tmp_path):
    with pytest.raises(dtc.InputError, match=message):
        dtc.sweep(scenario(tmp_path, **parts) | {"seeds": 3}, tmp_path / "out")
    assert not (tmp_path / "out").exists()


ALGORITHM = """
from typing import Any, NamedTuple
import jax.numpy as jnp
import dtcoco_jax as dtc
from my_constants import HALF

class State(NamedTuple):
    decision: Any
    queue: Any

class Hold(dtc.Algorithm):
    level: float
    share: float = HALF
    def init(self, problem):
        return State(problem.start, jnp.zeros(problem.constraint_count))
    def step(self, problem, state, slot, memo):
        return state._replace(decision=jnp.full_like(state.decision, self.level * self.share)), True
"""


@pytest.mark.slow
def test_an_algorithm_from_a_file_joins_a_sweep(tmp_path):
    (tmp_path / "hold.py").write_text(ALGORITHM)
    (tmp_path / "my_constants.py").write_text("HALF = 0.5")
    table = {"name": f"{tmp_path}/hold.py:Hold"}
    spec = {"horizon": 5, "delay": 2, "regret": False, "trajectories": True}
    results = dtc.sweep(spec | {"algorithm": {"mine": table | {"level": [2, 6]}}})
    decisions = results["mine"]["decisions"].sel(seed=0, variable=0)
    assert decisions.values.tolist() == [[0, 0, 1, 1, 1], [0, 0, 3, 3, 3]]
    with pytest.raises(dtc.InputError, match="level has no default"):
        dtc.sweep(spec | {"algorithm": {"mine": table}})
    with pytest.raises(dtc.InputError, match="Did you mean 'level'"):
        dtc.sweep(spec | {"algorithm": {"mine": table | {"levle": 1}}})
