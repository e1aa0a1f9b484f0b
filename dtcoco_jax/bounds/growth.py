"""How regret and violation grow with the horizon and the delay, beside the predicted rates."""

import tomllib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from ..display import assignments, number
from .measures import has_own_theorems, trivial_bound
from .theorems import REGRETS

COLUMNS = ("algorithm", "measure", "axis", "where", "exponent", "low", "high", "predicted", "note")
_ALWAYS_FITTED = ("dynamic_regret", "static_regret")
_FITTED_IF_BOUNDED = (*REGRETS[2:], "hard_violation")
_RATES = {"δ": "path_length", "ν": "delta_g", "κ": "delta_g_tilde"}
_RATES_NEEDED = {"dynamic_regret": "δν", "static_regret": "ν", "violation": "κ"}
_LEAST_POINTS = 3
_MOST_ROWS = 1000


def growth_exponents(results: xr.DataTree) -> pd.DataFrame:
    """The slope of log(mean over seeds) against log T or log τ, for each measure.

    `low` and `high` span its 95% interval over seeds. `predicted` is the bound's exponent under
    the group's step-size rule, or the fitted slope of the algorithm's own bound. `note` explains
    every NaN, and says where a bound is above D R T. The violation is max_c VO^c(T).
    That exponent takes δ, ν and κ from a fit of the stored constants.
    Left out are groups that sweep a step size, and axes that would need over 1,000 rows a measure.

    Args:
        results: what `sweep` or `load` gives.

    Returns:
        A pandas table.
    """
    rows = []
    for label, node in results.children.items():
        group = node.to_dataset()
        step_sizes = group.attrs.get("step_sizes", "").split()
        if not _fitted_measures(group) or set(step_sizes) & set(group.sizes):
            continue
        obstacle = _why_no_prediction(results.attrs.get("spec", ""), label, group, step_sizes)
        for axis in ("horizon", "delay"):
            if group.sizes.get(axis, 0) >= _LEAST_POINTS:
                rows += [(label, *row) for row in _rows(group, axis, obstacle)]
    numbers = dict.fromkeys(("exponent", "low", "high", "predicted"), float)
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(numbers)


def _fitted_measures(group: xr.Dataset) -> list[str]:
    """Beside the violation."""
    always = [name for name in _ALWAYS_FITTED if name in group]
    return always + [name for name in _FITTED_IF_BOUNDED if f"{name}_bound" in group]


def _rows(group: xr.Dataset, axis: str, obstacle: str) -> Iterator[tuple[Any, ...]]:
    like = group[_fitted_measures(group)[0]]
    others = [str(name) for name in like.dims if name not in ("seed", axis)]
    shape = [group.sizes[name] for name in others]
    if np.prod(shape) > _MOST_ROWS:
        return
    points = group[axis].values.astype(float)
    labels = {name: group[name].values for name in others}

    def arranged(values: xr.DataArray) -> np.ndarray:
        whole = values.broadcast_like(like)
        return whole.transpose(*others, "seed", axis).values.astype(float)

    measured = {name: arranged(group[name]) for name in _fitted_measures(group)}
    if group.sizes["constraint"]:
        # fmax passes over the NaN that pads a case with fewer constraints.
        measured["violation"] = arranged(group["violation"].reduce(np.fmax.reduce, "constraint"))
    constants = {
        rate: arranged(group.get(name, xr.DataArray(np.nan))) for rate, name in _RATES.items()
    }
    overruled = arranged(group.get("constraint_delay", group["delay"]) > group["delay"])

    for measure, values in measured.items():
        limits = arranged(group.get(f"{measure}_bound", xr.DataArray(np.nan)))
        is_empty = limits > arranged(trivial_bound(group, measure))
        for place in np.ndindex(*shape):
            *fitted, remark = _fit(points, values[place], measure)
            if has_own_theorems(group):
                predicted, basis = _own_prediction(points, limits[place])
            elif obstacle:
                predicted, basis = np.nan, f"No prediction: {obstacle}."
            elif axis == "delay" and overruled[place].any():
                predicted, basis = np.nan, "No prediction: constraint_delay is above some delays."
            elif axis == "delay":
                predicted, basis = _delay_exponent(measure, group.attrs["rule"]), ""
            else:
                needed = _RATES_NEEDED[measure]
                rates = {rate: _rate(points, constants[rate][place]) for rate in needed}
                predicted, basis = _horizon_prediction(measure, group.attrs, rates)
            where = assignments({n: labels[n][i] for n, i in zip(others, place, strict=True)})
            note = " ".join(
                filter(None, [remark, basis, _emptiness(axis, points, is_empty[place])])
            )
            yield measure, axis, where, *fitted, predicted, note


