"""Small sweeps on which a fast path or a table could mislead."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.backends import kernel, program
from dtcoco_jax.core import replaced
from dtcoco_jax.engine import checking, reference

ONES = np.ones(2)


class State(NamedTuple):
    decision: jax.Array
    queue: jax.Array


def distance(x, aim):
    return jnp.sum((x - aim) ** 2)


def drifting(key, horizon, **more):
    aims = jax.random.uniform(key, (horizon, 2))
    return dtc.Problem(distance, lambda x, s: x[:1] - 0.4, 0.0, ONES, aims, **more)


def spec_of(make, **keys):
    base = {"horizon": 120, "seeds": 2, "regret": False, "scenario": {"name": make}}
    return base | {"algorithm": {"dtc_oco": {"alpha": [2, 3], "eta": 1}}} | keys


def assert_replays(spec):
    runs = dtc.sweep(spec | {"verify": False})["dtc_oco"]
    plain = dtc.replay(spec, "dtc_oco", seed=1, alpha=2).losses.mean().item()
    assert runs["mean_cost"].sel(seed=1, alpha=2).item() == pytest.approx(plain, rel=1e-5)
    return runs


def algorithm_of(move, start=lambda problem: State(problem.start, jnp.zeros(1))):
    class Mine(dtc.Algorithm):
        rate: float

        def init(self, problem):
            return start(problem)

        def step(self, problem, state, slot, memo):
            return move(state, self.rate * memo[1])

    return {"mine": {"name": Mine, "rate": 0.2}}


def test_each_entry_of_a_mapped_loop_has_its_own_count():
    def cube_root(a):
        far, closer = (lambda r: abs(r**3 - a) > 1e-5 * a), (lambda r: (2 * r + a / r**2) / 3)
        return jax.lax.while_loop(far, closer, a * 0 + 1)

    cubes = np.ones((120, 2))
    cubes[40:-1, 1] = 27
    problem = dtc.Problem(
        lambda x, s: distance(x, jax.vmap(cube_root)(s)), None, 0.0, 2 * ONES, cubes
    )
    assert assert_replays(spec_of(lambda key, horizon: problem)).attrs["path"] == "fused loop"
    best = dtc.dynamic_benchmark(problem)
    assert best.certified.all() and best.losses[60] == pytest.approx(1, rel=1e-4)
    np.testing.assert_allclose(best.decisions[60], [1, 2], 1e-4)


@pytest.mark.slow
def test_what_the_fused_loop_cannot_do_goes_to_vmap_with_the_reason():
    applied = {"applied": lambda x, s: (x - 0.3).at[1].apply(jax.nn.relu)[1]}
    written = {"written": lambda x, s: jax.nn.relu(x[1] - 0.3)}
    spec = spec_of(lambda key, horizon: drifting(key, horizon, measures=applied | written))
    runs = dtc.sweep(spec)["dtc_oco"]
    assert runs.attrs["path"].startswith("vmap (the fused loop lacks")
    assert runs["mean_written"].min() > 0.05
    np.testing.assert_allclose(runs["mean_applied"], runs["mean_written"], 1e-6)


@pytest.mark.slow
def test_input_is_the_same_whatever_the_grid_and_the_path():
    def make(key, horizon):
        high = 1 + jax.random.uniform(key)
        wave = lambda t: high * (jnp.sin(jnp.pi * t / 12) > 0)  # noqa: E731
        return dtc.Problem(distance, None, 0.0, ONES, wave, horizon=horizon, measures=seen)

    seen, wide = {"input": lambda x, s: s}, {"dtc_oco": {"alpha": list(range(2, 70)), "eta": 1}}
    narrow = assert_replays(spec_of(make, horizon=500))["mean_input"].sel(alpha=2)
    for other in ({"algorithm": wide}, {"backend": "vmap"}):
        runs = dtc.sweep(spec_of(make, horizon=500, **other))["dtc_oco"]
        np.testing.assert_allclose(runs["mean_input"].sel(alpha=2), narrow, 1e-6)


@pytest.mark.slow
def test_a_chain_deeper_than_pythons_stack():
    def loss(x, s):
        total = distance(x, s)
        for _ in range(600):
            total = total * 0.999 + x[0]
        return total

    make = lambda key, horizon: dtc.Problem(loss, None, 0.0, ONES, np.ones(horizon))  # noqa: E731
    assert assert_replays(spec_of(make)).attrs["path"] == "fused loop"


def test_one_run_by_vmap():
    spec = {"horizon": 40, "regret": False, "backend": "vmap", "scenario": {"name": "tracking"}}
    swept = dtc.sweep(spec)["dtc_oco"]["mean_cost"].item()
    assert swept == pytest.approx(dtc.replay(spec, "dtc_oco").losses.mean().item(), rel=1e-5)


@pytest.mark.slow
def test_a_decision_outside_the_domain_is_flagged_and_cannot_win():
    def make(key, horizon):
        return dtc.Problem(lambda x, s: x @ s, None, 0.0, ONES, np.ones((horizon, 2)))

    free = algorithm_of(
        lambda state, move: (state._replace(decision=state.decision - move), True),
        lambda problem: State(problem.start, jnp.zeros(0)),
    )
    results = dtc.sweep(
        spec_of(make, seeds=4, algorithm=free | {"dtc_oco": {"alpha": 1, "eta": 1}})
    )
    assert (results["mine"]["status"] == 4).all() and results["mine"]["mean_cost"].isnull().all()
    assert "cheaper" not in dtc.compare(results).set_index("algorithm")["verdict"]["mine"]


@pytest.mark.slow
def test_the_rounding_of_a_softmax_stays_in_the_simplex():
    def make(key, horizon):
        prices = jax.random.normal(key, (horizon, 50))
        return dtc.Problem(lambda x, s: x @ s, None, slots=prices, domain=dtc.Simplex(50))

    hedge = algorithm_of(
        lambda s, move: (s._replace(decision=jax.nn.softmax(jnp.log(s.decision) - move)), True),
        lambda problem: State(jnp.full(50, 0.02), jnp.zeros(0)),
    )
    assert not dtc.sweep(spec_of(make, algorithm=hedge))["mine"]["status"].any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["reference", "verdict", "note"])
def test_a_table_keeps_a_setting_named_like_one_of_its_columns(name):
    scenario = {"name": lambda key, horizon, **_: drifting(key, horizon), name: [0.25, 0.75]}
    table = dtc.compare(dtc.sweep(spec_of(None, seeds=4, scenario=scenario)))
    assert table[f"{name}_setting"].tolist() == [0.25, 0.75]


@pytest.mark.slow
def test_a_backlog_keeps_growing_in_float32():
    def make(key, horizon):
        arrivals = lambda x, s: 0 * x[:1] + 0.3  # noqa: E731
        return dtc.Problem(distance, arrivals, 0.0, ONES, lambda t: 0.5, True, horizon=horizon)

    with pytest.warns(dtc.InputWarning, match="float64"):
        runs = dtc.sweep(spec_of(make, horizon=30_000_000, seeds=1, verify=False))["dtc_oco"]
    np.testing.assert_allclose(runs["peak_backlog"], 9e6, 1e-5)


def test_a_recorded_delay_is_the_mean_of_what_is_played_and_arrives(tmp_path):
    def delay_and_age(cells, **keys):
        (path := tmp_path / "rtt.csv").write_text(
            "n,rtt\n" + "".join(f"{n},{c}\n" for n, c in enumerate(cells))
        )
        model = {"name": "recorded", "file": str(path), "column": "rtt"} | keys
        runs = dtc.sweep(spec_of("tracking", horizon=50, seeds=1, delay_model=model))["dtc_oco"]
        return runs["delay"].item(), runs["mean_age"].values.flat[0]

    assert delay_and_age([3] * 50 + [70] * 50) == (3, 3)
    assert delay_and_age([3] * 9 + [500] + [3] * 40, max_delay=6)[0] == 3
    late, blank = ([4] * 15 + [cell] * 12 + [4] * 23 for cell in (80, ""))
    assert delay_and_age(blank, blanks="lost") == delay_and_age(late, max_delay=4)
    with pytest.raises(dtc.InputError) as refusal:
        delay_and_age(blank)
    assert str(refusal.value).split('blanks = "')[1].startswith("lost")


def test_a_literal_of_strings_is_an_option():
    class Moody(dtc.DTCOCO):
        mood: Literal["bold", "shy"] = "shy"

    assert dtc.simulate(drifting(jax.random.key(0), 9), Moody(2.0, 2.0, mood="bold")).status == 0


@pytest.mark.slow
def test_strict_ranks_and_a_change_of_precision():
    spec = {"horizon": 12, "seeds": 2, "delay": 2, "scenario": {"name": "tracking"}}
    jax.config.update("jax_numpy_rank_promotion", "raise")
    try:
        assert dtc.sweep(spec)["dtc_oco"]["static_regret"].notnull().all()
    finally:
        jax.config.update("jax_numpy_rank_promotion", "allow")
    shift = np.array([0.3, 0.6])
    problem = dtc.Problem(lambda x, s: distance(x - shift, s), None, 0.0, ONES, np.zeros(9))
    single = jax.jit(lambda a: dtc.simulate(problem, dtc.DTCOCO(a, 1.0)).losses)(2.0)
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            dtc.simulate(problem, dtc.DTCOCO(2.0, 1.0)).losses, single, atol=1e-6
        )


def indexed(key, horizon):
    table = np.ones((horizon, 2))
    return dtc.Problem(distance, None, 0.0, ONES, lambda t: table[t], horizon=horizon)


def normed(key, horizon):
    return dtc.Problem(
        distance, lambda x, s: jnp.linalg.norm(x)[None] - 1, 0.0, ONES, np.ones(horizon)
    )


def kept(state, move):
    return state, True


@pytest.mark.parametrize(
    ("make", "algorithm", "advice"),
    [
        (drifting, algorithm_of(lambda state, move: state), r"step must return.*True"),
        (drifting, algorithm_of(kept, lambda p: {"decision": p.start}), "NamedTuple"),
        (drifting, algorithm_of(kept, lambda p: State(p.start, jnp.zeros(3))), "C = 1"),
        (indexed, {"dtc_oco": {}}, "jnp.asarray"),
        (normed, {"dtc_oco": {}}, r"gradient is NaN.*x = 0.*x @ x.*initial"),
    ],
)
def test_a_mistake_is_named_with_its_fix(make, algorithm, advice):
    with pytest.raises(dtc.InputError, match=advice):
        dtc.sweep(spec_of(make, algorithm=algorithm))


def test_an_optimiser_that_needs_a_line_search_is_refused():
    with pytest.raises(dtc.InputError, match="adam"):
        dtc.tune(spec_of(drifting, seeds=4, algorithm={"dtc_oco": {}}), optimizer=optax.lbfgs())


@pytest.fixture
def faulty(monkeypatch, forgetful):
    """Spoils the kernel, but not `simulate`: one slot's input is read as 0."""

    def spoil(slot, paths=(False, True)):
        def play(mapped, form, state, inputs, tables, span):
            def spoilt(rows, first):
                return jnp.where(jnp.arange(len(rows))[:, None] + first == slot, 0, rows)

            if mapped in paths and tables is None:
                problem = replaced(inputs.problem, slots=spoilt(inputs.problem.slots, 0))
                inputs = inputs._replace(problem=problem)
            elif mapped in paths:
                tables = (tables[0], spoilt(tables[1], span[4]))
            return real(mapped, form, state, inputs, tables, span)

        monkeypatch.setattr(program, "_play", play)

    real = program._play
    return spoil


