"""One run in plain float64 NumPy, straight from the formulas. It shares no code with the package.

Only random bits come from JAX. Everything is small, so nothing here tries to be fast.
"""

from dataclasses import dataclass, field, replace

import jax
import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls
from scipy.special import erfinv

# Domains.


@dataclass
class Faces:
    """The x with rows @ x ≤ limits and equal @ x = levels."""

    rows: np.ndarray
    limits: np.ndarray
    equal: np.ndarray
    levels: np.ndarray

    @property
    def free(self):
        """Orthonormal columns for the directions that keep the equalities."""
        return null_space(self.equal) if len(self.equal) else np.eye(self.rows.shape[1])

    def project(self, point):
        """Least distance by non-negative least squares (Lawson and Hanson, chapter 23)."""
        if len(self.equal):
            point = point - np.linalg.pinv(self.equal) @ (self.equal @ point - self.levels)
        rows = self.rows @ self.free
        lengths = np.linalg.norm(rows, axis=1)
        moved = lengths > 1e-12
        excess = (self.rows @ point - self.limits)[moved] / lengths[moved]
        if excess.max() <= 0:
            return point
        system = np.vstack([-(rows[moved].T / lengths[moved]), excess / excess.max()])
        target = np.eye(len(system))[-1]
        residual = system @ nnls(system, target)[0] - target
        return point - self.free @ residual[:-1] / residual[-1] * excess.max()

    def shrunk(self, radius):
        margins = radius * np.linalg.norm(self.rows @ self.free, axis=1)
        return Faces(self.rows, self.limits - margins, self.equal, self.levels)


def box(lower, upper):
    eye = np.eye(len(lower))
    pinned = lower == upper
    return Faces(np.vstack([eye, -eye]), np.r_[upper, -lower], eye[pinned], lower[pinned])


@dataclass
class Ball:
    center: np.ndarray
    radius: float

    @property
    def free(self):
        return np.eye(len(self.center))

    def project(self, point):
        distance = max(np.linalg.norm(point - self.center), self.radius)
        return self.center + (point - self.center) * self.radius / distance

    def shrunk(self, radius):
        return Ball(self.center, self.radius - radius)


# What an algorithm is told of a slot.


@dataclass
class Told:
    """g(x) = curve |x|² + slope @ x + offset, with the decision that was played and a gradient."""

    curve: np.ndarray
    slope: np.ndarray
    offset: np.ndarray
    state: dict = None
    gradient: np.ndarray = None

    def g(self, x):
        return self.curve * (x @ x) + self.slope @ x + self.offset


class WithMemory:
    """A problem whose gradient is that of the loss had x been played in every earlier slot.

    Its world is the real one, with the number of slots that led to it.
    """

    def __init__(self, problem):
        self.problem = problem
        self.domain, self.start = problem.domain, problem.start
        self.constraint_count = problem.constraint_count
        self.first_world = problem.first_world, 0
        self.forecast = problem.forecast and WithMemory(problem.forecast)

    def loss(self, x, t, world):
        return self.problem.loss(x, t, world[0])

    def constraint_terms(self, t, world):
        return self.problem.constraint_terms(t, world[0])

    def evolve(self, x, world):
        return self.problem.evolve(x, world[0]), world[1] + 1

    def gradient(self, x, t, world):
        def imagined(x):
            reached = self.problem.first_world
            for _ in range(world[1]):
                reached = self.problem.evolve(x, reached)
            return self.problem.loss(x, t, reached)

        return np.array([imagined(x + 1e-30j * e).imag * 1e30 for e in np.eye(len(x))])


# Algorithms. A state is a dict that holds at least x and queue.


@dataclass
class DTCOCO:
    alpha: float
    eta: float
    gamma: float

    def step(self, domain, state, told, factor):
        alpha = self.alpha * factor
        w = self.gamma * state.get("price", 0 * state["queue"])
        pull = alpha * told.state["x"] + self.eta * state["x"]
        pull = pull - (told.gradient + w @ told.slope) / 2
        # P2 has the same curvature in every direction, so one projection solves it.
        x = domain.project(pull / (alpha + self.eta + w @ told.curve))
        excess = self.gamma * told.g(x)
        queue = np.maximum(-excess, state["queue"] + excess)
        return {"x": x, "queue": queue, "price": queue + excess}

    def before_play(self, domain, state, t, key, factor):
        return state


@dataclass
class Restless:
    """Descent with a price on violation, and a random move in every slot."""

    alpha: float
    noise: float

    def step(self, domain, state, told, factor):
        then = told.state["x"]
        queue = np.maximum(state["queue"] + told.g(then), 0)
        push = told.gradient + queue @ (told.slope + 2 * told.curve[:, None] * then)
        return {"x": domain.project(state["x"] - push / (self.alpha * factor)), "queue": queue}

    def before_play(self, domain, state, t, key, factor):
        move = np.float64(jax.random.uniform(key, state["x"].shape, np.float32)) - 0.5
        return state | {"x": domain.project(state["x"] + self.noise * move / (t * factor))}


# The loop.


@dataclass
class Setup:
    """Beside the problem and the algorithm."""

    delays: np.ndarray
    key: jax.Array
    use: str = "newest"
    points: int = 0
    """0 is told the gradient."""
    radius: float = 0.0
    interleaved: bool = False
    power: float = 0.0
    """Of the schedule for alpha."""
    ahead: bool = False
    weights: np.ndarray = None
    """Of shape (B, N, N), with many agents."""
    link_delay: int = 0


@dataclass
class Record:
    decisions: list = field(default_factory=list)
    losses: list = field(default_factory=list)
    constraints: list = field(default_factory=list)
    queues: list = field(default_factory=list)
    at_points: list = field(default_factory=list)
    measures: list = field(default_factory=list)


