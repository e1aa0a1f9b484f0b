"""On real 5G round trips: the newest feedback, every arrival, and waiting for the longest delay.

Each is tuned on 8 seeds of the network and measured on 8 others.
"""

import numpy as np
from timing import DATA, row

import dtcoco_jax as dtc

FILE, COLUMN, SLOT_MS = DATA / "5g_round_trips.txt", "delay(ms)", (10, 2)
SPEC = {"seeds": 8, "tune": {"widen": True, "iterations": 0, "held_out_seeds": 8, "budget": 1024}}
SPEC["algorithm"] = {"dtc_oco": {"alpha": [0.3, 1e3], "eta": [3, 1e4], "gamma": [0.3, 10]}}


def compared(pattern, slot_ms):
    trips = dtc.read_trace(FILE, columns=[COLUMN], gaps="skip")[:, 0]
    spec = SPEC | {"horizon": len(trips), "scenario": {"pattern": pattern}}
    model = {"name": "recorded", "file": FILE, "column": COLUMN, "slot_length": slot_ms}
    longest = int(np.ceil(trips.max() / slot_ms))
    ways = {use: {"delay_model": model | {"use": use}} for use in ("newest", "each")}
    for name, own in (ways | {f"waiting {longest} slots": {"delay": longest}}).items():
        best = dtc.tune(spec | own).comparison.iloc[0]
        work = f"5G, {pattern}, {slot_ms} ms slots, {name} (violation {best.worst_violation:.2f})"
        yield row(f"{work}, ± {best.mean_cost_interval / 1e3:.1f}", best.mean_cost / 1e3, "W")


def measure():
    if not FILE.exists():
        return [row(f"Recorded delays: skipped, without {FILE.name}", None, "")]
    return (r for pattern in ("iid", "periodic") for ms in SLOT_MS for r in compared(pattern, ms))