@pytest.mark.slow
@pytest.mark.parametrize("slot", [0, 2777, 5999])
def test_the_self_check_sees_one_wrong_slot_anywhere(faulty, slot, tmp_path):
    faulty(slot)
    with pytest.raises(dtc.VerificationError, match=f"in slots .* to {slot // 8 * 8 + 8}, "):
        dtc.sweep(spec_of(drifting, horizon=6000), tmp_path)
    assert not list(tmp_path.rglob("*.n[cp]*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"horizon": 1100},
        {"backend": "vmap", "gradients": True},
        {"horizon": 101_003, "delay": 997},
    ],
)
def test_a_long_delay_passes_the_self_check(keys):
    spec = spec_of(drifting, horizon=301, delay=[3, 75], curve_points=7, backend="fused") | keys
    assert "In " in dtc.sweep(spec).attrs["verified"]


@pytest.mark.slow
def test_the_self_check_sees_feedback_that_is_spoilt_on_its_way(monkeypatch, forgetful):
    def play(mapped, form, state, inputs, tables, span):
        carry, totals = real(mapped, form, state, inputs, tables, span)
        line = carry.loop.line
        ring = jax.tree.map(lambda rows: rows.at[10].multiply(1 + (span[1] == 48)), line.ring)
        return carry._replace(loop=carry.loop._replace(line=line._replace(ring=ring))), totals

    real = program._play
    monkeypatch.setattr(program, "_play", play)
    with pytest.raises(dtc.VerificationError, match="in slots 105 to 112"):
        dtc.sweep(spec_of(drifting, delay=100, curve_points=0, backend="vmap"))


