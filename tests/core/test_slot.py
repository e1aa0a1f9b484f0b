"""Acting in every slot, and what the channels cost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.tracing import equations

PROBLEM = dtc.Problem(lambda x, aim: jnp.sum((x - aim) ** 2), None, 0.0, np.full(2, 9), np.ones(6))


class Clock(dtc.Algorithm):
    """It has no step."""

    def before_play(self, problem, state, now):
        assert now.forecast is None
        return state._replace(decision=state.decision.at[0].set(now.t))


class Dice(dtc.Algorithm):
    def before_play(self, problem, state, now):
        return state._replace(decision=jax.random.uniform(now.key, (2,)))


def test_it_acts_in_the_first_slot_and_where_nothing_arrives():
    run = dtc.simulate(PROBLEM, Clock(), np.full(6, np.inf), use="each")
    assert run.status == 0 and run.decisions[:, 0].tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.slow
def test_its_draws_depend_on_the_seed_alone_and_repeat_no_scenarios():
    spec = {"horizon": 6, "seeds": 2, "delay": [1, 2], "regret": False, "trajectories": True}
    spec |= {"scenario": {"name": lambda *_: PROBLEM}, "algorithm": {"dice": {"name": Dice}}}
    drawn = dtc.sweep(spec)["dice"]["decisions"].values
    key = jax.random.key(1)
    np.testing.assert_array_equal(drawn[1], [dtc.simulate(PROBLEM, Dice(), key=key).decisions] * 2)
    others = [jax.random.uniform(each, (2,)) for each in (key, *jax.random.split(key, 8))]
    assert len(np.unique(np.r_[drawn[:, 0].ravel(), np.ravel(others)])) == 24 + 18


@pytest.mark.slow
def test_a_move_out_of_the_domain_is_flagged():
    small = dtc.Problem(lambda x, _: x[0], None, 0.0, np.ones(2), np.ones(6))
    assert dtc.simulate(small, Clock()).status == dtc.Status.OUTSIDE_DOMAIN


def test_a_mistake_is_named():
    class AsAStep(dtc.Algorithm):
        def before_play(self, problem, state, now):
            return state, True

    class WithNumPy(dtc.Algorithm):
        def before_play(self, problem, state, now):
            return state._replace(decision=np.random.default_rng().uniform(size=2))

    class Trusting(dtc.Algorithm):
        def before_play(self, problem, state, now):
            return state._replace(decision=0.5 * now.forecast)

    class WithAnIf(dtc.Algorithm):
        def before_play(self, problem, state, now):
            return state if now.t > 3 else self.init(problem)

    for algorithm, key, advice in (
        (Dice(), None, "give simulate key="),
        (Dice(), 3, "key must be one JAX random key"),
        (dtc.Interleaved(AsAStep()), None, "AsAStep.before_play must return the state alone"),
        (WithNumPy(), None, "WithNumPy gives other numbers at each call"),
        (WithAnIf(), None, "jnp.where"),
        (Trusting(), None, "give the Problem forecast="),
        (type("Empty", (dtc.Algorithm,), {})(), None, "needs a method step"),
    ):
        with pytest.raises(dtc.InputError, match=advice):
            dtc.simulate(PROBLEM, algorithm, key=key)


def test_a_limit_that_loses_all_feedback_gets_a_warning():
    with pytest.warns(dtc.InputWarning, match="above max_delay = 2"):
        dtc.simulate(PROBLEM, Clock(), np.full(6, 3), max_delay=2)


def test_traced_delays_take_a_round_for_each_arrival_and_not_for_each_possible_delay():
    problem = dtc.Problem(PROBLEM.loss, None, 0.0, np.ones(2), np.ones(600))

    def run(delays):
        return dtc.simulate(problem, dtc.DTCOCO(1.0, 1.0), delays, max_delay=500, use="each")

    traced = jax.make_jaxpr(jax.vmap(run))(np.ones((2, 600)))
    scans = {each.params.get("length") for each in equations(traced)}
    assert 600 in scans and 500 not in scans


@pytest.mark.parametrize("annotation", [int | None, "int | None", "Optional[int]", "None | int"])
def test_a_whole_number_that_may_be_missing_is_an_option(annotation):
    kind = type("Mine", (dtc.Algorithm,), {"__annotations__": {"depth": annotation}, "depth": 3})
    assert kind.option_names == ("depth",) and type(kind().depth) is int
