"""A user's scenario gives the right numbers, or is refused with the cause."""

import importlib
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import dtcoco_jax as dtc

FAULTS = Path(__file__).parents[1] / "faults"
HEADER = "import jax, jax.numpy as jnp, numpy as np, dtcoco_jax as dtc\n"
STEPS = {"algorithm": {"dtc_oco": {"alpha": 2.0, "eta": 3.0}}}


def spec_for(name, folder=FAULTS, settings=None, **keys):
    scenario = {"name": f"{folder}/scenarios.py:{name}", **(settings or {})}
    return {"horizon": 60, "delay": 2, "regret": False, "scenario": scenario} | STEPS | keys


def written(folder, body, **keys):
    (folder / "scenarios.py").write_text(HEADER + body)
    return spec_for("make", folder, **keys)


def weighted(weight, imports=""):
    return f"""{imports}
def make(key, horizon):
    return dtc.Problem(lambda x, s: {weight} * jnp.sum((x - s) ** 2), lambda x, s: x - 2, -1.0,
                       np.ones(1), np.ones(horizon), affine=True, constants=dict(beta=1))
"""


def first_cost(spec, out=None):
    """The decision starts at 0, so this is the weight."""
    return dtc.sweep(spec | {"curve_points": 60}, out)["dtc_oco"]["cost_curve"].values.flat[0]


def assert_replays(spec, **where):
    swept = dtc.sweep(spec | {"verify": False})["dtc_oco"].sel(where)
    plain = dtc.replay(spec, "dtc_oco", **where)
    assert float(swept["mean_cost"]) == pytest.approx(float(plain.losses.mean()), rel=1e-5)
    return swept


@pytest.mark.slow
def test_constants_inside_a_jitted_loss_are_not_shared():
    spec = spec_for("jitted_loss", settings={"shift": [0, 2]}, regret=True)
    swept = assert_replays(spec, seed=0, shift=2)
    data = np.random.default_rng(0).normal(size=(65, 4)) + 2
    slots = np.asarray(jax.random.uniform(jax.random.key(0), (60,)), float)

    def least(slot):
        box = [(-1, 0.2)] + [(-1, 1)] * 3
        found = minimize(
            lambda x: np.logaddexp(0, data @ x - slot).mean(), np.zeros(4), bounds=box, tol=1e-14
        )
        return found.fun

    best = np.mean([least(slot) for slot in slots])
    assert float(swept["dynamic_benchmark_cost"]) == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
def test_each_seed_and_setting_plays_its_own_host_data():
    spec = spec_for("host_data", settings={"level": [0, 5]}, seeds=2)
    costs = dtc.sweep(spec | {"verify": False})["dtc_oco"]["mean_cost"]
    assert len(set(costs.values.ravel())) == 4
    plain = dtc.replay(spec, "dtc_oco", seed=1, level=5)
    assert float(costs.sel(seed=1, level=5)) == pytest.approx(float(plain.losses.mean()), rel=1e-5)


CUSTOM_SLOPE = """
def make(key, horizon, slope=1.0):
    steep = np.full(300, slope, "f4") + {drawn}
    @jax.custom_jvp
    def loss(x): return jnp.sum(x**2)
    loss.defjvp(lambda x, dx: (loss(*x), 2 * jnp.mean(steep) * jnp.sum(x[0] * dx[0])))
    return dtc.Problem(lambda x, s: loss(x - s), lambda x, s: x - 2, -1.0, np.ones(2),
                       np.ones((horizon, 2)) / 2, affine=True)
"""


@pytest.mark.parametrize("drawn", ["0", "jax.random.uniform(key)"])
@pytest.mark.slow
def test_data_that_only_a_custom_derivative_holds_is_not_shared(drawn, tmp_path):
    body = CUSTOM_SLOPE.format(drawn=drawn)
    assert_replays(
        written(tmp_path, body, settings={"slope": [1, 0.1]}, seeds=2), seed=1, slope=0.1
    )


@pytest.mark.slow
def test_a_custom_vjp_sweeps_and_names_what_it_cannot_do():
    assert_replays(spec_for("custom_derivative", seeds=8), seed=7)
    for key in ("regret", "gradients"):
        with pytest.raises(dtc.InputError, match=f"custom_jvp, or set {key} = false"):
            dtc.sweep(spec_for("custom_derivative", **{key: True}))


def test_large_counts_keep_their_value():
    assert first_cost(spec_for("large_counts")) == pytest.approx(2 * 0.3**2)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("numpy_draw_in_slots", "frozen into every slot"),
        ("too_few_rows", "In slot 21, slots reads past the end"),
        ("comparison_as_constraint", "constraint returns bool values"),
    ],
)
def test_a_scenario_that_jax_would_misread_is_refused(name, message):
    with pytest.raises(dtc.InputError, match=message):
        dtc.sweep(spec_for(name))


def problem_with(loss=lambda x, s: x.sum() * s, slots=None):
    slots = np.arange(30) if slots is None else slots
    return dtc.Problem(loss, lambda x, s: x, -1.0, np.ones(2), slots, horizon=30)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"loss": lambda x, s: x[2]}, "loss reads past the end"),
        ({"loss": lambda x, s: x[np.array([0, 5])].sum()}, "loss reads past the end"),
        (
            {"loss": lambda x, s: jax.lax.fori_loop(0, 3, lambda i, a: a + x[i], 0.0)},
            "past the end",
        ),
        ({"loss": lambda x, s: x[0] * (s * 10_000) ** 2}, "slot 6, loss overflows"),
        ({"slots": lambda t: jnp.asarray(np.full(30, 3_000_000_000))[t]}, "3,000,000,000"),
        ({"loss": lambda x, s: x[0] * np.random.default_rng().random()}, "loss gives other"),
    ],
)
def test_plain_simulate_never_meets_such_a_problem(parts, message):
    with pytest.raises(dtc.InputError, match=message):
        problem_with(**parts)


