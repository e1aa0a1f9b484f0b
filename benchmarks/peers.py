"""DTC-OCO on the paper's network as one would write it without this package.

The two here keep only the cost and the accumulated violation.
"""

import math

import jax
import jax.numpy as jnp
import numba
import numpy as np

from dtcoco_jax.scenarios import network

J = K = 10
LINKS = J * K
RATE = math.log(2) / 10
C = np.r_[
    np.c_[-np.kron(np.eye(J), np.ones(K)), np.zeros((J, K))],
    np.c_[np.tile(np.eye(K), J), -np.eye(K)],
]
f32, u32 = np.float32, np.uint32


def stored_input(seeds, horizon):
    """Link costs, server costs, arrivals and rate limits, each with seeds on the first axis."""

    def one(seed):
        problem = network(jax.random.key(seed), horizon)
        slots = jax.vmap(problem.slot)(jnp.arange(horizon))
        return slots["link_cost"], slots["server_cost"], slots["arrivals"], problem.upper

    return tuple(np.array(part) for part in jax.jit(jax.vmap(one))(jnp.arange(seeds)))


def numpy_loop(link, server, arrivals, upper, delay, alpha, eta, gamma):
    """One run, in float64."""
    demand = np.c_[arrivals, np.zeros((len(link), K))]
    x, queue, price, violation = np.zeros(LINKS + K), *np.zeros((3, J + K))
    line, cost = np.zeros((delay, LINKS + K)), 0.0
    for t in range(len(link)):
        if t >= delay:
            x = (line[t % delay] + eta * x - gamma / 2 * (price @ C)) / (alpha + eta)
            x = np.minimum(np.maximum(x, 0), upper)
        flow = C @ x
        if t >= delay:
            excess = gamma * (flow + demand[t - delay])
            queue = np.maximum(-excess, queue + excess)
            price = queue + excess
        power, load = np.exp(RATE * x[:LINKS]), server[t] * x[LINKS:]
        cost += link[t] @ (power - 1) + load @ x[LINKS:]
        violation += flow + demand[t]
        line[t % delay] = alpha * x - np.concatenate([RATE / 2 * link[t] * power, load])
    return cost / len(link)


_FAST = {"fastmath": True, "error_model": "numpy"}


@numba.njit(**_FAST)
def _numba_run(link, server, arrivals, upper, delay, alpha, eta, gamma, violation):
    """Float32, with C applied as row and column sums, in loops that LLVM can vectorise."""
    x, pressure = np.zeros(LINKS + K, f32), np.zeros(LINKS + K, f32)
    queue, price, flow = np.zeros(J + K, f32), np.zeros(J + K, f32), np.zeros(J + K, f32)
    line, power = np.zeros((delay, LINKS + K), f32), np.zeros(LINKS, f32)
    inverse, half_gamma, cost = f32(1) / (alpha + eta), gamma * f32(0.5), 0.0
    for t in range(len(link)):
        memo = line[t % delay]
        if t >= delay:
            for j in range(J):
                for k in range(K):
                    pressure[j * K + k] = price[J + k] - price[j]
            for k in range(K):
                pressure[LINKS + k] = -price[J + k]
            for i in range(LINKS + K):
                step = (memo[i] + eta * x[i] - half_gamma * pressure[i]) * inverse
                x[i] = min(max(step, f32(0)), upper[i])
            for j in range(J):
                sent = f32(0)
                for k in range(K):
                    sent += x[j * K + k]
                flow[j] = -sent
            for k in range(K):
                received = -x[LINKS + k]
                for j in range(J):
                    received += x[j * K + k]
                flow[J + k] = received
            for c in range(J + K):
                excess = gamma * (flow[c] + (arrivals[t - delay, c] if c < J else f32(0)))
                queue[c] = max(-excess, queue[c] + excess)
                price[c] = queue[c] + excess
        for i in range(LINKS):
            power[i] = np.exp2(x[i] * f32(0.1))
        loss = f32(0)
        for i in range(LINKS):
            loss += link[t, i] * (power[i] - f32(1))
            memo[i] = alpha * x[i] - f32(RATE / 2) * link[t, i] * power[i]
        for k in range(K):
            load = server[t, k] * x[LINKS + k]
            loss += load * x[LINKS + k]
            memo[LINKS + k] = alpha * x[LINKS + k] - load
        for c in range(J + K):
            violation[c] += flow[c] + (arrivals[t, c] if c < J else f32(0))
        cost += loss
    return cost / len(link)


@numba.njit(inline="always", **_FAST)
def _mix(pair, rotation):
    left, right = pair
    left = u32(left + right)
    return left, u32(u32(u32(right << u32(rotation)) | (right >> u32(32 - rotation))) ^ left)


@numba.njit(**_FAST)
def _draw(seed, stream, rows, columns, low, width):
    """The product's own Threefry draws, so that the costs can be compared."""
    k0, k1 = u32(0), u32(seed)
    k2 = u32(k1 ^ u32(0x1BD11BDA))
    out = np.empty((rows, columns), f32)
    for t in range(rows):
        for i in range(columns):
            a, b = u32(t), u32(u32(i + (stream << 28)) + k1)
            a, b = _mix(_mix(_mix(_mix((a, b), 13), 15), 26), 6)
            a, b = _mix(_mix(_mix(_mix((u32(a + k1), u32(b + k2 + 1)), 17), 29), 16), 24)
            a, b = _mix(_mix(_mix(_mix((u32(a + k2), u32(b + k0 + 2)), 13), 15), 26), 6)
            a, b = _mix(_mix(_mix(_mix((u32(a + k0), u32(b + k1 + 3)), 17), 29), 16), 24)
            a, b = _mix(_mix(_mix(_mix((u32(a + k1), u32(b + k2 + 4)), 13), 15), 26), 6)
            out[t, i] = f32(low) + f32(width * 2.0**-24) * f32(np.int32(u32(a + k2) >> u32(8)))
    return out


@numba.njit(parallel=True, **_FAST)
def numba_drawing(seeds, horizon, delay, alpha, eta, gamma):
    """Every run draws its own input."""
    costs, violation = np.empty(seeds), np.zeros((seeds, J + K), f32)
    for s in numba.prange(seeds):
        upper = np.concatenate((_draw(s, 0, 1, LINKS, 10, 90)[0], _draw(s, 1, 1, K, 100, 150)[0]))
        link, server = _draw(s, 3, horizon, LINKS, 32, -6), _draw(s, 4, horizon, K, 1, 2)
        for t in range(horizon):
            for i in range(LINKS):
                link[t, i] = np.exp2(link[t, i] * f32(math.log2(10) / 10))
            for k in range(K):
                server[t, k] *= f32(0.12) * server[t, k]
        arrivals = _draw(s, 2, horizon, J, 10, 90)
        costs[s] = _numba_run(link, server, arrivals, upper, delay, alpha, eta, gamma, violation[s])
    return costs