def _own_prediction(points: np.ndarray, limits: np.ndarray) -> tuple[float, str]:
    complete = limits[np.isfinite(limits).all(axis=1)]
    if not len(complete):
        return np.nan, "No prediction: no seed has a bound at every point."
    if (complete.mean(axis=0) <= 0).any():
        return np.nan, "No prediction: the bound is not above 0 at every point."
    slope = float(_slope_weights(points) @ np.log(complete.mean(axis=0)))
    return slope, "Predicted from the fitted slope of the algorithm's own bound."


def _emptiness(axis: str, points: np.ndarray, is_empty: np.ndarray) -> str:
    """`is_empty` has the shape (seeds, points)."""
    at = is_empty.any(axis=0)
    if not at.any():
        return ""
    where = f"every {axis}" if at.all() else f"{axis} = {', '.join(map(number, points[at]))}"
    seeds = "" if is_empty[:, at].all() else " on some seeds"
    return f"The bound is above D R T at {where}{seeds}, so it says nothing there."


def _slope_weights(points: np.ndarray) -> np.ndarray:
    centred = np.log(points) - np.log(points).mean()
    return centred / np.sum(centred**2)


def _fit(points: np.ndarray, values: np.ndarray, measure: str) -> tuple[float, float, float, str]:
    """The exponent, its interval and a remark, from values of shape (seeds, points)."""
    complete = values[np.isfinite(values).all(axis=1)]
    seeds, noun = len(complete), "violation" if measure.endswith("violation") else "regret"
    if not seeds:
        return np.nan, np.nan, np.nan, f"Nothing to fit: no seed has a {noun} at every point."
    remark = ""
    if seeds < len(values):
        remark = f"Only {seeds} of {len(values)} seeds have a {noun} at every point. "
    means = complete.mean(axis=0)
    if (means <= 0).any():
        count = f"{np.sum(means <= 0)} of {len(means)} points"
        remark += f"Nothing to fit: the mean {noun} is negative or zero at {count}."
        return np.nan, np.nan, np.nan, remark
    weights = _slope_weights(points)
    exponent = float(weights @ np.log(means))
    if seeds == 1:
        return exponent, np.nan, np.nan, remark + "One seed gives no interval."
    if np.allclose(complete, complete[0], rtol=1e-6, atol=0):
        return exponent, np.nan, np.nan, remark + "Seeds that repeat one run give no interval."
    # The delta method on whole seeds, since one seed's points share their input.
    reach = stdtrit(seeds - 1, 0.975) / np.sqrt(seeds)
    half_width = reach * np.std((complete / means) @ weights, ddof=1)
    if ((means <= reach * complete.std(axis=0, ddof=1)) & (complete <= 0).any(axis=0)).any():
        remark += f"Unreliable: a mean {noun} is within noise of zero."
    return exponent, exponent - half_width, exponent + half_width, remark.strip()


def _rate(horizons: np.ndarray, values: np.ndarray) -> float:
    """The exponent of an accumulated variation. On a bounded problem it is from 0 to 1."""
    complete = values[np.isfinite(values).all(axis=1)]
    if not len(complete):
        return np.nan
    means = complete.mean(axis=0)
    varied = means > 0
    if varied.sum() < 2:
        return np.nan if varied.any() else 0.0
    return float(np.clip(_slope_weights(horizons[varied]) @ np.log(means[varied]), 0, 1))


def _horizon_prediction(measure: str, attrs: Any, rates: dict[str, float]) -> tuple[float, str]:
    """The largest power of T among the theorem's terms.

    This gives the corollaries' rates, except that static regret grows as T^((1+δ)/2) under a rule
    with δ > 0, where they claim √T.
    """
    if missing := [_RATES[name] for name, rate in rates.items() if np.isnan(rate)]:
        return np.nan, f"No prediction: the growth of {missing[0]} cannot be fitted."
    alpha = (1 - float(attrs.get("delta", 0))) / 2
    gamma_squared = alpha if attrs["rule"] == "fixed-constraints" else 0.0
    if measure == "violation":
        predicted = max(alpha - gamma_squared, rates["κ"])
    else:
        predicted = max(1 - alpha, gamma_squared + rates["ν"], alpha + rates.get("δ", 0.0))
    fitted = ", ".join(f"{name} = {rate:.2f}" for name, rate in rates.items())
    return predicted, f"Predicted from the fitted {fitted}."


def _delay_exponent(measure: str, rule: str) -> float:
    return 1.0 if measure == "violation" or rule == "unknown-delay" else 0.5


def _why_no_prediction(spec: str, label: str, group: xr.Dataset, step_sizes: list[str]) -> str:
    if group.attrs.get("algorithm") != "dtc_oco" or "rule" not in group.attrs:
        return "the corollaries cover plain DTC-OCO only"
    if "uncovered" in group.attrs:
        return f"the corollaries do not cover {group.attrs['uncovered']}"
    try:
        table = tomllib.loads(spec).get("algorithm", {}).get(label, {})
    except tomllib.TOMLDecodeError:
        return "the stored spec cannot be read"
    by_hand = [name for name in step_sizes if name in table]
    return f"the spec, not the rule, sets {' and '.join(by_hand)}" if by_hand else ""
