"""On real 5G round trips, stepping with the newest feedback against waiting for the longest delay.

Run on its own, it also draws docs/recorded_delays.png.
"""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from timing import DATA, ROOT, row

import dtcoco_jax as dtc

FILE, COLUMN, SLOT_MS = DATA / "5g_round_trips.txt", "delay(ms)", (10, 5, 2, 1)
GRID = {
    "alpha": {"log": [0.3, 1000], "count": 10},
    "eta": {"log": [3, 10_000], "count": 14},
    "gamma": {"log": [0.3, 10], "count": 12},
}


def compared(slot_ms):
    trips = dtc.read_trace(FILE, columns=[COLUMN], gaps="skip")[:, 0]
    spec = {"horizon": len(trips), "seeds": 16, "regret": False, "curve_points": 0}
    spec |= {"scenario": {"pattern": ["iid", "periodic"]}, "algorithm": {"dtc_oco": GRID}}
    model = {"name": "recorded", "file": FILE, "column": COLUMN, "slot_length": slot_ms}
    longest = int(np.ceil(trips.max() / slot_ms))
    newest, waiting = (
        dtc.sweep(spec | own) for own in ({"delay_model": model}, {"delay": longest})
    )
    age = float(newest["dtc_oco"]["mean_age"].mean())
    groups = {"wait": waiting, "newest": newest}
    groups = {k: v["dtc_oco"].to_dataset().assign_coords(delay=0) for k, v in groups.items()}
    table = dtc.compare(xr.DataTree.from_dict(groups | {"/": xr.Dataset(attrs=newest.attrs)}))
    return table.assign(slot_ms=slot_ms, longest=longest, age=age)


def rows_of(table):
    return [
        row(
            f"5G, {new.pattern}, {new.slot_ms} ms slots (mean age {new.age:.1f}, longest "
            f"{new.longest}): newest against waiting; {new.verdict} {new.note} {old.note}",
            new.mean_cost,
            "mW",
            old.mean_cost,
        )
        for old, new in zip(table[::2].itertuples(), table[1::2].itertuples(), strict=True)
    ]


def measure():
    if not FILE.exists():
        return [row(f"Recorded delays: skipped, without {FILE.name}", None, "")]
    return rows_of(pd.concat(map(compared, SLOT_MS)))


if __name__ == "__main__":
    table, figure = pd.concat(map(compared, SLOT_MS)), Figure((7, 2.8), layout="constrained")
    print(*rows_of(table), sep="\n")
    for ax, (pattern, own) in zip(figure.subplots(1, 2), table.groupby("pattern"), strict=True):
        for label, words in (("wait", "wait for the longest delay"), ("newest", "newest feedback")):
            each = own[own["algorithm"] == label]
            x, cost = np.arange(len(each)), each["mean_cost"] / 1000
            drawn = ax.errorbar(x, cost, each["mean_cost_interval"] / 1000, marker="o", label=words)
            over = ~each["meets_limit"].to_numpy(bool)
            ax.plot(x[over], cost[over], "o", mfc="white", color=drawn[0].get_color(), zorder=3)
        ticks = [f"{ms} ms\n{n}" for ms, n in zip(each["slot_ms"], each["longest"], strict=True)]
        ax.set_xticks(x, ticks)
        ax.set(title=pattern, xlabel="Slot length; longest delay in slots", ylabel="Mean cost (W)")
    ax.legend(frameon=False)
    figure.savefig(ROOT / "docs" / "recorded_delays.png", dpi=110)
