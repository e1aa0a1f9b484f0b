import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dtcoco_jax as dtc

OLD = {"horizon": 40, "seeds": [4, 1], "delay": 3, "scenario": {"name": "tracking"}}
OLD["algorithm"] = {"dtc_oco": {"alpha": [2, 8], "gamma": 1}}
NEW = OLD | {"seeds": [0, 1, 4], "delay": [1, 3]}
NEW["algorithm"] = {"saddle_point": {}, "dtc_oco": {"alpha": [8, 4, 2], "gamma": [1, 2]}}


class Killed(BaseException):
    pass


def assert_kept(old, new):
    for label, group in old.children.items():
        kept = new[label].to_dataset()
        kept = kept.sel({dim: group[dim] for dim in kept.indexes if dim in group.coords})
        for name, values in group.data_vars.items():
            np.testing.assert_array_equal(kept[name].transpose(*values.dims), values, err_msg=name)


def test_a_small_extension_keeps_the_old_numbers_and_equals_a_fresh_sweep(tmp_path):
    old = dtc.sweep(OLD | {"regret": False}, tmp_path)
    wider = OLD | {"regret": False, "seeds": [0, 1, 4]}
    new = dtc.sweep(wider, tmp_path, extend=True)
    assert_kept(old, new)
    xr.testing.assert_allclose(new, dtc.sweep(wider))


@pytest.mark.slow
def test_only_what_is_new_is_computed_and_the_old_numbers_stay(tmp_path, tasks):
    old = dtc.sweep(OLD, tmp_path)
    with pytest.raises(dtc.InputError, match="--extend"):
        dtc.sweep(NEW, tmp_path)
    tasks.clear()
    new = dtc.sweep(NEW, tmp_path, extend=True)
    assert sum(runs.index.size for runs, _ in tasks["play_runs"]) == 42 - 4
    assert [seeds for _, seeds, *_ in tasks["solve_seeds"]] == [{0: 0}]
    assert_kept(old, new)
    xr.testing.assert_allclose(new, dtc.sweep(NEW), rtol=1e-4, atol=1e-5)
    xr.testing.assert_identical(dtc.sweep(NEW, tmp_path), new)


@pytest.mark.parametrize(
    "change", [{"horizon": 41}, {"seeds": [0, 1]}, {"scenario": {"name": "linear"}}, {"delay": 1}]
)
@pytest.mark.slow
def test_any_other_change_is_refused(change, tmp_path):
    dtc.sweep(OLD, tmp_path)
    with pytest.raises(dtc.InputError, match="different sweep") as refusal:
        dtc.sweep(NEW | change, tmp_path, extend=True)
    assert "--extend" not in str(refusal.value)


@pytest.mark.slow
def test_a_kill_at_every_write_loses_nothing(tmp_path, monkeypatch):
    spec, wider = OLD | {"regret": False}, NEW | {"regret": False}
    old, real = dtc.sweep(spec, tmp_path / "old"), Path.replace
    expected = dtc.sweep(wider, shutil.copytree(tmp_path / "old", tmp_path / "all"), extend=True)
    for last in range(100):
        out, writes = shutil.copytree(tmp_path / "old", tmp_path / str(last)), iter(range(100))

        def dying(path, target, writes=writes, last=last):
            if next(writes) == last:
                raise Killed
            return real(path, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", dying)
            try:
                dtc.sweep(wider, out, extend=True)
                break
            except Killed:
                pass
        assert_kept(old, dtc.load(out))
        xr.testing.assert_identical(dtc.sweep(wider, out, extend=True), expected)
    assert 5 < last < 99


@pytest.mark.slow
def test_seeds_with_infeasible_slots_and_scenario_values_extend(tmp_path):
    spec = {"horizon": 30, "seeds": 2, "scenario": {"J": 2, "K": 2, "theta": 60}}
    wider = spec | {"delay": [1, 2], "scenario": {"J": 2, "K": 2, "theta": [120, 60]}}
    old = dtc.sweep(spec, tmp_path)
    assert old["dtc_oco"]["infeasible_slots"].any()
    new = dtc.sweep(wider, tmp_path, extend=True)
    assert_kept(old, new)
    name = "feasible_dynamic_regret"
    xr.testing.assert_allclose(new["dtc_oco"][name], dtc.sweep(wider)["dtc_oco"][name], rtol=1e-4)


@pytest.mark.slow
def test_a_folder_of_version_0_1_extends_and_says_what_it_lacks(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[1] / "format_1/own_code", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    old = dtc.load("out")
    spec = tomllib.loads(Path("spec.toml").read_text()) | {"seeds": 5}
    new = dtc.sweep(spec, "out", extend=True)
    assert_kept(old, new)
    hard = next(iter(new.children.values()))["hard_violation"]
    assert hard.sel(seed=0).isnull().all() and hard.sel(seed=4).notnull().all()
    assert "NaN for them" in new.attrs["notes"]
