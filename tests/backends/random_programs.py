"""Random programs for the fused loop. `python random_programs.py MINUTES [FIRST]` tries many."""

import sys
import time
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dtcoco_jax.backends import Looped, Unsupported
from dtcoco_jax.tracing import precision

MODES = ("clip", "fill", "drop", "promise_in_bounds")


def tame(a):
    return jnp.clip(jnp.nan_to_num(a), -8, 8)


def places(a, k):
    """Indices that repeat, and fall off both ends unless the mode promises otherwise."""
    found = (tame(a) * len(a) / 2).astype("int32")
    return found % len(a) if MODES[k % 4] == "promise_in_bounds" else found


def halvings(value):
    return lax.while_loop(lambda c: (c[0] > 1) & (c[0] < 99), lambda c: (c[0] / 2, c[1] + 1), value)


def counted(a, b):
    return lax.fori_loop(0, abs(tame(a)).astype(int), lambda i, c: c * 0.5 + i, b)


def scatter(kind):
    def step(a, b, k):
        # Which of two writes to one place wins is not defined, so those write equal values.
        values = b[k] if kind == "set" else tame(b)
        return getattr(a.at[places(b, k)], kind)(values, mode=MODES[k % 4])

    return step


def system(a, b):
    return tame(a[:4]).reshape(2, 2) * 0.1 + jnp.array([[0, 3.0], [3, 0]], a.dtype), tame(b)


def key_of(a):
    return jax.random.fold_in(jax.random.key(3), a.argmax())


def chain(a, b, k):
    for _ in range(30 * k):
        a = a[::-1] * 0.5 + b
    return a


