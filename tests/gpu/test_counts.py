"""How often the host turns to the GPU. These are counts, and no speed."""

from gpu_cases import ON_A_GPU, SPEC, on_the_stand_in

import dtcoco_jax as dtc
from dtcoco_jax.backends import fused_target

pytestmark = [*ON_A_GPU, on_the_stand_in]


def counts_of(spec):
    from meter import meter  # the stand-in's

    fused_target()  # the trial launch is made once for a machine
    with meter() as seen:
        results = dtc.sweep(spec)
    assert results["dtc_oco"].attrs["path"] == "fused loop" and seen["fused_launches"]
    return seen, results


def test_a_first_sweep_compiles_little_and_its_check_seldom_waits():
    """It comes first, so that no other test has compiled anything for it."""
    seen, results = counts_of(SPEC | {"horizon": 4000, "delay": 4})
    assert "every slot" in results.attrs["verified"]
    assert seen["downloads"] <= 1000
    assert seen["compilations"] <= 10


def test_many_seeds_are_drawn_together(monkeypatch):
    monkeypatch.setenv("MOCK_DRY", "2")  # kernels compute nothing
    one = {"delay": 1, "algorithm": {"dtc_oco": {"alpha": 5, "eta": 5}}, "verify": False}
    seen, _ = counts_of(SPEC | one | {"seeds": 2000, "horizon": 8000})
    assert seen["launches"] <= 300 and seen["uploads"] <= 600
