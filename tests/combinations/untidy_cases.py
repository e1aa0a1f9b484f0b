"""Seeded cases that cover every pair of features, each for the package and for the plain loop."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import plain_loop as plain

import dtcoco_jax as dtc

HORIZON, RADIUS, POWER = 24, 0.02, 0.3
LOWER, UPPER = np.array([0, -0.03, 0.3, -1]), np.array([40, 0.05, 0.3, 0.7])
"""Sides that are 500 times apart, and a pinned variable."""
CENTER = np.array([3.0, 0, 0.3, -0.2])
ROWS = np.array([[1e3, 0, 0, 2e3], [-1e-3, 1e-2, 0, 1e-3], [0, 0, 0, 1], [0, 0, 0, 2]])
LIMITS = np.array([4e3, -1e-4, 0.5, 1])
EQUAL = np.array([[0.01, -1.0, 0, 0.02]]), np.array([0.01])
WEIGHTS = np.array([0.05, 30, 1, 1.5])
MIXING = np.array([[[0.5, 0.3, 0.2], [0.2, 0.5, 0.3], [0.3, 0.2, 0.5]], np.eye(3)[[0, 2, 1]]])
"""Two matrices that take turns, of which the first is not symmetric."""
LINK_DELAY = 2

FEATURES = {
    "domain": ("box", "ball", "simplex", "polytope", "own"),
    "wrapper": ("none", "interleaved", "scheduled", "ahead"),
    "channel": ("fixed", "newest", "each"),
    "points": (0, 1, 2),
    "algorithm": ("dtc_oco", "restless"),
    "state": (False, True),
    "tree": (False, True),
    "curved": (False, True),
    "agents": (False, True),
    "memory": (False, True),
}


class Case(NamedTuple):
    domain: str
    wrapper: str
    channel: str
    points: int
    algorithm: str
    state: bool
    tree: bool
    curved: bool
    agents: bool = False
    memory: bool = False

    def __str__(self):
        named = (k if v is True else v for k, v in self._asdict().items() if v is not False)
        return "-".join(map(str, named))

    @property
    def can_be_written(self):
        return not (self.tree and self.domain == "simplex") and self.memory <= self.state

    @property
    def refusals(self):
        """For each reason to refuse this case, what the error must say."""
        ahead = self.wrapper == "ahead"
        causes = {
            "ConvexSet": self.domain == "own" and self.points,
            "Agents cannot have a state": self.agents and self.state,
            'Set use = "each"': ahead and self.channel == "newest",
            "remove the Bandit": ahead and self.points,
            "a Bandit sees only the values": self.memory and self.points,
        }
        return [words for words, applies in causes.items() if applies]


def pairs_of(case):
    return set(itertools.combinations(zip(FEATURES, case, strict=True), 2))


def covering_cases(seed=0):
    """Greedily, until every pair that can run has run. Then one case for each pair that cannot."""
    every = [Case(*values) for values in itertools.product(*FEATURES.values())]
    every = [case for case in every if case.can_be_written]
    order = np.random.default_rng(seed).permutation(len(every))
    chosen, covered = [], set()
    for reasons in (0, 1):
        pool = {every[i]: pairs_of(every[i]) for i in order if len(every[i].refusals) == reasons}
        while pool[best := max(pool, key=lambda case: len(pool[case] - covered))] - covered:
            chosen.append(best)
            covered |= pool[best]
    return chosen


def draw(case, key, horizon):
    """The slots, and a forecast of them."""
    aims, slopes = jax.random.split(key)
    rows = (2, horizon, *[3] * case.agents)
    both = {
        "aim": jax.random.uniform(aims, (*rows, 4), np.float32),
        "slope": jax.random.uniform(slopes, (*rows, 2, 4), np.float32),
    }
    return [{name: leaf[half] for name, leaf in both.items()} for half in (0, 1)]


# These take NumPy's arrays as well as JAX's.


def loss(x, data, world):
    miss = x - np.array([9, 0.1, 1, 2]) * (data["aim"] * np.ones(4) - 0.2)
    moving = 0 if world is None else 0.5 * ((x - world["last"]) ** 2).sum()
    worn = 0 if world is None else 0.02 * (world["wear"] - 3) ** 2
    return (WEIGHTS * miss**2).sum() + moving + worn


def constraint_terms(curved, data, world):
    wear = 1 if world is None else 1 + 0.02 * world["wear"]
    slope = wear * data["slope"] * np.array([[0.3, 4, 1, 1], [-0.1, 1, 0, -1]])
    return curved * np.array([0.02, 0.1]), slope, np.array([-0.2, 0.05])


def evolve(x, world):
    return world and {"last": x, "wear": 0.5 * world["wear"] + x[0]}


def first_world(case):
    return {"last": np.zeros(4), "wear": 0} if case.state else None


class Restless(dtc.Algorithm):
    alpha: float
    noise: float

    def step(self, problem, state, slot, memo):
        then, gradient = memo
        excess, pull_back = jax.vjp(lambda x: problem.constraint(x, slot), then.decision)
        queue = jnp.maximum(state.queue + excess, 0)
        push = gradient + pull_back(queue)[0]
        return dtc.State(problem.project(state.decision - push / self.alpha), queue), True

    def before_play(self, problem, state, now):
        move = jax.random.uniform(now.key, state.decision.shape, np.float32) - 0.5
        size = self.noise / (now.t * self.alpha)
        return state._replace(decision=problem.project(state.decision + size * move))


ALGORITHMS = {
    "dtc_oco": (dtc.DTCOCO, {"alpha": 40.0, "eta": 30.0, "gamma": 1.5}),
    "restless": (Restless, {"alpha": 80.0, "noise": 20.0}),
}


def scenario(case):
    def as_given(flat):
        return {"W": flat[:3].reshape(1, 3), "b": flat[3]} if case.tree else flat

    def as_flat(x):
        return jnp.append(x["W"], x["b"]) if case.tree else x

    def constraint(x, data, world):
        curve, slope, offset = constraint_terms(case.curved, data, world)
        return slope @ x + offset + (curve * (x @ x) if case.curved else 0)

    def on_tree(function):
        return lambda x, data, world=None: function(as_flat(x), data, world)

    def on_ball(x):
        way = as_flat(x) - CENTER
        return as_given(CENTER + way * 2 / jnp.sqrt(jnp.maximum(way @ way, 4)))

    def make(key, horizon):
        bounds = {"lower": as_given(LOWER), "upper": as_given(UPPER)}
        around = {"lower": as_given(CENTER - 2), "upper": as_given(CENTER + 2)}
        domain = {
            "box": lambda: bounds,
            "ball": lambda: {"domain": dtc.Ball(as_given(CENTER), 2.0)},
            "simplex": lambda: {"domain": dtc.Simplex(4, 3.0)},
            "polytope": lambda: {"domain": dtc.Polytope(ROWS, LIMITS, EQUAL, **bounds)},
            "own": lambda: {"domain": dtc.ConvexSet(on_ball, **around)},
        }[case.domain]()
        slots, forecast = draw(case, key, horizon)
        return dtc.Problem(
            on_tree(loss),
            on_tree(constraint),
            **domain,
            slots=slots,
            forecast=forecast if case.wrapper == "ahead" else None,
            agents=dtc.Agents(MIXING, LINK_DELAY) if case.agents else None,
            affine=not case.curved,
            state=first_world(case),
            evolve=on_tree(lambda x, data, world: evolve(x, world)) if case.state else None,
            memory=case.memory,
            measures={"energy": on_tree(lambda x, data, world: x @ x)},
        )

    return make


def algorithm_of(case, **changes):
    kind, step_sizes = ALGORITHMS[case.algorithm]
    algorithm = kind(**step_sizes | changes)
    if case.wrapper == "scheduled":
        algorithm = dtc.Scheduled(algorithm, alpha=dtc.Power(POWER))
    if case.wrapper == "interleaved":
        algorithm = dtc.Interleaved(algorithm)
    if case.wrapper == "ahead":
        algorithm = dtc.Ahead(algorithm)
    return dtc.Bandit(algorithm, RADIUS, case.points) if case.points else algorithm


def spec_of(case):
    """Its last run has the seed 1, the delay 3 and the step sizes of `ALGORITHMS`."""
    kind, step_sizes = ALGORITHMS[case.algorithm]
    table = {"name": kind, **step_sizes, "alpha": [2 * step_sizes["alpha"], step_sizes["alpha"]]}
    if case.wrapper == "scheduled":
        table["schedule"] = {"alpha": {"power": POWER}}
    if case.wrapper == "interleaved":
        table["interleave"] = True
    if case.wrapper == "ahead":
        table["ahead"] = True
    if case.points:
        table["bandit"] = {"radius": RADIUS, "points": case.points}
    spec = {"horizon": HORIZON, "seeds": 2, "delay": [2, 3], "dtype": "float64"}
    spec |= {"regret": False, "trajectories": True, "verify": False}
    spec |= {"scenario": {"name": scenario(case)}, "algorithm": {"mine": table}}
    if case.channel != "fixed":
        spec["delay_model"] = {"name": "geometric", "loss": 0.1, "use": case.channel}
    return spec


@dataclass
class PlainProblem:
    case: Case
    data: dict
    forecast: "PlainProblem" = None
    constraint_count = 2

    @property
    def domain(self):
        box = plain.box(LOWER, UPPER)
        if self.case.domain == "simplex":
            return plain.Faces(-np.eye(4), np.zeros(4), np.ones((1, 4)), np.array([3.0]))
        if self.case.domain == "polytope":
            own = ROWS, LIMITS, *EQUAL
            return plain.Faces(*map(np.concatenate, zip(vars(box).values(), own, strict=True)))
        return box if self.case.domain == "box" else plain.Ball(CENTER, 2.0)

    @property
    def first_world(self):
        return first_world(self.case)

    def start(self, radius):
        """The point nearest to 0, which a bandit moves into its smaller domain."""
        start = self.domain.project(np.zeros(4))
        if self.case.domain != "box":
            return self.domain.shrunk(radius).project(start)
        half = np.maximum((UPPER - LOWER) / 2, 1e-300)
        return start - radius * (UPPER > LOWER) * (start - (LOWER + UPPER) / 2) / half

    def slot(self, t):
        return {name: np.float64(rows[t]) for name, rows in self.data.items()}

    def loss(self, x, t, world):
        return loss(x, self.slot(t), world)

    def gradient(self, x, t, world):
        """By a complex step, which is exact for a polynomial."""
        return np.array([self.loss(x + 1e-30j * e, t, world).imag * 1e30 for e in np.eye(4)])

    def constraint_terms(self, t, world):
        return constraint_terms(self.case.curved, self.slot(t), world)

    def evolve(self, x, world):
        return evolve(x, world)


def plain_run(case, seed, delays, **changes):
    key = jax.random.key(seed)
    sizes = ALGORITHMS[case.algorithm][1] | changes
    if case.algorithm == "dtc_oco":
        algorithm = plain.DTCOCO(**sizes)
    else:
        algorithm = plain.Restless(sizes["alpha"], sizes["noise"] / sizes["alpha"])
    setup = plain.Setup(
        np.broadcast_to(delays, HORIZON),
        key,
        use="each" if case.channel == "each" else "newest",
        points=case.points,
        radius=RADIUS * bool(case.points),
        interleaved=case.wrapper == "interleaved",
        power=POWER * (case.wrapper == "scheduled"),
        ahead=case.wrapper == "ahead",
        weights=MIXING if case.agents else None,
        link_delay=LINK_DELAY,
    )
    drawn = jax.device_get(draw(case, key, HORIZON))
    by_agent = [jax.tree.map(lambda x, i=i: x[:, i], drawn) for i in range(3 * case.agents)]
    problems = [
        PlainProblem(case, slots, PlainProblem(case, forecast))
        for slots, forecast in by_agent or [drawn]
    ]
    if case.memory:
        problems = list(map(plain.WithMemory, problems))
    return plain.play(problems, algorithm, setup)
