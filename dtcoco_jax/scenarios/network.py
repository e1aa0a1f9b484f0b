"""The paper's mobile cloud network: J scheduling nodes send work to K processing nodes."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Problem, unaudited
from ..errors import InputError, require_choice
from .randomness import uniform

# Each input is  U(low, high) + swing · sin(2πt / period).
_PATTERNS: dict[str, dict[str, tuple[float, ...]]] = {
    "iid": {"arrival": (10, 100, 0), "gain_db": (-126, -120, 0), "cycles": (1, 3, 0)},
    "periodic": {"arrival": (40, 70, 30), "gain_db": (-129, -126, -3), "cycles": (1, 3, 0.5)},
}
PER_MILLIWATT = {"mW": 1.0, "W": 1e-3}
_LINK_LIMIT, _SERVER_LIMIT, _ARRIVAL, _GAIN, _CYCLES = range(5)
_NEPERS_PER_DB = math.log(10) / 10


@unaudited()
def network(
    key: jax.Array,
    horizon: int,
    *,
    J: int | None = None,
    K: int = 10,
    pattern: str = "iid",
    arrivals: Any = None,
    arrival_mean: float | None = None,
    first_slot: int = 1,
    cost_unit: str = "mW",
    bandwidth_mhz: float = 10.0,
    noise_density_dbm: float = -174.0,
    noise_figure_db: float = 10.0,
    theta: float = 120.0,
    link_rate_low: float = 10.0,
    link_rate_high: float = 100.0,
    server_rate_low: float = 100.0,
    server_rate_high: float = 250.0,
    period: int = 40,
    arrival_low: float | None = None,
    arrival_high: float | None = None,
    arrival_swing: float | None = None,
    gain_db_low: float | None = None,
    gain_db_high: float | None = None,
    gain_db_swing: float | None = None,
    cycles_low: float | None = None,
    cycles_high: float | None = None,
    cycles_swing: float | None = None,
) -> Problem:
    """x = (y row by row, then z), in MB/s; g_t(x) = Cx + d_t; and the cost is

        f_t(x) = Σ_jk (σ² / L_t^jk) (2^(y^jk / bandwidth) - 1) + Σ_k θ (ξ_t^k z^k / 1000)².

    J scheduling nodes send work to K servers, at link rates y and server rates z. Each constraint
    is a node's inflow minus its outflow.

    1 MB/s is 1 kB in each slot of 1 ms, and ξz is in MHz. The exponent has no factor of 8 for bits,
    which would let one link cost 2^80. The default noise is σ² = -174 + 10 log₁₀(10⁷) + 10, or
    -94 dBm. At J = K = 10, β² = |C|₂² = 20.5125.

    Each input is uniform between `_low` and `_high`, plus `_swing` · sin(2πt / period). By default:

    | Input     | "iid"         | "periodic"     |
    |-----------|---------------|----------------|
    | `arrival` | 10, 100, 0    | 40, 70, 30     |
    | `gain_db` | -126, -120, 0 | -129, -126, -3 |
    | `cycles`  | 1, 3, 0       | 1, 3, 0.5      |

    `arrivals`, of shape (slots, J), replaces the random d_t, from its row `first_slot` on.

    Args:
        key: a JAX random key. Seed s of a sweep is `jax.random.key(s)`.
        horizon: the number of slots, T.
        J: the scheduling nodes: 10, or a trace's columns.
        K: the servers.
        pattern: "iid" or "periodic". It sets the defaults of the last nine arguments.
        arrivals: a recorded trace.
        arrival_mean: rescales each column of the whole trace to this mean.
        first_slot: the trace's first row to play, from 1.
        cost_unit: "mW" or "W".
        bandwidth_mhz: of a link.
        noise_density_dbm: for each Hz.
        noise_figure_db: of a receiver.
        theta: θ, in W / GHz².
        link_rate_low: each link's limit is drawn once, from this to the next.
        link_rate_high: in MB/s.
        server_rate_low: likewise for each server.
        server_rate_high: in MB/s.
        period: of the swings, in slots.
        arrival_low: the least d, in kB.
        arrival_high: the largest d, in kB.
        arrival_swing: the size of a sine that is added to d, in kB.
        gain_db_low: the least L, in dB.
        gain_db_high: the largest L, in dB.
        gain_db_swing: the size of a sine that is added to L, in dB.
        cycles_low: the least ξ, in cycles a byte.
        cycles_high: the largest ξ, in cycles a byte.
        cycles_swing: the size of a sine that is added to ξ, in cycles a byte.

    Returns:
        A `Problem`. A longer horizon begins with a shorter one's slots.
    """
    require_choice("pattern", pattern, _PATTERNS)
    require_choice("cost_unit", cost_unit, PER_MILLIWATT)
    usual = _PATTERNS[pattern]
    given_arrival = (arrival_low, arrival_high, arrival_swing)
    arrival = _law("arrival", given_arrival, usual["arrival"])
    gain = _law("gain_db", (gain_db_low, gain_db_high, gain_db_swing), usual["gain_db"], -np.inf)
    cycles = _law("cycles", (cycles_low, cycles_high, cycles_swing), usual["cycles"])
    link_limit = _law("link_rate", (link_rate_low, link_rate_high, 0))
    server_limit = _law("server_rate", (server_rate_low, server_rate_high, 0))
    if arrivals is not None:
        if given_arrival != (None, None, None):
            raise InputError("arrivals replaces arrival_low, _high and _swing. Remove those.")
        arrivals = _recorded(arrivals, horizon, J, arrival_mean, first_slot - 1)
        J = arrivals.shape[1]
    elif arrival_mean is not None:
        raise InputError(
            "arrival_mean rescales a trace. Add arrivals, or set arrival_low and _high."
        )
    elif first_slot != 1:
        raise InputError("first_slot picks a row of a trace. Add arrivals, or remove it.")
    J = 10 if J is None else J
    links = J * K

    unit = PER_MILLIWATT[cost_unit]
    noise_dbm = noise_density_dbm + 10 * math.log10(bandwidth_mhz * 1e6) + noise_figure_db
    # Arrays, unlike Python numbers, are not compiled in, so all settings share one kernel.
    nepers_per_rate = np.full(links, math.log(2) / bandwidth_mhz)
    server_scale = np.full(K, theta * 1e-3 * unit)
    log_link_scale = -_NEPERS_PER_DB * gain
    log_link_scale[0] += _NEPERS_PER_DB * noise_dbm + math.log(unit)
    words = jax.random.key_data(key)

    def draw(law: np.ndarray, stream: int, index: Any, count: int, wave: Any = 0.0) -> jax.Array:
        low, width, swing = jnp.asarray(law, float)
        return (low + swing * wave) + width * uniform(words, stream, index, (count,))

    def slots(index: jax.Array) -> dict[str, jax.Array]:
        wave = jnp.sin(((index + 1) % period).astype(float) * (2 * math.pi / period))
        if arrivals is None:
            demand = draw(arrival, _ARRIVAL, index, J, wave)
        else:
            demand = jnp.asarray(arrivals, float)[index]
        return {
            "arrivals": demand,
            "link_cost": jnp.exp(draw(log_link_scale, _GAIN, index, links, wave)),
            "server_cost": server_scale * draw(cycles, _CYCLES, index, K, wave) ** 2,
        }

    def loss(x: jax.Array, slot: Any) -> jax.Array:
        sending = slot["link_cost"] * (jnp.exp(x[:links] * nepers_per_rate) - 1)
        return jnp.sum(sending) + jnp.sum(slot["server_cost"] * x[links:] ** 2)

    def constraint(x: jax.Array, slot: Any) -> jax.Array:
        sent = x[:links].reshape(J, K)
        return jnp.concatenate([slot["arrivals"] - sent.sum(1), sent.sum(0) - x[links:]])

    return Problem(
        loss,
        constraint,
        lower=0.0,
        upper=_limits(words, link_limit, server_limit, links, K),
        slots=slots,
        affine=True,
        horizon=horizon,
        constants={"beta": math.sqrt(_beta_squared(J, K))},
        groups={"links": slice(links), "servers": slice(links, None)},
        constraint_groups={"scheduling_nodes": slice(J), "processing_nodes": slice(J, None)},
    )


@partial(jax.jit, static_argnames=("links", "K"))
def _limits(words: jax.Array, link: jax.Array, server: jax.Array, links: int, K: int) -> jax.Array:
    return jnp.concatenate(
        [
            link[0] + link[1] * uniform(words, _LINK_LIMIT, 0, (links,)),
            server[0] + server[1] * uniform(words, _SERVER_LIMIT, 0, (K,)),
        ]
    )


def _beta_squared(J: int, K: int) -> float:
    """|C|₂². On vectors that are constant on each side, CCᵀ acts as [[K, -K], [-J, J + 1]]."""
    trace = J + K + 1
    return (trace + math.sqrt(trace**2 - 4 * K)) / 2


def _law(
    name: str, given: tuple[Any, ...], usual: tuple[float, ...] = (0, 0, 0), least: float = 0.0
) -> np.ndarray:
    """(low, high - low, swing), with the pattern's value wherever none is given."""
    low, high, swing = (u if g is None else g for g, u in zip(given, usual, strict=True))
    if low > high:
        raise InputError(f"{name}_low = {low:g} is above {name}_high = {high:g}. Set both.")
    if low - abs(swing) < least:
        raise InputError(f"{name} could fall to {low - abs(swing):g}. Raise {name}_low.")
    return np.array([low, high - low, swing], float)


def _recorded(
    arrivals: Any, horizon: int, J: int | None, mean: float | None, skipped: int
) -> np.ndarray:
    arrivals = np.asarray(arrivals, float)
    if arrivals.ndim != 2 or not np.all(np.isfinite(arrivals) & (arrivals >= 0)):
        raise InputError(
            "arrivals must be finite, non-negative numbers of shape (slots, J). For a trace with "
            'negative cells, set negatives = "zero".'
        )
    slots, nodes = arrivals[skipped:].shape
    if J not in (None, nodes):
        raise InputError(f"J = {J}, but the trace has {nodes} columns. Leave J out.")
    if slots < horizon:
        raise InputError(
            f"The trace has only {slots} slots, but the horizon is {horizon}. "
            f"Set horizon = {slots} or less."
        )
    if mean is not None:
        # The whole trace's mean, so that a longer run begins with the shorter one's slots.
        means = arrivals.mean(axis=0)
        if not means.all():
            raise InputError(
                f"Column {int(means.argmin()) + 1} of the trace is all zeros, so it cannot be "
                "rescaled to arrival_mean. Leave it out with `columns`."
            )
        arrivals = arrivals * (mean / means)
    return arrivals[skipped : skipped + horizon]