STEPS = {
    "add": lambda a, b, k: a + b,
    "multiply": lambda a, b, k: a * b,
    "divide": lambda a, b, k: a / b,
    "maximum": lambda a, b, k: jnp.maximum(a, b),
    "where": lambda a, b, k: jnp.where(a > b, a, -b),
    "clip": lambda a, b, k: jnp.clip(a, -1, b),
    "exp": lambda a, b, k: jnp.exp(a),
    "log": lambda a, b, k: jnp.log(a),
    "root": lambda a, b, k: jnp.sqrt(jnp.abs(a)) ** 3,
    "whole power": lambda a, b, k: tame(a) ** (b > 0).sum().clip(0, 3),
    "sine": lambda a, b, k: jnp.sin(tame(a)) + jnp.arcsinh(b),
    "lgamma": lambda a, b, k: a + lax.lgamma(3 + jnp.abs(tame(b))),
    "reverse": lambda a, b, k: a[::-1],
    "sort": lambda a, b, k: jnp.sort(a.reshape(1 + k % 2, -1), k % 2 - 1).ravel(),
    "argsort": lambda a, b, k: b[jnp.argsort(a, descending=k > 2)],
    "lexsort": lambda a, b, k: a[jnp.lexsort((a, b > 0))],
    "top k": lambda a, b, k: a.at[:k].set(b[lax.top_k(tame(a), k)[1]]),
    "running": lambda a, b, k: (lax.cumsum, lax.cummax, lax.cummin)[k % 3](tame(a), reverse=k > 2),
    "roll": lambda a, b, k: jnp.roll(a, k),
    "roll by data": lambda a, b, k: jnp.roll(a, b.argmin()),
    "join": lambda a, b, k: jnp.concatenate([a[k:], b[:k]]),
    "transpose": lambda a, b, k: a.reshape(3, -1).T.ravel(),
    "pad": lambda a, b, k: jnp.pad(a[::2], (k // 2, len(a) // 2 - k // 2)),
    "repeat": lambda a, b, k: jnp.repeat(jnp.abs(a).reshape(2, -1).sum(0), 2),
    "dot": lambda a, b, k: a * jnp.abs(b).dot(jnp.abs(a)),
    "convolve": lambda a, b, k: jnp.convolve(tame(a), tame(b[: k + 1]), "same"),
    "solve": lambda a, b, k: jnp.linalg.solve(system(a, b)[0], tame(b).reshape(2, -1)).ravel(),
    "slogdet": lambda a, b, k: a + jnp.linalg.slogdet(system(a, b)[0])[k % 2],
    "random": lambda a, b, k: (
        b + jax.random.normal(jax.random.split(key_of(a), 6)[k], a.shape, "f")
    ),
    "read one": lambda a, b, k: a + b[jnp.argmax(a)],
    "write one": lambda a, b, k: a.at[k].set(b.min()),
    "write by data": lambda a, b, k: a.at[b.argmin()].set(a[b.argmax()]),
    "window": lambda a, b, k: lax.dynamic_update_slice(a, a[:k] + b[:k], places(b, 0)[:1]),
    "gather": lambda a, b, k: a.at[places(b, k)].get(mode=MODES[k % 4]),
    "gather rows": lambda a, b, k: jnp.take(
        a.reshape(-1, 2), places(b[::2], k), 0, mode=("clip", "fill", "wrap")[k % 3]
    ).ravel(),
    "gather along": lambda a, b, k: jnp.take_along_axis(
        a.reshape(2, -1), places(b, 0).reshape(2, -1), k % 2
    ).ravel(),
    "gather's gradient": lambda a, b, k: jax.grad(
        lambda a: jnp.sum(a.at[places(b, k)].get(mode=MODES[k % 4], fill_value=0) ** 2)
    )(tame(a)),
    **{
        f"at {kind}": scatter(kind) for kind in ("set", "add", "subtract", "multiply", "min", "max")
    },
    "at divide": lambda a, b, k: a.at[places(b, 3)].divide(2.0),
    "at power": lambda a, b, k: abs(tame(a)).at[k::2].power(2.0),
    "at rows": lambda a, b, k: (
        a.reshape(-1, 2).at[places(b[:2], 0)].add(tame(b[2:4]), mode=MODES[k % 3]).ravel()
    ),
    "swaps": lambda a, b, k: lax.fori_loop(0, k, lambda i, c: (c[1], c[0][::-1]), (a, b))[0],
    "while": lambda a, b, k: lax.while_loop(lambda c: (c[0] > 2) & (c[0] < 99), lambda c: c / 2, a),
    "while by entry": lambda a, b, k: sum(jax.vmap(halvings)((abs(a) * 9, b))),
    "count by entry": lambda a, b, k: jax.vmap(jax.vmap(counted))(
        a.reshape(2, -1), b.reshape(2, -1)
    ).ravel(),
    "count by row": lambda a, b, k: jax.vmap(counted, (0, 1))(a[:2], b.reshape(-1, 2)).ravel(),
    "cond": lambda a, b, k: lax.cond(a[k] > 0, lambda: a * b, lambda: counted(b[0], a)),
    "cond by entry": lambda a, b, k: jax.vmap(lambda a, b: lax.cond(a > b, abs, jnp.negative, a))(
        a, b
    ),
    "switch": lambda a, b, k: lax.switch(places(b, 0)[k], [jnp.flip, jnp.square, jnp.sort], a),
    "scan": lambda a, b, k: lax.scan(
        lambda c, x: (c * 0.5 + x, c), b[0], tame(a), reverse=k > 2, unroll=1 + k % 2
    )[1],
    "scan's gradient": lambda a, b, k: jax.grad(
        lambda a: lax.scan(lambda c, x: (c * 0.5 + x * x, None), a[k], a)[0]
    )(tame(a)),
    "chain": chain,
}
REFUSED = {"at apply": lambda a, b, k: a.at[k].apply(jax.nn.relu)}


def fused(function, runs, shared, target=Looped):
    batched = target(lambda _, *a: function(*a), None, (runs[0], shared), ["k", ""])
    shape = (1, 1, len(runs))
    return [leaf[0, 0] for leaf in batched.fetched(batched([runs, shared], shape), shape)]


def nested(step, kind):
    """The step alone, under `vmap`, or inside a loop."""

    def mapped(a, b, k):
        return jax.vmap(lambda a: step(a, b, k), -1, -1)(jnp.stack([b[::-1], a], -1))[:, k % 2]

    def looped(a, b, k):
        return lax.fori_loop(0, 1 + (b[0] > 0), lambda _, a: step(a, b, k), a)

    return (step, step, step, mapped, looped)[kind]


def check_program(seed, names=None):
    """Each run is held to the plain function, on that run alone."""
    rng, dtype = np.random.default_rng(seed), ["float32", "float64"][seed % 2]
    size, count = rng.choice([6, 12, 42]), rng.choice([1, 7, 19])
    plan = [
        (str(name), *map(int, (*rng.integers(0, n + 2, 2), rng.integers(6), rng.integers(5))))
        for n, name in enumerate(names or rng.choice(list(STEPS), 8))
    ]

    def program(*values):
        values = list(values)
        for name, first, second, k, kind in plan:
            step = nested((STEPS | REFUSED)[name], kind)
            values.append(step(values[first], values[second], k))
        return values[2:]

    inputs = rng.normal(size=(count + 1, size)).astype(dtype)
    odd = rng.random(inputs.shape) < 0.03
    inputs[odd] = rng.choice([np.nan, np.inf, -np.inf, 0, 1e30], odd.sum())
    # Random numbers are drawn in float32.
    eps = np.finfo("f" if any(name == "random" for name, *_ in plan) else dtype).eps
    with precision(float64=dtype == "float64"), np.errstate(all="ignore"):
        plain, found = jax.jit(program), fused(program, inputs[1:], inputs[0])
        nudges = 1 + 8 * eps * rng.choice([-1, 0, 1], (4, *inputs.shape)).astype(dtype)
        for run in range(count):
            expected = np.array(plain(inputs[run + 1], inputs[0]))
            nearby = [plain(*(inputs * nudge)[[run + 1, 0]]) for nudge in nudges]
            rounding = np.nan_to_num(np.abs(np.array(nearby) - expected), nan=0).max(0)
            ours = np.array([step[run] for step in found])
            allowed = 100 * eps * (1 + np.abs(expected)) + 10 * rounding
            same = np.isclose(ours, expected, 0, 0, True) | (np.abs(ours - expected) <= allowed)
            if not same.all():
                # XLA can overwrite an array that it has yet to read, unless it goes step by step.
                with jax.disable_jit():
                    expected = np.array(program(*map(jnp.asarray, inputs[[run + 1, 0]])))
                same = np.isclose(ours, expected, 0, 0, True) | (np.abs(ours - expected) <= allowed)
            assert same.all(), (seed, run, plan[same.all(1).argmin()], ours[~same], expected[~same])


if __name__ == "__main__":
    outcomes, end = Counter(), time.monotonic() + 60 * float(sys.argv[1])
    first = int((sys.argv[2:] or [1000])[0])
    while time.monotonic() < end:
        seed = first + outcomes.total()
        try:
            check_program(seed)
            outcomes["equal"] += 1
        except Unsupported as lacking:
            outcomes[f"refused: {lacking}"] += 1
        except Exception as error:
            outcomes[type(error).__name__] += 1
            print(seed, repr(error)[:400], flush=True)
        if seed % 50 == 0:
            jax.clear_caches()
    print(dict(outcomes))
    sys.exit(any(not name.startswith(("equal", "refused")) for name in outcomes))
