import sys

import cvxpy as cp
import numpy as np
import pytest

import dtcoco_jax as dtc


@pytest.mark.parametrize(
    ("horizon", "delay", "alpha", "eta", "value", "bound"),
    [
        (16, 1, 2, 0, 4.0, 5),
        (16, 4, 1, 0, 8.0, 12),
        (16, 4, 1, 1, 8.49474, 13),
        (16, 4, 0.5, 2, 8.96470, 16),
        (16, 4, 0, 4, 9.68953, np.nan),
        pytest.param(24, 3, 1, 2, 9.39157, 14, marks=pytest.mark.slow),
    ],
)
def test_known_values(horizon, delay, alpha, eta, value, bound):
    case = dtc.exact_worst_case(horizon=horizon, delay=delay, alpha=alpha, eta=eta)
    assert case.value == pytest.approx(value, abs=1e-4)
    np.testing.assert_allclose([case.bound, case.ratio], [bound, value / bound], rtol=1e-4)


def test_at_delay_1_it_is_d_r_root_t():
    assert dtc.exact_worst_case(9, 1, 3 * 5 / (2 * 2), 0, D=5, R=2).value == pytest.approx(30, 1e-6)


def test_its_vectors_replay_the_recursion_on_their_hull():
    case = dtc.exact_worst_case(9, 3, 1.5, 1, D=3, R=2)
    corners, x = np.vstack([case.decisions, case.comparator]), np.zeros_like(case.decisions)
    assert np.linalg.norm(corners[:, None] - corners, axis=2).max() <= 2 + 1e-5
    assert np.linalg.norm(case.gradients, axis=1).max() <= 3 + 1e-5
    for t in range(3, 9):
        aim = (1.5 * x[t - 3] + x[t - 1] - case.gradients[t - 3] / 2) / 2.5
        shares = cp.Variable(10, nonneg=True)
        cp.Problem(cp.Minimize(cp.norm(shares @ corners - aim)), [cp.sum(shares) == 1]).solve()
        x[t] = shares.value @ corners
    assert np.sum(case.gradients * (x - case.comparator)) == pytest.approx(case.value, rel=1e-3)


def test_what_it_cannot_do_is_said(monkeypatch):
    with pytest.raises(dtc.InputError, match="at most 32"):
        dtc.exact_worst_case(1024, 1, 1, 1)
    real = cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda self, **how: real(self, **how, max_iter=3))
    with pytest.raises(dtc.InputError, match="not solved"):
        dtc.exact_worst_case(8, 1, 1, 1)
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(dtc.InputError, match=r"\[exact\]"):
        dtc.exact_worst_case(8, 1, 1, 1)


@pytest.mark.slow
def test_the_command_maps_the_step_sizes(dtcoco, tmp_path):
    done = dtcoco("worst-case", "--exact", "--horizon", 8, "--delay", 2, "--out", "out")
    assert done.returncode == 0 and "the paper's rule" in done.stdout
    assert len((tmp_path / "out/exact.csv").read_text().splitlines()) == 37
    assert (tmp_path / "out/figures/exact-ratio-delay-2.pdf").exists()