def slot_key(key, stream, agent, index):
    key = jax.random.fold_in(key, np.uint32(2**32 - stream))
    key = jax.random.fold_in(key, np.uint32(2**32 - agent)) if agent else key
    return jax.random.fold_in(key, index)


def heard_in(t, setup):
    if setup.use == "each":
        return [s for s in range(t) if s + setup.delays[s] == t]
    return [s for s in range(t) if s + setup.delays[s] <= t][-1:]


def mean_norm(rows):
    return np.mean([np.linalg.norm(row) for row in rows])


class Agent:
    """One copy of the algorithm, which meets its own problem."""

    def __init__(self, number, problem, algorithm, setup):
        self.number, self.problem, self.algorithm, self.setup = number, problem, algorithm, setup
        self.domain = problem.domain.shrunk(setup.radius) if setup.points else problem.domain
        self.state = {"x": problem.start(setup.radius), "queue": np.zeros(problem.constraint_count)}
        self.sent, self.errors = [], []

    def decide(self, t, heard_world):
        problem, algorithm, setup = self.problem, self.algorithm, self.setup
        factor = (t + 1) ** setup.power
        if setup.ahead:
            gradient = problem.forecast.gradient(self.state["x"], t, heard_world)
            told = Told(*problem.forecast.constraint_terms(t, heard_world), self.state, gradient)
            offset = told.offset + sum(self.errors[s] for s in heard_in(t, setup))
            self.state = algorithm.step(
                self.domain, self.state, replace(told, offset=offset), factor
            )
        for s in [] if setup.ahead else heard_in(t, setup):
            last = self.sent[s].state if setup.interleaved else self.state
            self.state = algorithm.step(self.domain, last, self.sent[s], factor)
        key = slot_key(setup.key, 2, self.number, t)
        self.state = algorithm.before_play(self.domain, self.state, t + 1, key, factor)
        self.predicted = told.g(self.state["x"]) if setup.ahead else 0

    def play(self, t, world):
        """The points that are played."""
        problem, setup, x = self.problem, self.setup, self.state["x"]
        points, gradient = [x], problem.gradient(x, t, world)
        if setup.points:
            free, key = problem.domain.free, slot_key(setup.key, 1, self.number, t)
            uniform = jax.random.uniform(key, x.shape, np.float32, -1 + 2.0**-24, 1)
            way = free @ free.T @ erfinv(np.float64(uniform))
            way /= np.linalg.norm(way)
            points = [x + setup.radius * way, x - setup.radius * way][: setup.points]
            values = [problem.loss(point, t, world) for point in points]
            rise = values[0] if setup.points == 1 else (values[0] - values[1]) / 2
            gradient = free.shape[1] / setup.radius * rise * way
        self.sent.append(Told(*problem.constraint_terms(t, world), self.state, gradient))
        self.errors.append(self.sent[t].g(x) - self.predicted)
        return points


def mix(agents, t, setup):
    weights = setup.weights[(t - 1) % len(setup.weights)]
    late = max(t - 1 - setup.link_delay, 0)
    for i, agent in enumerate(agents):
        xs = [other.sent[t - 1 if other is agent else late].state["x"] for other in agents]
        agent.state = agent.state | {"x": weights[i] @ xs}


def scores(agents, setup, xs, t, world):
    """Of one point for each agent: the cost, the constraints, and the further measures."""
    losses = np.array([[each.problem.loss(x, t, world) for each in agents] for x in xs])
    excess = np.array([[each.sent[t].g(x) for each in agents] for x in xs])
    own = np.array([excess[i, i] for i in range(len(xs))])
    measures = {"energy": np.mean([x @ x for x in xs])}
    if setup.weights is not None:
        measures["own_cost"] = np.diag(losses).mean()
        measures["own_violation"] = mean_norm(np.maximum(own, 0))
        measures["network_violation"] = mean_norm(np.maximum(excess, 0))
        measures["disagreement"] = mean_norm(xs - np.mean(xs, axis=0))
    if setup.ahead:
        guesses = [(each.problem.forecast, x) for each, x in zip(agents, xs, strict=True)]
        gradients = np.array([each.sent[t].gradient for each in agents])
        guessed = [guess.gradient(x, t, world) for guess, x in guesses]
        measures["forecast_gradient_error"] = np.linalg.norm(guessed - gradients)
        guessed = [Told(*guess.constraint_terms(t, world)).g(x) for guess, x in guesses]
        measures["forecast_constraint_error"] = np.linalg.norm(guessed - own)
    return losses.mean(), own.ravel(), measures


def play(problems, algorithm, setup):
    """`problems` has one for each agent."""
    agents = [Agent(number, each, algorithm, setup) for number, each in enumerate(problems)]
    worlds = [problems[0].first_world]
    record = Record()
    for t in range(len(setup.delays)):
        if t and setup.weights is not None:
            mix(agents, t, setup)
        newest = max([s for s in range(t) if s + setup.delays[s] <= t], default=0)
        for agent in agents:
            agent.decide(t, worlds[newest])
        points = np.array([agent.play(t, worlds[t]) for agent in agents]).swapaxes(0, 1)
        scored = [scores(agents, setup, xs, t, worlds[t]) for xs in points]
        losses, constraints, measures = zip(*scored, strict=True)
        record.decisions.append(np.ravel([agent.state["x"] for agent in agents]))
        record.queues.append(np.ravel([agent.state["queue"] for agent in agents]))
        record.losses.append(np.mean(losses))
        record.at_points.append(constraints)
        record.constraints.append(np.mean(constraints, axis=0))
        record.measures.append({k: np.mean([each[k] for each in measures]) for k in measures[0]})
        worlds.append(problems[0].evolve(points.mean(axis=0)[0], worlds[t]))
    return record
