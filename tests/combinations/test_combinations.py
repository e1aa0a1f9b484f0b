"""Every pair of features: `simulate`, the fused loop and `vmap` against one plain float64 loop."""

import itertools

import jax
import numpy as np
import pytest
import reference_loops
from untidy_cases import (
    FEATURES,
    HORIZON,
    Case,
    algorithm_of,
    covering_cases,
    pairs_of,
    plain_run,
    scenario,
    spec_of,
)

import dtcoco_jax as dtc
from dtcoco_jax.engine.feedback import Feedback
from dtcoco_jax.spec import DelayModel

CASES = covering_cases()
QUICK = Case("box", "none", "fixed", 0, "dtc_oco", state=False, tree=False, curved=False)
SERIES = ("decisions", "losses", "constraints", "queues")
SEED = 1


def delays_of(case):
    if case.channel == "fixed":
        return 3
    return Feedback(DelayModel("geometric"), None).delays(SEED, 3, 0.1, HORIZON)


def simulated(case, **changes):
    key = jax.random.key(SEED)
    use = "each" if case.channel == "each" else "newest"
    problem = scenario(case)(key, HORIZON)
    return dtc.simulate(problem, algorithm_of(case, **changes), delays_of(case), use=use, key=key)


def assert_close(found, expected, name):
    np.testing.assert_allclose(found, expected, 1e-9, 1e-9, err_msg=name)


def test_the_cases_cover_every_pair_that_can_be_written():
    values = [[(name, value) for value in each] for name, each in FEATURES.items()]
    wanted = {pair for two in itertools.combinations(values, 2) for pair in itertools.product(*two)}
    covered = set().union(*map(pairs_of, CASES))
    assert wanted - covered == {
        (("domain", "simplex"), ("tree", True)),
        (("state", False), ("memory", True)),
    }


@pytest.mark.parametrize(
    "case", [QUICK, *(pytest.param(case, marks=pytest.mark.slow) for case in CASES)], ids=str
)
def test_every_path_equals_the_plain_loop_or_refuses(case, float64):
    if case.refusals:
        for attempt in (lambda: simulated(case), lambda: dtc.sweep(spec_of(case))):
            with pytest.raises(dtc.InputError, match=case.refusals[0]):
                attempt()
        return
    plain = plain_run(case, SEED, delays_of(case))
    assert np.ptp(plain.decisions, axis=0).max() > 0.01 and np.max(plain.queues) > 0
    run = simulated(case)
    assert run.status == 0
    for name in SERIES:
        assert_close(getattr(run, name), getattr(plain, name), f"simulate's {name}")

    expected = reference_loops.measures(np.array(plain.losses), np.array(plain.constraints))
    excess = np.maximum(plain.at_points, 0)
    expected["hard_violation"] = excess.mean(axis=1).sum()
    expected["squared_violation"] = (excess**2).mean(axis=1).sum()
    expected |= {f"mean_{k}": np.mean([m[k] for m in plain.measures]) for k in plain.measures[0]}
    expected |= {name: getattr(plain, name) for name in SERIES}
    for backend in ("fused", "vmap"):
        results = dtc.sweep(spec_of(case) | {"backend": backend})["mine"]
        last = results.to_dataset().isel(seed=-1, delay=-1, alpha=-1)
        assert last["status"] == 0
        for name, value in expected.items():
            assert_close(last[name], value, f"{backend}'s {name}")


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        Case("box", "none", "each", 2, "dtc_oco", state=True, tree=True, curved=False),
        Case("ball", "ahead", "fixed", 0, "dtc_oco", False, False, curved=False, agents=True),
        Case("polytope", "scheduled", "newest", 1, "restless", state=True, tree=False, curved=True),
        Case("box", "ahead", "fixed", 0, "dtc_oco", True, False, curved=False, memory=True),
    ],
    ids=str,
)
def test_derivatives_equal_differences_of_the_plain_loop(case, float64):
    def plain_cost(alpha):
        return np.mean(plain_run(case, SEED, delays_of(case), alpha=alpha).losses)

    alpha = algorithm_of(case).step_size_values()["alpha"]
    expected = (plain_cost(alpha + 1e-4) - plain_cost(alpha - 1e-4)) / 2e-4
    for mode in (jax.grad, jax.jacfwd):
        slope = mode(lambda alpha: simulated(case, alpha=alpha).losses.mean())(alpha)
        assert slope == pytest.approx(expected, rel=1e-5)
    stored = dtc.sweep(spec_of(case) | {"gradients": True})["mine"]["d_mean_cost_d_alpha"]
    assert stored.values.flat[-1] == pytest.approx(expected, rel=1e-5)
