"""The benchmarks of problems with a state, against CVXPY and plain loops."""

from dataclasses import dataclass

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import dtcoco_jax as dtc
from dtcoco_jax.hindsight import solve_benchmarks, why_no_benchmark

slow = pytest.mark.slow
KINDS = ("static", "dynamic", "long_term_static", "long_term_dynamic")
DOMAINS = {
    "box": (lambda: {"lower": -1.0, "upper": np.ones(2)}, lambda x: [cp.abs(x) <= 1]),
    "pinned": (
        lambda: {"lower": np.array([-1e3, 0.01]), "upper": np.array([1e3, 0.01])},
        lambda x: [x[:, 1] == 0.01],
    ),
    "ball": (
        lambda: {"domain": dtc.Ball(np.zeros(2), 0.5)},
        lambda x: [cp.norm(x, axis=1) <= 0.5],
    ),
    "simplex": (
        lambda: {"domain": dtc.Simplex(2, 0.1)},
        lambda x: [x >= 0, cp.sum(x, axis=1) == 0.1],
    ),
    "polytope": (
        lambda: {"domain": dtc.Polytope([[1.0, -2]], [0.2], lower=-1.0, upper=np.ones(2))},
        lambda x: [cp.abs(x) <= 1, x[:, 0] - 2 * x[:, 1] <= 0.2],
    ),
}
# Of what is bought, and of the decision's change: in JAX for one slot, and in CVXPY for all.
COSTS = {
    "linear": (jnp.abs, lambda d: jnp.abs(d).sum(), cp.abs, lambda d: cp.sum(cp.abs(d))),
    "square": (jnp.square, lambda d: jnp.abs(d).sum(), cp.square, lambda d: cp.sum(cp.abs(d))),
    "smooth": (jnp.exp, lambda d: d @ d, cp.exp, cp.sum_squares),
    "huber": (
        lambda b: jnp.where(abs(b) < 1, b**2, 2 * abs(b) - 1),
        jnp.linalg.norm,
        cp.huber,
        lambda d: cp.sum(cp.norm(d, axis=1)),
    ),
}


@dataclass
class Store:
    """Two decisions fill a leaky store, which its constraints keep between 0 and 4."""

    cost: str = "square"
    domain: str = "box"
    curved: bool = False
    keeps: float = 0.98
    unit: float = 1.0
    """Of the charge."""
    money: float = 1.0
    horizon: int = 60
    demand: np.ndarray = None
    drain: float = 0.02

    def __post_init__(self):
        random = np.random.default_rng(3)
        day = np.sin(np.arange(self.horizon) / 5)
        self.price = 1 + 0.6 * day + random.uniform(-0.1, 0.1, self.horizon)
        if self.demand is None:
            self.demand = 1 + 0.3 * day + random.uniform(-0.3, 0.3, self.horizon)

    def problem(self):
        def evolve(x, slot, state):
            gain = self.unit * (x[0] + 0.5 * x[1] - self.drain * slot[1])
            return {"charge": self.keeps * state["charge"] + gain, "last": x}

        def loss(x, slot, state):
            buying, moving, *_ = COSTS[self.cost]
            bill = slot[0] * buying(slot[1] + x.sum())
            return self.money * (bill + 0.1 * moving(x - state["last"]))

        def constraint(x, slot, state):
            charge = evolve(x, slot, state)["charge"]
            if self.curved:
                return jnp.stack([(charge / self.unit - 2) ** 2 + x @ x - 4])
            return jnp.stack([-charge, charge - 4 * self.unit])

        return dtc.Problem(
            loss,
            constraint,
            **DOMAINS[self.domain][0](),
            slots=(self.price, self.demand),
            state={"charge": 2 * self.unit, "last": np.zeros(2)},
            evolve=evolve,
        )

    def optimum(self, kind):
        """In units of 1, so that CVXPY is at its best."""
        x = cp.Variable((self.horizon, 2))
        charge = cp.Variable(self.horizon + 1)
        gain = x[:, 0] + 0.5 * x[:, 1] - self.drain * self.demand
        limits = [charge[0] == 2, charge[1:] == self.keeps * charge[:-1] + gain]
        limits += DOMAINS[self.domain][1](x)
        limits += [x[1:] == x[:-1]] if kind.endswith("static") else []
        rows = [-charge[1:], charge[1:] - 4]
        if self.curved:
            rows = [cp.square(charge[1:] - 2) + cp.sum(cp.square(x), axis=1) - 4]
        limits += [(cp.sum(row) if kind.startswith("long") else row) <= 0 for row in rows]
        *_, buying, moving = COSTS[self.cost]
        moves = cp.diff(cp.vstack([np.zeros((1, 2)), x]))
        total = self.price @ buying(self.demand + cp.sum(x, axis=1)) + 0.1 * moving(moves)
        return self.money * cp.Problem(cp.Minimize(total), limits).solve(cp.CLARABEL)


