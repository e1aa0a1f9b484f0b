"""The speed of `Ahead`, and what a forecast is worth on the network and on a real trace.

Every method is tuned for each delay and forecast, with one budget and one limit on violation. It is
then measured on other seeds, or on later days of the trace.
"""

import jax.numpy as jnp
import numpy as np
from scaling import player
from timing import DATA, ROOT, network_spec, race, row

import dtcoco_jax as dtc

TWEETS = DATA / "tweet_volume.csv"
DAY = 288
"""The trace's slots in a day."""
WIDE = [1, 1e5]
SCALE = [0.1, 30]
METHODS = {
    "plain": {"name": "dtc_oco", "alpha": WIDE, "eta": WIDE, "gamma": SCALE},
    "ahead": {"name": "dtc_oco", "ahead": True, "alpha": 0, "eta": WIDE, "gamma": SCALE},
    "blend": {"name": f"{ROOT / 'sweeps/forecast_blend.py'}:Blend"}
    | {"alpha": WIDE, "eta": WIDE, "gamma": SCALE, "ahead_eta": WIDE, "ahead_gamma": SCALE},
}
SHARED = {"delay": [10, 30], "violation_limit": 0.1, "regret": False}
SEARCH = {"budget": 4096, "iterations": 0}


def speed():
    plain = network_spec(8, [1, 5, 10, 20], 16, 8) | {"backend": "fused"}
    ahead = plain | {"forecast": {"error": 0.5}}
    ahead["algorithm"] = {"dtc_oco": plain["algorithm"]["dtc_oco"] | {"ahead": True}}
    slots, seconds = race({"ahead": player(ahead), "plain": player(plain)}, repeats=9)
    ours, peer = (slots[name] / seconds[name] for name in ("ahead", "plain"))
    return row("Ahead, against DTC-OCO with no forecast", ours, "M slots/s", peer, target="≥ 0.6")


def servers(key, horizon, demand, guess):
    """Share ten servers, on average, among ten streams. Each stream's cost is demand / share."""
    return dtc.Problem(
        loss=lambda shares, load: jnp.sum(load / shares),
        constraint=lambda shares, load: jnp.sum(shares, keepdims=True) - 10,
        lower=0.1,
        upper=np.full(10, 10.0),
        initial=np.ones(10),
        slots=demand,
        forecast=guess,
        affine=True,
    )


def on_network(pattern, error):
    spec = {"horizon": 1000, "seeds": 4, "scenario": {"pattern": pattern}}
    return spec | {"forecast": {"error": error}}


def on_tweets(lag):
    """Each seed is a window of two days. The first day serves only as a forecast."""
    demand = {"trace": TWEETS, "first_slot": DAY + 1}
    guess = {"trace": TWEETS, "first_slot": DAY + 1 - lag}
    scenario = {"name": servers, "demand": demand, "guess": guess}
    return {"horizon": 2 * DAY, "seeds": 8, "scenario": scenario}


def worth(name, spec, measuring_seeds):
    """Each method's cost, beside that of plain DTC-OCO."""
    search = SEARCH | {"held_out_seeds": list(measuring_seeds)}
    table = dtc.tune(SHARED | spec | {"algorithm": METHODS, "tune": search}).comparison
    for each in table.itertuples():
        plain = each.mean_cost - each.difference
        remarks = [
            f"± {each.difference_interval / plain:.1%}",
            f"violation {each.worst_violation:.2f}",
            f"starts {each.disagreement / plain:.1%} apart",
            each.note,
        ]
        work = f"{name}, τ = {each.delay}, {each.algorithm} ({'; '.join(filter(None, remarks))})"
        yield row(work, each.mean_cost, "cost", plain)


def measure():
    yield speed()
    for pattern in ("periodic", "iid"):
        for error in (0, 0.5, 1):
            spec = on_network(pattern, error)
            yield from worth(f"Network, {pattern}, error {error}", spec, range(1000, 1032))
    if not TWEETS.exists():
        yield row(f"Yesterday as the forecast: skipped, without {TWEETS.name}", None, "")
        return
    for name, lag in {"perfect": 0, "yesterday": DAY}.items():
        yield from worth(f"Tweets, {name}", on_tweets(lag), range(8, 26))
