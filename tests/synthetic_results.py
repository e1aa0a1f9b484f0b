"""Result trees in the stored format, with values that are known in closed form.

The cost is 100 + τ + (log₂(1 + α) - 2)² + (log₂ η - 3)² + seed, and the worst violation is 1 / η.
"""

import numpy as np
import xarray as xr

DEFAULTS = {
    "horizon": 100,
    "seed": [0, 1, 2],
    "delay": [1, 4],
    "alpha": [0.0, 1.0, 3.0, 7.0],
    "eta": [2.0, 4.0, 8.0, 16.0, 32.0],
    "gamma": 1.0,
}


def make_group(curves=True, **axes):
    axes = {name: value for name, value in axes.items() if name not in DEFAULTS} | {
        name: axes.get(name, value) for name, value in DEFAULTS.items()
    }
    dims = [name for name, value in axes.items() if np.ndim(value)]
    data = xr.Dataset(coords=axes)
    zero = xr.DataArray(np.zeros([data.sizes[name] for name in dims]), dims=dims)
    alpha_off, eta_off = np.log2(1 + data.alpha) - 2, np.log2(data.eta) - 3
    data["status"] = zero.astype(np.int8)
    data["mean_cost"] = zero + 100 + data.delay + alpha_off**2 + eta_off**2 + data.seed
    data["worst_violation"] = zero + 1 / data.eta
    data["mean_violation"] = zero - 1 / 3
    data["d_mean_cost_d_alpha"] = zero + 2 * alpha_off / ((1 + data.alpha) * np.log(2))
    data["d_mean_cost_d_eta"] = zero + 2 * eta_off / (data.eta * np.log(2))
    data["beta"] = (0 * data.seed + 8**0.5).assign_attrs(source="exact")
    if curves:
        share = xr.DataArray([0.25, 0.5, 1.0], dims="point")
        data.coords["slot"] = (data.horizon * share).astype(int)
        data["cost_curve"] = data.mean_cost / share
        data["violation_curve"] = data.mean_violation / share
    data["mean_cost"].attrs["units"] = "mW"
    return data.assign_attrs(algorithm="dtc_oco", step_sizes="alpha eta gamma")


def add_bounds(group, estimated=""):
    """Each bound is 4T, from terms T and 3T. The regret bounds need η ≥ 8 and α > 0."""
    zero = 0 * group.mean_cost
    group["static_regret"] = zero + group.horizon / group.delay
    group["dynamic_regret"] = zero - 1
    group["peak_queue"] = zero + 2
    violation = group.worst_violation * group.horizon
    measured = {"violation": violation, "lemma6": violation, "queue": group.peak_queue}
    for bound in ("static_regret", "dynamic_regret", "violation", "lemma6", "queue"):
        regret = bound.endswith("regret")
        applies = (zero == 0) & ((group.eta >= 8) & (group.alpha > 0) | (not regret))
        names = ["gradient", "radius"] if regret else ["drift", "wait"]
        weights = xr.DataArray([1, 3], coords={f"{bound}_term": names})
        group[f"{bound}_bound_terms"] = ((zero + group.horizon) * weights).where(applies)
        limit = (zero + 4 * group.horizon).where(applies)
        group[f"{bound}_bound"] = limit.assign_attrs(estimated=estimated)
        group[f"{bound}_bound_ratio"] = (group[bound] if regret else measured[bound]) / limit
    return group


def flag(group, status, **where):
    """Gives the runs at `where` this status and NaN measures."""
    for name, values in group.data_vars.items():
        if set(group.status.dims) <= set(values.dims):
            values.loc[where] = status if name == "status" else np.nan
    return group


def make_results(groups=None, limit=1.0):
    tree = xr.DataTree.from_dict(groups or {"dtc_oco": make_group()})
    tree.attrs = {
        "violation_limit": limit,
        "spec": "horizon = 100  # </pre><b>spec</b>",
        "versions": '{"jax": "0.10.1"}',
        "device": "cpu",
    }
    return tree


def make_forecast_results(axis="forecast_error", values=(0.0, 0.5, 1.0), **axes):
    """The group "ahead" costs 8 · value - 2 more than "plain", which uses no forecast.

    The forecast's error in the gradient is 3 · value for "plain", and 5 · value for "ahead".
    """
    by_label = {}
    for label, uses in (("plain", 0), ("ahead", 1)):
        group = make_group(seed=[0, 1, 2, 3], **{axis: list(values)}, **axes)
        group["mean_cost"] += uses * (8 * group[axis] - 2)
        errors = ["mean_forecast_gradient_error", "mean_forecast_constraint_error"]
        for name in errors:
            group[name] = 0 * group["mean_cost"] + (3 + 2 * uses) * group[axis]
        by_label[label] = group.assign_attrs(uses_forecast=uses, measures=" ".join(errors))
    return make_results(by_label)