def replayed(problem, decisions):
    """The losses and constraints that these decisions meet, by the problem's own functions."""

    def one(state, pair):
        x, index = pair
        slot = problem.slot(index)._replace(state=state)
        return problem.evolve(x, slot), (problem.loss(x, slot), problem.constraint(x, slot))

    every = jnp.broadcast_to(decisions, (problem.horizon, len(problem.lower)))
    pairs = (every.astype(problem.dtype), jnp.arange(problem.horizon))
    return lax.scan(one, problem.state, pairs)[1]


def assert_optimal(store, kinds=KINDS):
    solved, _ = solve_benchmarks(store.problem(), kinds)
    for kind, (found, _) in solved.items():
        least = store.optimum(kind)
        assert found.feasible, kind
        assert found.losses.sum() == pytest.approx(least, rel=1e-6), kind
        assert 0 <= found.gap <= 1e-6 * least
    return solved


@slow
@pytest.mark.parametrize(
    "store",
    [
        Store("linear"),
        Store("square", "ball"),
        Store("square", "simplex", keeps=1.0),
        Store("linear", "polytope", curved=True),
        Store("smooth", curved=True),
        Store("huber"),
        Store("square", "pinned"),
        Store(unit=1e7, money=1e-6),
        Store(unit=1e-6, money=1e9),
        Store(keeps=1.05, drain=0.1),
    ],
    ids=lambda store: "-".join(map(str, list(vars(store).values())[:6])),
)
def test_all_four_equal_cvxpy(store, float64):
    assert_optimal(store)


@slow
def test_a_long_horizon_gives_what_its_decisions_meet(float64):
    store = Store(keeps=1.0, horizon=3000)
    found, _ = assert_optimal(store, ["dynamic"])["dynamic"]
    losses, constraints = replayed(store.problem(), found.decisions)
    np.testing.assert_allclose(found.losses, losses, 1e-9, 1e-12)
    np.testing.assert_allclose(found.constraints, constraints, 0, 1e-9)
    assert -1e-6 < constraints.max() < 1e-8


@slow
def test_a_real_trace_as_the_demand(shared_data, float64):
    path = shared_data / "load_balancer_requests.csv"
    requests = np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)
    assert_optimal(Store(horizon=len(requests), demand=requests / requests.mean()))


@slow
def test_a_store_that_must_run_dry_is_proved_infeasible(float64):
    solved, _ = solve_benchmarks(Store(drain=2.0).problem(), KINDS)
    assert all(found.certified and not found.feasible for found, _ in solved.values())


@slow
def test_a_plant_that_floats_cannot_steer_is_right_or_uncertified(float64):
    store = Store(keeps=1.5, horizon=150, drain=0.8)
    found = dtc.dynamic_benchmark(store.problem())
    assert not found.certified or found.losses.sum() == pytest.approx(store.optimum("dynamic"))


@slow
def test_a_clock_and_a_key_in_the_state_give_the_runs_own_numbers():
    def evolve(x, aim, state):
        key, own = jax.random.split(state["key"])
        level = 0.5 * state["level"] + x["push"] * (state["hour"] < 3) + jax.random.normal(own)
        chaos = 3.9 * state["chaos"] * (1 - state["chaos"])
        return {"level": level, "hour": (state["hour"] + 1) % 4, "key": key, "chaos": chaos}

    problem = dtc.Problem(
        lambda x, aim, state: (state["level"] - aim - state["chaos"]) ** 2 + abs(x["push"]),
        lower={"push": -2.0},
        upper={"push": 2.0},
        slots=lambda t: jax.random.uniform(jax.random.fold_in(jax.random.key(1), t)),
        horizon=60,
        state={"level": 0, "hour": 0, "key": jax.random.key(0), "chaos": 0.3},
        evolve=evolve,
    )
    solved, _ = solve_benchmarks(problem, ["static", "dynamic"])
    for found, _ in solved.values():
        assert found.feasible
        np.testing.assert_allclose(found.losses, replayed(problem, found.decisions)[0], 0, 1e-4)
    assert solved["dynamic"][0].losses.sum() < 0.9 * solved["static"][0].losses.sum()


def stateful(evolve, loss=lambda x, slot, s: x @ x + s @ s, constraint=None):
    aims = np.linspace(0.5, 1, 12)
    return dtc.Problem(loss, constraint, -1, np.ones(2), aims, state=np.ones(2), evolve=evolve)


@pytest.mark.parametrize(
    "bend",
    [
        jnp.floor,
        jnp.sign,
        lax.stop_gradient,
        jax.nn.relu,
        lambda v: jnp.clip(v, 0, 9),
        lambda v: jnp.where(v > 0, v, v + 1),
        lambda v: v * v[0],
        lambda v: 1 / v,
        lambda v: v.astype(jnp.int32) + 0.0,
        lambda v: v.astype(jnp.bfloat16) + jnp.zeros(2),
        lambda v: v.at[v.argmax()].set(0),
        lambda v: lax.cond(v[0] > 0, lambda: v, lambda: -v),
        lambda v: lax.fori_loop(0, 2, lambda _, w: w * v, jnp.ones(2)),
    ],
)
def test_an_evolve_that_is_not_affine_has_no_benchmark(bend):
    assert "not affine" in why_no_benchmark(stateful(lambda x, slot, s: bend(s) + x))


