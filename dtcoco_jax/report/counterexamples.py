"""The runs that are above a bound, which a report puts first."""

import keyword

import numpy as np
import xarray as xr

from ..bounds import exceeded, measured
from ..display import assignments, number, printable
from ..figures import stored_bounds
from ..results import CONSTANTS, groups
from .content import Section, Table

_HEADERS = ("algorithm", "bound", "runs above it", "furthest above", "measured", "its bound")


def counterexample_sections(results: xr.DataTree) -> list[Section]:
    rows = []
    notes = []
    replays = []
    remarks = []
    for label, group in groups(results).items():
        for bound, title in stored_bounds(group).items():
            above = exceeded(group, bound)
            if not above.any():
                continue
            run = _furthest_above(group, bound, above)
            where = {str(name): run[name].item() for name in above.dims}
            rows.append(
                [
                    printable(label),
                    title,
                    f"{int(above.sum()):,} of {int(group[f'{bound}_bound_ratio'].count()):,}",
                    assignments(where),
                    number(measured(run, bound)),
                    number(run[f"{bound}_bound"]),
                ]
            )
            notes.append(_doubts(group, bound))
            replays.append(replay_line(label, where))
            if remark := group.attrs.get("bounds_note"):
                remarks.append(f"{printable(label)}: {printable(remark)}")
    if not rows:
        return []
    text = [
        "These runs are above their bounds by more than rounding and the benchmark's gap. "
        "That refutes a bound on every run, though not one on a mean over random draws. "
        "Given the sweep's spec, the lines beneath the table replay the furthest.",
        *dict.fromkeys(remarks),
    ]
    table = Table(_HEADERS, rows, range(len(rows)), notes)
    listing = "\n".join(dict.fromkeys(replays))
    return [Section("Counterexamples", text, [table], listing=listing, warning=True)]


def replay_line(label: str, where: dict[str, object]) -> str:
    arguments = [
        f"{name}={value!r}"
        if name.isidentifier() and not keyword.iskeyword(name)
        else f"**{{{name!r}: {value!r}}}"
        for name, value in where.items()
    ]
    return f"dtc.replay(spec, {label!r}, {', '.join(arguments)})"


def _furthest_above(group: xr.Dataset, bound: str, above: xr.DataArray) -> xr.Dataset:
    """As a share of what was measured, since a bound may be 0."""
    value = measured(group, bound)
    limit = group[f"{bound}_bound"]
    share = ((value - limit) / (abs(value) + abs(limit))).where(above).transpose(*above.dims)
    place = np.unravel_index(np.nanargmax(share.values), above.shape)
    return group.isel(dict(zip(above.dims, place, strict=True)))


def _doubts(group: xr.Dataset, bound: str) -> str:
    doubts = []
    if estimated := group[f"{bound}_bound"].attrs.get("estimated"):
        doubts.append(
            f"not proved: the bound rests on estimated {', '.join(estimated.split())}, which may "
            "be too low. Give the true value in the problem's constants"
        )
    given = [k for k in CONSTANTS if k in group and group[k].attrs.get("source") == "given"]
    if given:
        doubts.append(f"the problem's own {', '.join(given)} went unchecked")
    return "; ".join(doubts)
