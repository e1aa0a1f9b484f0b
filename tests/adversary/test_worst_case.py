import functools
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

from dtcoco_jax import InputError, simulate
from dtcoco_jax.adversary.cases import worst_case
from dtcoco_jax.adversary.file import load_worst_case, save_worst_case

HORIZON, DELAY, STEPS = 96, 2, 150
STEP_SIZES = {
    "static_regret": {},
    "dynamic_regret": {"alpha": 3.0, "eta": 0.01, "gamma": 2.0},
    "violation": {},
}


@functools.cache
def found(measure):
    return worst_case(measure, HORIZON, DELAY, starts=8, steps=STEPS, **STEP_SIZES[measure])


def by_hand(case):
    """The measure and the bound, from the paper's formulas in float64."""
    price, offset, slope = (
        case.problem.slots[name].astype(float) for name in ("price", "offset", "slope")
    )
    alpha, eta, gamma = case.algorithm.alpha, case.algorithm.eta, case.algorithm.gamma
    x, queue, excess = np.zeros(HORIZON), 0.0, 0.0
    for t in range(DELAY, HORIZON):
        s = t - DELAY
        push = price[s] + gamma * slope[s] * (queue + excess)
        x[t] = np.clip((alpha * x[s] + eta * x[t - 1] - push / 2) / (alpha + eta), 0, 1)
        excess = gamma * (offset[s] + slope[s] * x[t])
        queue = max(-excess, queue + excess)

    ends = np.stack([offset, offset + slope])
    D, G, epsilon = np.abs(price).max(), np.abs(ends).max(), -ends.min(axis=0).max()
    changes = np.abs(np.diff(ends, prepend=0)).max(axis=0)
    assert epsilon > 0 and eta >= (gamma * np.abs(slope).max()) ** 2
    if case.measure == "violation":
        slater = (2 * gamma**2 * G**2 + D + alpha + eta) / (epsilon * gamma**2)
        return np.sum(offset + slope * x), 2 * G + slater + DELAY * (changes[1:].sum() + G)
    assert (offset < 0).all()
    edge = np.array([-d / a if a + d > 0 else 1 for a, d in zip(slope, offset, strict=True)])
    static = np.full(HORIZON, edge.min() * (price.sum() < 0))
    best = static if case.measure == "static_regret" else edge * (price < 0)
    bound = D**2 * HORIZON / (4 * alpha) + gamma**2 * (G**2 / 2 + np.sum(changes**2)) + D * DELAY
    return price @ (x - best), bound + (alpha * DELAY + eta) * (1 + 2 * np.abs(np.diff(best)).sum())


@pytest.mark.parametrize(
    ("measure", "least"), [("static_regret", 0.9), ("dynamic_regret", 0.9), ("violation", 0.5)]
)
@pytest.mark.slow
def test_the_case_is_near_its_bound_by_an_independent_count(measure, least):
    case = found(measure)
    assert (case.value, case.bound) == pytest.approx(by_hand(case), rel=1e-5)
    assert least < case.ratio <= 1
    assert case.history[0] < case.history[-1] == pytest.approx(case.ratio, rel=1e-4)
    assert len(case.history) == STEPS and (np.diff(case.history) >= 0).all()


@pytest.mark.slow
def test_step_sizes_are_those_given_or_the_known_delay_rules():
    ruled, given = found("violation"), found("dynamic_regret").algorithm
    assert (given.alpha, given.eta, given.gamma) == (3.0, 0.01, 2.0)
    beta = float(np.abs(ruled.problem.slots["slope"]).max())
    assert (ruled.algorithm.alpha, ruled.algorithm.eta, ruled.algorithm.gamma) == pytest.approx(
        ((HORIZON / DELAY) ** 0.5, beta**2, 1)
    )


@pytest.mark.slow
def test_a_seed_repeats_its_search_and_progress_is_reported():
    calls = []
    again = worst_case(
        "violation", HORIZON, DELAY, starts=8, steps=STEPS, progress=lambda *a: calls.append(a)
    )
    assert again.value == found("violation").value
    assert calls == [(done, STEPS) for done in range(1, STEPS + 1)]


@pytest.mark.slow
def test_a_saved_case_replays_to_the_same_value(tmp_path):
    save_worst_case(case := found("violation"), saved := tmp_path / "new" / "case.nc")
    loaded = load_worst_case(saved)
    run = simulate(loaded.problem, loaded.algorithm, loaded.delay)
    assert np.asarray(run.constraints, float).sum() == loaded.value == case.value
    for name in ("measure", "delay", "algorithm", "terms", "constants", "ratio"):
        assert getattr(loaded, name) == getattr(case, name)
    np.testing.assert_array_equal(loaded.history, case.history)


def test_other_files_are_refused(tmp_path):
    case = load_worst_case(Path(__file__).parents[1] / "format_1/worst_case/violation.nc")
    save_worst_case(case, saved := tmp_path / "case.nc")
    assert load_worst_case(saved).value == case.value
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match=r"version 2.*Upgrade"):
        load_worst_case(saved)
    xr.Dataset({"x": 1}).to_netcdf(saved, engine="h5netcdf")
    with pytest.raises(InputError, match="something else"):
        load_worst_case(saved)
    saved.write_text("not netCDF")
    with pytest.raises(InputError, match="Cannot load"):
        load_worst_case(saved)
    with pytest.raises(InputError, match="no file"):
        load_worst_case(saved.parent)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measure": "static"}, "Did you mean 'static_regret'"),
        ({"delay": 8}, "below the horizon"),
        ({"horizon": 8.5}, "horizon must be a whole number"),
        ({"starts": 0}, "starts must be"),
        ({"alpha": 0}, "alpha must be from"),
        ({"horizon": 10**6}, "Lower one of them"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        worst_case(**{"measure": "violation", "horizon": 8, "delay": 1} | changes)
