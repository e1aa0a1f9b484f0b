"""The benchmarks in hindsight on users' problems, beside CVXPY with Clarabel.

Each is timed once on shapes that the process has not met, so compilation is included, unless its
row says "compiled". CVXPY's time includes building its programme, as ours includes tracing.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from timing import race, row, timed

import dtcoco_jax as dtc

HORIZON, CLASSES, FEATURES, PEER_SLOTS = 1000, 2, 31, 20


def classifier(size, loss):
    """A problem on a box with one affine constraint, and its rows times their labels."""
    random = np.random.default_rng(size)
    features = random.normal(size=(HORIZON, size)) / np.sqrt(size)
    labels = np.sign(features @ random.normal(size=size) + 0.5 * random.normal(size=HORIZON))
    rows = (features * labels[:, None]).astype(np.float32)
    limit = lambda w, _: w.sum(keepdims=True) - 1  # noqa: E731
    return dtc.Problem(lambda w, r: loss(r @ w), limit, -1, np.ones(size), rows, affine=True), rows


def static(name, size, ours, theirs=None, target=""):
    problem, rows = classifier(size, ours)
    seconds, found = timed(lambda: dtc.static_benchmark(problem))
    assert found.feasible
    work = f"Static benchmark, {name}, {size:,} weights"
    if theirs is None:
        return row(work, seconds, "s", target=target)
    w = cp.Variable(size)
    program = cp.Problem(cp.Minimize(cp.sum(theirs(rows @ w))), [cp.sum(w) <= 1, cp.abs(w) <= 1])
    peer_seconds, least = timed(lambda: program.solve(cp.CLARABEL))
    np.testing.assert_allclose(found.losses.sum(), least, rtol=1e-5)
    return row(f"{work}, against CVXPY", seconds, "s", peer_seconds, target=target)


def compiled_hinge():
    problem, rows = classifier(30, lambda margin: jnp.maximum(0, 1 - margin))

    def peer():
        w = cp.Variable(30)
        total = cp.Minimize(cp.sum(cp.pos(1 - rows @ w)))
        return cp.Problem(total, [cp.sum(w) <= 1, cp.abs(w) <= 1]).solve(cp.CLARABEL)

    totals, seconds = race(
        {"ours": lambda: dtc.static_benchmark(problem).losses.sum(), "peer": peer}
    )
    np.testing.assert_allclose(*totals.values(), rtol=1e-6)
    work = "Static benchmark, hinge, 30 weights, compiled, against CVXPY"
    return row(work, seconds["ours"], "s", seconds["peer"], target="≤ 2")


def long_programme(horizon=10_000):
    """Absolute errors with an l1 term, and a decision for each slot under one summed constraint."""
    rows = np.random.default_rng(0).normal(size=(horizon, 10))
    problem = dtc.Problem(
        lambda x, s: jnp.abs(s @ x - 1) + 0.1 * jnp.abs(x).sum(),
        lambda x, s: jnp.stack([x.sum() + 0.3 * s[0] + 0.1]),
        -1,
        np.ones(10),
        rows,
    )
    seconds, found = timed(lambda: dtc.dynamic_benchmark(problem, long_term=True))
    x = cp.Variable(rows.shape, bounds=[-1, 1])
    total = cp.norm1(cp.sum(cp.multiply(rows, x), 1) - 1) + 0.1 * cp.sum(cp.abs(x))
    program = cp.Problem(cp.Minimize(total), [cp.sum(x) + np.sum(0.3 * rows[:, 0] + 0.1) <= 0])
    peer_seconds, least = timed(lambda: program.solve(cp.CLARABEL))
    np.testing.assert_allclose(found.losses.sum(), least, rtol=1e-6)
    work = f"Long-term dynamic benchmark with kinks, T = {horizon:,}, against CVXPY"
    return row(work, seconds, "s", peer_seconds)


def softmax():
    """Softmax regression with 62 weights and a curved constraint, one example in each slot."""
    random = np.random.default_rng(0)
    slots = {"x": random.normal(size=(HORIZON, FEATURES)).astype("f") / 3}
    slots["y"] = np.eye(CLASSES, dtype="f")[random.integers(CLASSES, size=HORIZON)]
    problem = dtc.Problem(
        lambda w, s: -s["y"] @ jax.nn.log_softmax(w.reshape(CLASSES, -1) @ s["x"]),
        lambda w, _: jnp.sum(w**2, keepdims=True) - 4,
        -1,
        np.ones(CLASSES * FEATURES),
        slots,
    )
    seconds, found = timed(lambda: dtc.dynamic_benchmark(problem))
    assert found.feasible.all()
    w, (x, picked) = (
        cp.Variable((CLASSES, FEATURES)),
        map(cp.Parameter, [FEATURES, (CLASSES, FEATURES)]),
    )
    loss = cp.log_sum_exp(w @ x) - cp.sum(cp.multiply(picked, w))
    program = cp.Problem(cp.Minimize(loss), [cp.sum_squares(w) <= 4, cp.abs(w) <= 1])

    def solve(index):
        x.value, picked.value = slots["x"][index], np.outer(slots["y"][index], slots["x"][index])
        return program.solve(cp.CLARABEL)

    solve(0)
    peer_seconds, least = timed(lambda: [solve(index) for index in range(PEER_SLOTS)])
    np.testing.assert_allclose(found.losses[:PEER_SLOTS], least, rtol=1e-5, atol=1e-7)
    ours, peer = 1e3 * seconds / HORIZON, 1e3 * peer_seconds / PEER_SLOTS
    return row(
        "Dynamic benchmark, softmax, against warm CVXPY", ours, "ms a slot", peer, target="≤ 13 ms"
    )


def measure():
    logistic = lambda margin: jax.nn.softplus(-margin)  # noqa: E731
    yield static("logistic", 400, logistic, lambda margin: cp.logistic(-margin), "≤ 0.5")
    yield static("logistic", 2000, logistic, target="≤ 60")
    yield static("hinge", 30, lambda m: jnp.maximum(0, 1 - m), lambda m: cp.pos(1 - m))
    yield compiled_hinge()
    yield long_programme()
    yield softmax()
