from pathlib import Path

import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.adversary import proven_constants
from dtcoco_jax.adversary.general_search import Family

QUICK = {"starts": 16, "steps": 150}


def replayed(case):
    return dtc.simulate(case.problem, case.algorithm, case.delay)


@pytest.mark.slow
def test_it_comes_near_the_exact_value_and_never_above(tmp_path):
    algorithm, sizes = dtc.DTCOCO(1.5, 1.5), {"D": 3.0, "R": 2.0}
    case = dtc.worst_case(
        "static_regret", 16, 4, algorithm=algorithm, dimension=8, **sizes, **QUICK
    )
    exact = dtc.exact_worst_case(16, 4, 1.5, 1.5, **sizes)
    assert 0.9 * exact.value <= case.value <= exact.value * (1 + 1e-6)
    assert case.bound == pytest.approx(exact.bound) and case.problem.constraint_count == 0
    assert np.linalg.norm(case.problem.slots["price"], axis=1).max() <= 3
    dtc.save_worst_case(case, tmp_path / "case.nc")
    loaded = dtc.load_worst_case(tmp_path / "case.nc")
    regret = replayed(loaded).losses.sum() - dtc.static_benchmark(loaded.problem).losses.sum()
    assert regret == pytest.approx(case.value, rel=1e-5) and loaded.algorithm == algorithm


@pytest.mark.slow
def test_a_users_algorithm_with_a_path_budget_has_a_value_and_no_ratio(tmp_path):
    class Mine(dtc.DriftPlusPenalty):
        pass

    limits = {"constrained": True, "path_length": 2.5, "dimension": 2}
    case = dtc.worst_case("dynamic_regret", 60, 2, algorithm=Mine(1, 4), **limits, **QUICK)
    assert 2 < case.constants["path_length"] <= 2.5 and case.constants["beta"] <= 1
    assert case.value > 12 and np.isnan(case.ratio) and not case.terms
    dtc.save_worst_case(case, tmp_path / "case.nc")
    loaded = dtc.load_worst_case(tmp_path / "case.nc", Mine(1, 4))
    np.testing.assert_array_equal(replayed(loaded).losses, replayed(case).losses)
    assert dtc.load_worst_case(tmp_path / "case.nc").algorithm is None


@pytest.mark.slow
def test_the_path_term_can_lead_its_bound():
    case = dtc.worst_case("dynamic_regret", 128, 1, term="path", starts=32, steps=200)
    assert case.terms["path"] > case.bound / 2 and 0.3 < case.ratio <= 1


def test_a_case_of_format_1_opens_and_replays():
    case = dtc.load_worst_case(Path(__file__).parents[1] / "format_1/worst_case/violation.nc")
    assert replayed(case).constraints.sum() == pytest.approx(78.69694, rel=1e-5)
    assert case.value == pytest.approx(78.69694)


@pytest.mark.slow
def test_another_algorithm_gets_its_own_figures_from_an_old_file(tmp_path):
    path = Path(__file__).parents[1] / "format_1/worst_case/violation.nc"
    saved = dtc.load_worst_case(path)
    same = dtc.load_worst_case(path, saved.algorithm)
    assert same.bound == pytest.approx(saved.bound) and len(same.history) == len(saved.history)
    for other in (saved.algorithm.with_step_sizes(gamma=0.01), dtc.CLASP(0.3)):
        dtc.save_worst_case(dtc.load_worst_case(path, other), tmp_path / "case.nc")
        case = dtc.load_worst_case(tmp_path / "case.nc")
        assert case.algorithm == other and not case.history.size
        assert case.value == pytest.approx(float(replayed(case).constraints.sum()), rel=1e-4)
        assert case.value != pytest.approx(saved.value) and case.bound != pytest.approx(saved.bound)
    assert not case.terms
    with pytest.raises(dtc.InputError, match="algorithm must be"):
        dtc.load_worst_case(path, dtc.CLASP)


def test_a_replay_with_no_algorithm_names_the_fix():
    problem = dtc.Problem(lambda x, price: price * x[0], None, [0.0], [1.0], np.ones(4))
    with pytest.raises(dtc.InputError, match=r"load_worst_case\(path, algorithm="):
        dtc.simulate(problem, None)


def test_a_constant_is_proven_only_for_the_slots_that_keep_to_it():
    family = Family("static_regret", 4, 2.0, 1.0, 1, False, np.inf)
    within, beyond = ({"price": np.full((4, 1), size, np.float32)} for size in (-2, -2.01))
    assert proven_constants(family.found_problem(within, np.zeros(1))) == {"D"}
    assert not proven_constants(family.found_problem(beyond, np.zeros(1)))
    assert not proven_constants(family.problem(within, np.zeros(1)))


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        ("violation", {"constrained": False}, "needs a constraint"),
        ("static_regret", {"path_length": 1}, "dynamic_regret"),
        ("static_regret", {"algorithm": dtc.CLASP(), "alpha": 1}, "Remove alpha"),
        ("static_regret", {"term": "path"}, "Unknown term"),
    ],
)
def test_bad_input_names_the_fix(measure, options, message):
    with pytest.raises(dtc.InputError, match=message):
        dtc.worst_case(measure, 16, 1, **options)