@pytest.mark.slow
def test_a_fused_loop_that_fails_its_check_gives_way_to_vmap(faulty):
    faulty(77, paths=[False])
    with pytest.warns(dtc.InputWarning, match="failed the self-check"):
        results = dtc.sweep(spec := spec_of(drifting))
    plain = dtc.replay(spec, "dtc_oco", seed=1, alpha=2).losses.mean().item()
    assert results["dtc_oco"]["mean_cost"].sel(seed=1, alpha=2) == pytest.approx(plain, rel=1e-5)
    assert "every slot" in results.attrs["verified"]
    assert "In 2 of them" in results.attrs["verified"]


@pytest.mark.parametrize(
    ("name", "named"),
    [
        ("tally", "mean_cost"),
        pytest.param("finish_run", "mean_cost", marks=pytest.mark.slow),
        pytest.param("finish_run", "mean_backlog", marks=pytest.mark.slow),
        pytest.param("finish_run", "mean_size", marks=pytest.mark.slow),
        pytest.param("finish_run", "cost_curve", marks=pytest.mark.slow),
    ],
)
def test_a_fault_that_the_reference_shares_is_caught(name, named, monkeypatch, forgetful):
    real = getattr(kernel, name)

    def tally(sums, levels, played, feasible):
        return real(sums, levels, played._replace(loss=2 * played.loss), feasible)

    def finish_run(*arguments):
        results = real(*arguments)
        return results | {key: 1.002 * results[key] for key in results.keys() & {named}}

    for module in (kernel,) if name == "tally" else (program, reference):
        monkeypatch.setattr(module, name, tally if name == "tally" else finish_run)

    def make(key, horizon):
        return drifting(key, horizon, measures={"size": lambda x, s: x @ x}, affine=True)

    with pytest.raises(dtc.VerificationError, match=f"{named} is .* in the sweep and"):
        dtc.sweep(spec_of(make, seeds=1, backend="vmap"))