def test_an_index_that_is_masked_or_clipped_on_purpose_is_allowed():
    table = jnp.arange(1.0, 21)
    masked = problem_with(slots=lambda t: jnp.where(t < 20, table[t], 0))
    clipped = problem_with(slots=lambda t: table[jnp.minimum(t, 19)])
    assert (masked.slot(25), clipped.slot(25)) == (0, 20)


def test_integers_that_the_scenario_itself_cut_short_are_refused(tmp_path):
    body = weighted("1").replace("np.ones(horizon)", "jnp.asarray(np.full(horizon, 3 * 10**9))")
    with pytest.raises(dtc.InputError, match="wraps around"):
        dtc.sweep(written(tmp_path, body))


@pytest.mark.slow
def test_a_number_from_a_file_is_part_of_a_folders_identity(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spec = spec_for("weight_from_a_file")
    Path("weight.txt").write_text("1")
    assert first_cost(spec, "out") == first_cost(spec, "out") == pytest.approx(1.28)
    Path("weight.txt").write_text("1.0001")
    with pytest.raises(dtc.InputError, match="what the scenario computes has changed"):
        first_cost(spec, "out")


def test_a_later_seeds_file_is_part_of_it_too(tmp_path):
    body = weighted("weight").replace(
        "    return",
        "    weight = np.load(__file__ + '.npy')[int(jax.random.key_data(key)[1])]\n    return",
    )
    spec = written(tmp_path, body, seeds=2)
    np.save(tmp_path / "scenarios.py.npy", [1.0, 2.0])
    dtc.sweep(spec, tmp_path / "out")
    np.save(tmp_path / "scenarios.py.npy", [1.0, 3.0])
    with pytest.raises(dtc.InputError, match="has changed"):
        dtc.sweep(spec, tmp_path / "out")


@pytest.mark.slow
def test_a_package_beside_the_file_imports_and_its_changes_are_noticed(tmp_path):
    (tmp_path / "kit").mkdir()
    (tmp_path / "kit" / "__init__.py").write_text("from .numbers import weight")
    (tmp_path / "kit" / "numbers.py").write_text("weight = 2.0")
    (tmp_path / "mine.py").write_text(
        "import kit, dtcoco_jax as dtc\nclass Mine(dtc.DTCOCO):\n"
        "    def remember(self, state, slope): return super().remember(state, kit.weight * slope)"
    )
    scenario = written(tmp_path, weighted("kit.weight", "import kit"))
    algorithm = {"horizon": 9, "regret": False, "scenario": {"name": "linear"}}
    algorithm["algorithm"] = {"dtc_oco": {"name": f"{tmp_path}/mine.py:Mine"}}
    assert first_cost(scenario, tmp_path / "scenario") == 2
    dtc.sweep(algorithm, tmp_path / "algorithm")
    (tmp_path / "kit" / "numbers.py").write_text("weight = 3.0")
    with pytest.raises(dtc.InputError, match="what the scenario computes has changed"):
        first_cost(scenario, tmp_path / "scenario")
    with pytest.raises(dtc.InputError, match=r"what algorithm\.dtc_oco computes has changed"):
        dtc.sweep(algorithm, tmp_path / "algorithm")
    assert "kit" not in sys.modules


def test_a_folder_of_version_0_1_is_accepted_unless_its_numbers_are_stale(tmp_path, monkeypatch):
    shutil.copytree(
        Path(__file__).parents[1] / "format_1" / "own_code", tmp_path, dirs_exist_ok=True
    )
    monkeypatch.chdir(tmp_path)
    assert dtc.sweep("spec.toml", "out").identical(dtc.load("out"))
    Path("weight.txt").write_text("3")
    with pytest.raises(dtc.InputError, match="what the code computes has changed"):
        dtc.sweep("spec.toml", "out")


@pytest.mark.slow
def test_a_module_that_the_user_changed_is_used_as_it_stands(tmp_path, monkeypatch):
    (tmp_path / "my_config.py").write_text("weight = 1")
    spec = written(tmp_path, weighted("my_config.weight", "import my_config"))
    assert first_cost(spec) == 1
    monkeypatch.syspath_prepend(tmp_path)
    config = importlib.import_module("my_config")
    try:
        config.weight = 3
        assert first_cost(spec) == 3
        assert sys.modules["my_config"] is config and config.weight == 3
    finally:
        del sys.modules["my_config"]


@pytest.mark.slow
def test_replay_needs_a_value_for_each_dimension():
    spec = {"horizon": 20, "seeds": 2, "delay": [1, 3], "scenario": {"J": 2, "K": 2}} | STEPS
    problem = dtc.scenarios.network(jax.random.key(1), 20, J=2, K=2)
    np.testing.assert_array_equal(
        dtc.replay(spec, "dtc_oco", seed=1, delay=3).decisions,
        dtc.simulate(problem, dtc.DTCOCO(2.0, 3.0), 3).decisions,
    )
    for where, message in (
        ({"seed": 1}, "Give delay="),
        ({"seed": 1, "delay": 2}, "no run with delay = 2"),
        ({"seed": 1, "dealy": 3}, "Did you mean 'delay'"),
    ):
        with pytest.raises(dtc.InputError, match=message):
            dtc.replay(spec, "dtc_oco", **where)
