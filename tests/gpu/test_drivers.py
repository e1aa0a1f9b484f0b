"""A driver that refuses the kernel, has no room for it, or serves only one process."""

import pytest
from filelock import FileLock
from gpu_cases import ON_A_GPU, SPEC, assert_equals_simulate_on_the_cpu, on_the_stand_in

import dtcoco_jax as dtc
from dtcoco_jax.backends import Threaded, Unsupported, fused_target, probe
from dtcoco_jax.tracing import Memory

pytestmark = ON_A_GPU


@pytest.fixture
def untried(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(probe, "_PASSED", set())
    monkeypatch.setattr(probe, "_FAULTS", Memory(1))


def test_the_fused_loop_is_kept_where_no_second_process_gets_the_gpu(
    untried, monkeypatch, tmp_path
):
    # The first shuts a child out of a real GPU, and the second out of the stand-in.
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setenv("MOCK_EXCLUSIVE", str(tmp_path / "gpu"))
    real = probe.fault_of_a_launch
    tried_here = []
    monkeypatch.setattr(probe, "fault_of_a_launch", lambda: tried_here.append(1) or real())
    with FileLock(tmp_path / "gpu"):
        assert fused_target() is Threaded
    assert tried_here


@on_the_stand_in
def test_a_kernel_that_the_driver_turns_down_goes_to_vmap_while_that_lasts(monkeypatch):
    """It comes before any other launch of this kernel, whose memory the driver would keep."""
    fused_target()
    faults = [("MOCK_REFUSE_PTX_OVER", "1", "INVALID_PTX"), ("MOCK_TAKEN_MB", "15000", "no room")]
    for variable, value, cause in faults:
        with monkeypatch.context() as patch:
            patch.setenv(variable, value)
            with pytest.warns(dtc.InputWarning, match=cause) as warned:
                results = dtc.sweep(SPEC)
            with pytest.raises(dtc.InputError, match=cause):
                dtc.sweep(SPEC | {"backend": "fused"})
        path = results["dtc_oco"].attrs["path"]
        assert path.startswith("vmap") and cause in path and len(warned) == 1
        assert "every slot" in results.attrs["verified"]
        assert_equals_simulate_on_the_cpu(results, SPEC, seed=1, delay=80, alpha=2)
    assert dtc.sweep(SPEC)["dtc_oco"].attrs["path"] == "fused loop"


@on_the_stand_in
def test_a_failed_trial_gives_the_drivers_error_and_is_made_again(untried, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("MOCK_REFUSE_PTX_OVER", "1")
        with pytest.warns(dtc.InputWarning), pytest.raises(Unsupported, match="INVALID_PTX"):
            fused_target()
    assert dtc.sweep(SPEC)["dtc_oco"].attrs["path"] == "fused loop"