@pytest.mark.parametrize(
    "evolve",
    [
        lambda x, slot, s: jnp.floor(slot) * s + x / jnp.exp(slot) + jnp.sign(slot),
        lambda x, slot, s: jnp.where(slot > 0.7, s, x),
        lambda x, slot, s: jnp.roll(s, 1).at[0].set(x[0]).at[(slot > 0.7) * 1].add(x[1]),
        lambda x, slot, s: lax.cond(slot > 0.7, lambda: s, lambda: x),
        lambda x, slot, s: lax.fori_loop(0, 3, lambda _, w: 0.9 * w + x, s),
        lambda x, slot, s: jnp.linalg.solve(jnp.eye(2) + slot, s + x),
    ],
)
def test_a_slots_data_may_enter_in_any_way(evolve):
    assert why_no_benchmark(stateful(evolve)) == ""


@slow
def test_a_product_of_x_and_the_state_is_refused():
    """It is convex in x for each state, and Clarabel would stop at a saddle point."""
    for parts, name in (
        ({"loss": lambda x, slot, s: x @ x + 3 * x @ s + s @ s}, "the loss"),
        ({"constraint": lambda x, slot, s: (x @ s)[None]}, "constraint 1"),
    ):
        with pytest.raises(dtc.InputError, match=f"{name} .*together"):
            dtc.dynamic_benchmark(stateful(lambda x, slot, s: x, **parts))


@slow
def test_a_sweep_stores_regrets_a_ratio_and_honest_constants():
    stores = {"sound": Store(), "dry": Store(drain=2.0)}

    def make(key, horizon, kind):
        if kind in stores:
            return stores[kind].problem()
        earns = {"earning": lambda x, slot, s: x @ x + s @ s + 4 * slot - 3}
        earns["free"] = lambda x, slot, s: (x - slot) @ (x - slot)
        earns["saddle"] = lambda x, slot, s: x @ s
        slots = np.linspace(0.5, 1, horizon)
        state = {"state": np.zeros(2), "evolve": lambda x, slot, s: x}
        return dtc.Problem(earns[kind], lambda x, *_: x - 2, -1, np.ones(2), slots, **state)

    spec = {"horizon": 60, "seeds": 1, "delay": 2, "backend": "vmap"}
    spec |= {"scenario": {"name": make, "kind": [*stores, "earning", "free", "saddle"]}}
    spec |= {"algorithm": {"dtc_oco": {"alpha": 20, "eta": 20, "gamma": 1}}}
    runs = dtc.sweep(spec)["dtc_oco"].to_dataset().squeeze()
    sound = runs.sel(kind="sound")
    total = 60 * sound["mean_cost"].item()
    for kind in ("static", "dynamic"):
        least = stores["sound"].optimum(kind)
        assert sound[f"{kind}_regret"] == pytest.approx(total - least, abs=1e-5 * total)
    assert sound["competitive_ratio"] == pytest.approx(total / least, rel=1e-5)
    assert runs["competitive_ratio"].notnull().values.tolist() == [True, *[False] * 4]
    defined = [True, False, True, True, False]
    assert runs["dynamic_regret"].notnull().values.tolist() == defined
    assert runs["feasible_dynamic_regret"].notnull().values.tolist() == defined
    assert "no sequence" in runs["dynamic_regret_reason"].sel(kind="dry").item()
    assert "together" in runs["static_regret_reason"].sel(kind="saddle").item()
    for name in ("D", "beta", "G", "epsilon", "delta_g", "delta_g_tilde"):
        assert runs[name].attrs["source"] == "estimated"
    assert not runs["dynamic_regret_bound_applies"].any()


@pytest.mark.slow
@pytest.mark.parametrize("memory", [False, True])
def test_a_state_that_starts_at_its_limit_is_feasible_in_float32(memory):
    problem = dtc.Problem(
        lambda x, aim, charge: (x[0] - aim) ** 2 + 1,
        lambda x, aim, charge: jnp.stack([charge - 0.1]),
        lower=-1.0,
        upper=jnp.ones(1),
        slots=np.ones(5),
        state=0.1,
        evolve=lambda x, aim, charge: charge + x[0],
        memory=memory,
    )
    assert dtc.static_benchmark(problem).losses.sum() == pytest.approx(10)
    assert dtc.dynamic_benchmark(problem).losses.sum() == pytest.approx(9)
    assert dtc.simulate(problem, dtc.DTCOCO(1.0, 1.0)).status == 0
