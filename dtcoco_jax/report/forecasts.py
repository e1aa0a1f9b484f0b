"""What a report must say of forecasts, and which settings change them."""

import numpy as np
import pandas as pd
import xarray as xr

from ..display import number
from ..figures import FORECAST_ERRORS, FORECAST_SETTINGS, is_constant
from ..results import delay_model_of, first_group, groups, setting_dims

FORESIGHT = "the forecast's lag is below the delay, so it tells what could not yet be known"
_TIMING = ("delay", "constraint_delay", "horizon", "cost_unit")


def forecast_users(results: xr.DataTree) -> list[str]:
    return [label for label, group in groups(results).items() if group.attrs.get("uses_forecast")]


def forecast_axes(results: xr.DataTree) -> list[str]:
    """The swept settings that change the forecast and nothing else."""
    first = first_group(results)
    swept = [name for name in setting_dims(first) if first.sizes[name] > 1 and name not in _TIMING]
    users = forecast_users(results)
    if not users or FORECAST_ERRORS[0] not in first:
        return []
    if any(name in first.coords for name in FORECAST_SETTINGS):
        return [name for name in swept if name in FORECAST_SETTINGS]
    # Of a scenario's own settings, those that an algorithm with no forecast does not notice.
    blind = [group for label, group in groups(results).items() if label not in users]
    return [
        name
        for name in swept
        if all(_is_level(group, "mean_cost", name) for group in blind)
        and not _is_level((blind or [first])[0], FORECAST_ERRORS[0], name)
    ]


def _is_level(group: xr.Dataset, measure: str, axis: str) -> bool:
    values = group[measure].transpose(axis, ...).values
    return is_constant(values[:, np.isfinite(values).all(0)])


def foresight(group: xr.Dataset) -> xr.DataArray:
    """Over the group's settings: whether its forecast holds a slot that it has not yet heard."""
    if not group.attrs.get("uses_forecast") or "forecast_lag" not in group.coords:
        return xr.DataArray(False)
    return group["forecast_lag"] < _longest_delay(group)


def _longest_delay(group: xr.Dataset) -> xr.DataArray:
    if "constraint_delay" not in group.coords:
        return group["delay"]
    of_constraints = group["constraint_delay"]
    return of_constraints.where(of_constraints > group["delay"], group["delay"])


def with_foresight_notes(table: pd.DataFrame, results: xr.DataTree) -> pd.DataFrame:
    notes = table["note"].tolist()
    for label, group in groups(results).items():
        sees_ahead = foresight(group)
        for at in np.flatnonzero(table["algorithm"] == label) if sees_ahead.any() else ():
            if sees_ahead.sel({name: table[name].iloc[at] for name in sees_ahead.dims}):
                notes[at] = "; ".join(filter(None, [notes[at], FORESIGHT]))
    return table.assign(note=notes)


def foresight_text(results: xr.DataTree) -> list[str]:
    """Where the lag is below the delay, in words."""
    users = forecast_users(results)
    if not users or "forecast_lag" not in (group := groups(results)[users[0]]).coords:
        return []
    lags = np.unique(group["forecast_lag"])
    delays = np.unique(_longest_delay(group))
    places = [
        f"lag {number(lag)} at delay {' or '.join(map(number, delays[delays > lag]))}"
        for lag in lags[lags < delays.max()]
    ]
    text = []
    if places:
        text.append(
            "A lag below the delay tells an algorithm what it could not yet know, so its cost "
            f"shows what such foresight is worth, not what past data can give: {'; '.join(places)}."
        )
    if delay_model_of(results.attrs.get("spec", "")):
        text.append(
            "The delay varies, so in any slot whose delay exceeds the lag, the forecast tells what "
            "could not yet be known."
        )
    return text
