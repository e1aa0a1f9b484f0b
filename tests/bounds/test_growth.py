import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from dtcoco_jax.bounds.growth import COLUMNS, growth_exponents

HORIZONS, DELAYS = [100, 400, 1600, 6400], [1, 3, 9]


def power_laws(seeds=3, rates=(0.3, 0.2, 0.4), **attrs):
    group = xr.Dataset(coords={"horizon": HORIZONS, "seed": range(seeds), "delay": DELAYS})
    horizon, delay, scale = group.horizon, group.delay, 1.0 + group.seed
    group["dynamic_regret"] = horizon**0.7 * scale * delay**0.5
    group["static_regret"] = horizon**0.4 * scale * delay**0.25
    padded = xr.DataArray([-5.0, 1.0, np.nan], dims="constraint")
    group["violation"] = horizon**0.1 * scale * delay * padded
    for name, rate in zip(("path_length", "delta_g", "delta_g_tilde"), rates, strict=True):
        group[name] = horizon**rate * scale * (rate > 0)
    usual = {"algorithm": "dtc_oco", "step_sizes": "alpha eta gamma", "rule": "known-delay"}
    return group.assign_attrs(usual | {"delta": 0.0} | attrs)


def table(group, spec=""):
    tree = xr.DataTree.from_dict({"mine": group})
    tree.attrs["spec"] = spec
    return growth_exponents(tree)


def along(rows, axis):
    return rows[rows.axis == axis].drop_duplicates("measure").set_index("measure")


def test_exact_power_laws_are_recovered():
    rows = table(power_laws())
    assert tuple(rows.columns) == COLUMNS
    assert len(rows) == 3 * (len(HORIZONS) + len(DELAYS))
    assert set(rows[rows.axis == "horizon"]["where"]) == {f"delay = {d}" for d in DELAYS}
    for axis, expected in {"horizon": [0.7, 0.4, 0.1], "delay": [0.5, 0.25, 1]}.items():
        for column in ("exponent", "low", "high"):
            np.testing.assert_allclose(along(rows, axis)[column], expected)


@pytest.mark.parametrize(
    ("rule", "delta", "rates", "in_horizon", "in_delay"),
    [
        ("known-delay", 0.0, (0.3, 0.2, 0.4), [0.8, 0.5, 0.5], [0.5, 0.5, 1]),  # Corollary 9
        ("known-delay", 0.0, (0.1, 0.7, 0.8), [0.7, 0.7, 0.8], [0.5, 0.5, 1]),
        # Corollary 8, with the static regret that Theorem 5 supports.
        ("known-delay", 0.3, (0.3, 0.2, 0.2), [0.65, 0.65, 0.35], [0.5, 0.5, 1]),
        ("unknown-delay", 0.0, (0.3, 0.2, 0.4), [0.8, 0.5, 0.5], [1, 1, 1]),  # Remark 1
        ("fixed-constraints", 0.4, (0.4, 0, 0), [0.7, 0.7, 0], [0.5, 0.5, 1]),  # Corollary 10
    ],
)
def test_predictions_follow_the_corollaries(rule, delta, rates, in_horizon, in_delay):
    rows = table(power_laws(rates=rates, rule=rule, delta=delta))
    np.testing.assert_allclose(along(rows, "horizon").predicted, in_horizon, atol=1e-12)
    np.testing.assert_allclose(along(rows, "delay").predicted, in_delay)


def test_intervals_cover_the_true_exponent_95_times_in_100():
    random = np.random.default_rng(0)
    group = power_laws(seeds=12).isel(delay=0).expand_dims(trial=range(600))
    dims = ("trial", "horizon", "seed")
    walk = xr.DataArray(random.normal(0, 0.1, (600, 4, 12)).cumsum(axis=1), dims=dims)
    group["static_regret"] = group.horizon**0.4 * (1 + walk)
    rows = table(group).query("measure == 'static_regret'")
    assert 0.92 < np.mean((rows.low <= 0.4) & (rows.high >= 0.4)) < 0.98


@pytest.mark.parametrize(
    ("group", "spec", "reason"),
    [
        (power_laws(), "[algorithm.mine]\nalpha = 3", "sets alpha"),
        (power_laws(algorithm="saddle_point"), "", "plain DTC-OCO"),
        (power_laws().isel(horizon=0).assign_coords(constraint_delay=2), "", "constraint_delay"),
    ],
)
def test_no_prediction_outside_the_corollaries(group, spec, reason):
    rows = table(group, spec)
    assert rows.predicted.isna().all() and rows.exponent.notna().all()
    assert rows.note.str.contains(reason).all()


def test_seeds_that_repeat_one_run_give_no_interval():
    rows = along(table(power_laws().isel(seed=[1, 1, 1])), "horizon")
    np.testing.assert_allclose(rows["exponent"], [0.7, 0.4, 0.1])
    assert rows[["low", "high"]].isna().all(axis=None)


def test_a_mean_near_zero_is_called_unreliable():
    group = power_laws()
    group["static_regret"].loc[{"horizon": 100, "seed": 1}] *= -1
    notes = along(table(group), "horizon").note
    assert notes.str.contains("Unreliable").tolist() == [False, True, False]


def test_notes_explain_what_is_missing():
    group = power_laws()
    group["static_regret"].loc[{"horizon": 100}] *= -1
    group["dynamic_regret"].loc[{"seed": [0, 1], "horizon": 400}] = np.nan
    group["violation"][:] = np.nan
    group["path_length"][:] = np.nan
    dynamic, static, violation = along(table(group), "horizon").itertuples()
    assert np.isnan(static.exponent) and "negative or zero at 1 of 4" in static.note
    assert (
        dynamic.exponent == pytest.approx(0.7) and np.isnan([dynamic.low, dynamic.predicted]).all()
    )
    assert "1 of 3 seeds" in dynamic.note and "path_length" in dynamic.note
    assert np.isnan(violation.exponent) and "no seed" in violation.note


@pytest.mark.parametrize(
    "group",
    [
        power_laws().expand_dims(alpha=[1.0, 2.0]),
        power_laws().drop_vars(["static_regret", "dynamic_regret"]),
        power_laws().isel(horizon=[0, 1], delay=0),
    ],
)
def test_groups_without_a_fit_give_an_empty_table(group):
    rows = table(group)
    assert rows.empty and tuple(rows.columns) == COLUMNS


def test_jax_is_not_imported():
    check = "import sys, dtcoco_jax.bounds.growth; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
