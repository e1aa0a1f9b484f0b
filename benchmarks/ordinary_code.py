"""Problems and algorithms as users write them: the fused loop beside vmap, and vmap beside a
jit(vmap(scan)) written by hand.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln
from scaling import player
from timing import network_spec, race, row, timed

import dtcoco_jax as dtc
from dtcoco_jax.engine import build_study, local_executor, routes_of
from dtcoco_jax.spec import read_spec

HORIZON, SEEDS, SETTINGS, DELAY, UNIT = 2000, 2, 256, 5, "M slots/s"
MATRIX = np.random.default_rng(0).normal(size=(300, 300)).astype("f") / 17


def miss(x, slot):
    return jnp.sum((x - slot["aim"]) ** 2)


def system(x, slot):
    return jnp.eye(4) * (1 + x[:4]) + 0.1 * jnp.outer(slot["aim"][:4], slot["aim"][:4])


LOSSES = {
    "squares": (20, miss),
    "softplus": (20, lambda x, s: jax.nn.softplus(-x @ s["aim"])),
    "a matrix of 40 × 40": (40, lambda x, s: miss(MATRIX[:40, :40] @ x, s)),
    "x[item]": (20, lambda x, s: (x[s["item"]] - 0.5) ** 2),
    "take_along_axis": (20, lambda x, s: miss(jnp.take_along_axis(x, s["graph"], 0), s)),
    "segment_sum": (20, lambda x, s: miss(jax.ops.segment_sum(x, s["graph"], 20), s)),
    "sort": (20, lambda x, s: jnp.sort((x - s["aim"]) ** 2) @ jnp.linspace(0, 1, 20)),
    "top_k": (20, lambda x, s: jax.lax.top_k((x - s["aim"]) ** 2, 3)[0].sum()),
    "cumsum of 100": (100, lambda x, s: miss(jnp.cumsum(x) / 50, s)),
    "Simplex(100)": (100, miss),
    "lgamma of the data": (20, lambda x, s: miss(x, s) + gammaln(1 + s["aim"]).sum()),
    "digamma of the data": (20, lambda x, s: miss(x, s) + digamma(1 + s["aim"]).sum()),
    "a matrix of 300 × 300": (300, lambda x, s: miss(MATRIX @ x, s)),
    "a convolution": (20, lambda x, s: miss(jnp.convolve(x, jnp.ones(5) / 5, "same"), s)),
    "solve": (20, lambda x, s: jnp.linalg.solve(system(x, s), s["aim"][:4]) @ s["aim"][:4]),
    "slogdet": (20, lambda x, s: -jnp.linalg.slogdet(system(x, s))[1]),
    "complex numbers": (20, lambda x, s: jnp.abs(x @ jnp.exp(6j * s["aim"]) - 1) ** 2),
}


class State(NamedTuple):
    decision: Any
    queue: Any
    own: Any


def adam(own, gradient):
    count, mean, square = own[0] + 1, 0.9 * own[1] + 0.1 * gradient, 0.99 * own[2] + gradient**2
    return (count, mean, square), mean / (1 - 0.9**count) / jnp.sqrt(square / (1 - 0.99**count) + 1)


def ring(own, gradient):
    recent = own[1].at[own[0] % 8].set(gradient)
    return (own[0] + 1, recent), recent.mean(0)


def noisy(key, gradient):
    key, now = jax.random.split(key)
    return key, gradient + jax.random.normal(now, gradient.shape)


RULES = {
    "Adam": (lambda x: (jnp.int32(0), x, x), adam),
    "a ring buffer": (lambda x: (jnp.int32(0), jnp.zeros((8, len(x)))), ring),
    "a random key": (lambda _: jax.random.key(0), noisy),
    ".at[argmin].set": (lambda _: (), lambda own, g: (own, g.at[g.argmin()].set(0))),
}


def scenario(name):
    size, loss = LOSSES[name]
    domain = (
        {"domain": dtc.Simplex(size)} if "Simplex" in name else {"lower": 0, "upper": np.ones(size)}
    )

    def make(key, horizon):
        items = jax.random.randint(key, (horizon, size), 0, size)
        slots = {
            "aim": jax.random.uniform(key, (horizon, size)),
            "graph": items,
            "item": items[:, 0],
        }
        return dtc.Problem(loss, lambda x, _: x[:1] - 0.4, slots=slots, affine=True, **domain)

    return make


def algorithm(first, rule):
    class Mine(dtc.Algorithm):
        alpha: float

        def init(self, problem):
            return State(problem.start, jnp.zeros(1), first(problem.start))

        def step(self, problem, state, slot, memo):
            own, move = rule(state.own, memo)
            return State(
                problem.project(state.decision - move / self.alpha), state.queue, own
            ), True

        def remember(self, state, gradient):
            return gradient

    return {"mine": {"name": Mine, "alpha": {"log": [25, 400], "count": SETTINGS}}}


def spec_of(name):
    spec = network_spec(SEEDS, [DELAY], SETTINGS, 1, HORIZON)
    if name in RULES:
        spec["algorithm"], name = algorithm(*RULES[name]), "squares"
    return spec if name == "the network" else spec | {"scenario": {"name": scenario(name)}}


def fused_against_vmap(name):
    study = build_study(read_spec(spec := spec_of(name) | {"verify": False}))
    with local_executor(study) as executor:
        building, ((_, route),) = timed(lambda: routes_of(study, executor))
    if not route.is_fused:
        return row(f"{name}: {route.path}", None, "")
    slots, seconds = race({path: player(spec | {"backend": path}) for path in ("auto", "vmap")}, 2)
    fused, mapped = (slots[path] / seconds[path] for path in slots)
    return row(
        f"{name}, compiled in {building:.1f} s: against vmap", fused, UNIT, mapped, target="≥ 1"
    )


@jax.jit
def by_hand(alphas, problem, slots):
    """DTC-OCO at η = 45 and γ = 1. It keeps only the cost and the violation."""

    def run(alpha):
        def step(carry, inputs):
            (x, queue, price, line, cost, total), (t, old, now) = carry, inputs
            (push,) = jax.vjp(lambda x: problem.constraint(x, old), x)[1](price)
            moved = problem.project((line[t % DELAY] + 45 * x - push / 2) / (alpha + 45))
            excess = jnp.where(t < DELAY, 0, problem.constraint(moved, old))
            x, queue = jnp.where(t < DELAY, x, moved), jnp.maximum(-excess, queue + excess)
            loss, gradient = jax.value_and_grad(problem.loss)(x, now)
            line = line.at[t % DELAY].set(alpha * x - gradient / 2)
            return (
                x,
                queue,
                queue + excess,
                line,
                cost + loss,
                total + problem.constraint(x, now),
            ), None

        none = jnp.zeros(problem.constraint_count)
        first = (problem.start, none, none, jnp.zeros((DELAY, len(problem.start))), 0.0, none)
        old = jax.tree.map(lambda rows: jnp.roll(rows, DELAY, 0), slots)
        return jax.lax.scan(step, first, (jnp.arange(HORIZON), old, slots))[0][4:]

    return jax.vmap(run)(alphas)


def vmap_against_hand(name):
    spec = spec_of(name) | {"backend": "vmap", "verify": False}
    case, alphas = build_study(read_spec(spec)).cases[0], np.geomspace(25, 400, SETTINGS)
    problems = [jax.device_put(case.staged(seed)) for seed in range(SEEDS)]
    inputs = [(each, jax.vmap(each.slot)(jnp.arange(HORIZON))) for each in problems]

    def hand():
        with ThreadPoolExecutor() as pool:
            return list(pool.map(lambda given: np.asarray(by_hand(alphas, *given)[0]), inputs))

    found, seconds = race({"ours": player(spec), "hand": hand}, 5)
    costs = dtc.sweep(spec)["dtc_oco"]["mean_cost"].squeeze()
    np.testing.assert_allclose(costs, np.divide(found["hand"], HORIZON), rtol=2e-4)
    ours, theirs = (found["ours"] / each for each in seconds.values())
    return row(
        f"{name}: vmap against jit(vmap(scan)) on each core", ours, UNIT, theirs, target="≥ 1"
    )


def measure():
    yield from map(vmap_against_hand, ("the network", "squares", "softplus", "a matrix of 40 × 40"))
    yield from map(fused_against_vmap, [*LOSSES, *RULES])