@pytest.mark.slow
def test_the_self_check_makes_one_call_for_many_restarts(monkeypatch, forgetful):
    real = reference.Reference.play_each
    counts = []

    def counted(self, states, algorithm, ring, spans, *others, **named):
        counts.append(len(spans))
        return real(self, states, algorithm, ring, spans, *others, **named)

    monkeypatch.setattr(reference.Reference, "play_each", counted)
    said = dtc.sweep(spec_of(drifting, horizon=20_001, delay=5000)).attrs["verified"]
    assert "every slot" in said and sum(counts) > 2500 and len(counts) < 250


def test_a_mismatch_shows_enough_digits():
    assert checking.distinct_numbers(0.25, 0.25 + 3e-12) == ("0.25", "0.250000000003")


@pytest.mark.slow
def test_a_long_horizon_is_checked_in_stretches():
    said = dtc.sweep(spec_of(drifting, horizon=150_000)).attrs["verified"]
    assert "100,000 of the 150,000 slots of 1 run," in said


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "gamma"), [(0.01, 30), (0.3, 3), (1e-4, 1e30)])
def test_an_unstable_run_raises_no_false_alarm(alpha, gamma):
    spec = {"horizon": 900, "seeds": 8, "delay": [1, 9], "regret": False, "verify": True}
    spec["algorithm"] = {"dtc_oco": {"alpha": alpha, "eta": alpha, "gamma": gamma}}
    results = dtc.sweep(spec | {"scenario": {"J": 3, "K": 3}, "backend": "fused"})
    assert "Verified" in results.attrs["verified"]


@pytest.mark.slow
def test_a_users_problem_on_a_real_trace_equals_replay(shared_data):
    volume = dtc.read_trace(shared_data / "tweet_volume.csv")[:1500, :4]
    load = np.log1p(volume) / np.log1p(volume).max()

    def make(key, horizon):
        price = jax.random.uniform(key, (horizon, 4), minval=0.5)
        slots = {"load": load[:horizon], "price": price}
        return dtc.Problem(
            lambda x, s: s["price"] @ x**2, lambda x, s: s["load"] - x, 0, np.ones(4), slots, True
        )

    spec = spec_of(make, horizon=1500, delay=5, regret=True, backend="fused")
    runs, problem = assert_replays(spec).sel(seed=1, alpha=2), make(jax.random.key(1), 1500)
    least = np.sum(np.asarray(problem.slots["price"]) * load**2)
    assert runs["dynamic_regret"].item() == pytest.approx(
        1500 * runs["mean_cost"].item() - least, abs=1e-3
    )
