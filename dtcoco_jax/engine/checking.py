"""A program's check against plain `simulate`, over the whole horizon and for every measure.

An unstable run drifts from any other rounding of itself. So the reference restarts from the
program's own state every few slots, and where the two differ, nudged restarts show whether
rounding alone can explain that.
"""

import re
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backends import Batch, Program
from ..display import assignments
from .reference import STRIDE, Reference
from .runs import Runs

_SHORT, _ALL_SLOTS, _STRETCHES = 5000, 100_000, 100
"""Three runs are checked up to the first horizon, and one beyond it."""
_TOLERANCES = {4: (1e-3, 1e-5), 8: (1e-7, 1e-12)}
"""By a float's size: shares of how far a value has just moved, and of its largest size so far."""
_NUDGES, _SAFETY, _LOOSE = np.geomspace(4, 256, 24), 10, 1e-2


class Coverage(NamedTuple):
    runs: int
    slots: int
    compared: int
    loose: int
    """Slots in which rounding alone moves the run by over 1%."""
    earlier: bool = False


def describe(coverages: list[Coverage]) -> str:
    runs, slots, compared, loose, earlier = map(sum, zip(*coverages, strict=True))
    share = "every slot" if compared == slots else f"{compared:,} of the {slots:,} slots"
    text = (
        f"Verified against plain simulate: {share} of {runs} run(s), from every algorithm and "
        f"scenario setting. Restarted from the sweep's own state every {STRIDE} slots, it agrees "
        "on the state and on every stored measure."
    )
    remarks = {
        f" A horizon above {_ALL_SLOTS:,} is checked in {_STRETCHES} even stretches, and a run "
        "that is flagged only up to there.": compared < slots,
        f" In {loose:,} of those slots, rounding alone moves a value by over 1%, so the check "
        "shows no more than that.": loose,
        " The check of the same program and problem was made by an earlier call, at that call's "
        "step sizes and delays.": earlier,
    }
    return text + "".join(remark for remark, applies in remarks.items() if applies)


def distinct_numbers(first: float, second: float) -> tuple[str, str]:
    """With seven digits, or with two more than it takes to tell them apart."""
    needed = next((n for n in range(1, 17) if f"{first:.{n}g}" != f"{second:.{n}g}"), 15)
    digits = max(needed + 2, 7)
    return f"{first:.{digits}g}", f"{second:.{digits}g}"


def sample_of(runs: Runs, shape: tuple[int, ...]) -> Runs:
    """A batch with the last seed, the longest delay, and step sizes from end to end."""
    settings = np.unique(np.linspace(0, runs.shape[2] - 1, min(shape[2], 3)).round()).astype(int)
    return runs.part(
        (np.argsort(runs.delays)[-shape[0] :], np.arange(runs.shape[1])[-shape[1] :][-2:], settings)
    )


def check(program: Program, batch: Batch, settings: int, reference: Reference) -> Coverage | str:
    """What was covered; or else the first disagreement."""
    chosen = range(settings) if program.horizon <= _SHORT else [settings // 2]
    last = tuple(size - 1 for size in batch.shape[:2])
    followers = [_Follower(program, batch, (*last, setting), reference) for setting in chosen]

    def watch(played: int, state: Any) -> int:
        stop, compared = _next_stop(program, played)
        for follower in followers:
            follower.see(played, state, compared)
        return stop if any(each.going for each in followers) else program.horizon

    try:
        results = program.play(batch, watch)
        for follower in followers:
            follower.finish(results)
    except _Disagreement as fault:
        return str(fault)
    counts = (sum(each.compared for each in followers), sum(each.loose for each in followers))
    return Coverage(len(followers), len(followers) * program.horizon, *counts)


def _next_stop(program: Program, played: int) -> tuple[int, bool]:
    """Where to look next, and whether the slots on the way are compared."""
    horizon, length, stops = program.horizon, _ALL_SLOTS // _STRETCHES, program.blocks.stops
    if played == horizon:
        return horizon, False
    stop = min(played - played % STRIDE + STRIDE, int(stops[stops.searchsorted(played + 1)]))
    if horizon <= _ALL_SLOTS:
        return stop, True
    starts = np.linspace(0, horizon - length, _STRETCHES).astype(int)
    start = int(starts[(starts + length).searchsorted(played + 1)])
    return (start, False) if start > played else (min(stop, start + length), True)


class _Disagreement(Exception):
    pass


class _Follower:
    """Follows one run of the batch."""

    def __init__(self, program: Program, batch: Batch, place: Any, reference: Reference) -> None:
        self._program, self._batch, self._place, self._reference = program, batch, place, reference
        self._algorithm, self._random = reference.algorithm(place), np.random.default_rng(0)
        paths = jax.tree_util.tree_leaves_with_path(reference.shapes)
        self._names = [re.sub(r"^\[\d\]\.(loop\.)?", "", jax.tree_util.keystr(p)) for p, _ in paths]
        self._sizes: dict[str, float] = {}
        self.going, self.compared, self.loose = True, 0, 0
        self._played, self._comparing, self._before = 0, False, list[Any]()
        self._last: tuple[Any, ...] = ()

    def see(self, played: int, state: Any, compare_next: bool) -> None:
        if not self.going:
            return
        program, first = self._program, self._played - self._played % STRIDE
        span = program.span(self._played, max(played, 1))
        rows = {
            "trajectories": np.arange(first, first + STRIDE).clip(max=program.horizon - 1),
            "curves": program.blocks.rows[span[2:3]],
        }
        rows_of = [rows.get(name.partition("[")[0]) for name in self._names]
        after = program.loop.one_run(state, self._batch.shape, self._place, rows_of)
        if self._comparing:
            # What the slots only write comes from afterwards, and must be written again the same.
            before = [
                old if at is None else new
                for old, new, at in zip(self._before, after, rows_of, strict=True)
            ]
            self._last = (before, span)
            found = dict(zip(self._names, after, strict=True))
            self._compare(
                found,
                dict(zip(self._names, before, strict=True)),
                f"in slots {self._played + 1} to {played}",
            )
            self.compared += played - self._played
        self._played, self._comparing, self._before = played, compare_next, after

    def finish(self, results: dict[str, np.ndarray]) -> None:
        if self.going:
            self._compare(
                {name: rows[self._place] for name, rows in results.items()}, {}, "at the end"
            )

    def _plain(self, roundings: float = 0) -> dict[str, Any]:
        def moved(x: Any) -> Any:
            if not roundings or np.asarray(x).dtype.kind != "f":
                return x
            eps = np.finfo(self._reference.nudge.dtype).eps
            return x * (1 + roundings * eps * self._random.uniform(-1, 1, np.shape(x))).astype(
                np.asarray(x).dtype
            )

        (before, span), reference = self._last, self._reference
        before, algorithm, ones = jax.tree.map(
            moved, (before, self._algorithm, reference.nudge + 1)
        )
        state, measures = reference.play(
            before, algorithm, self._batch.inputs.timing.ring, span, ones - 1
        )
        return _whole(dict(zip(self._names, state, strict=True))) | measures | reference.ages()

    @np.errstate(all="ignore")
    def _compare(self, found: dict[str, Any], before: dict[str, Any], when: str) -> None:
        if not found.get("converged", True):
            self.going = False
            return
        found, before, plain = _whole(found), _whole(before), self._plain()
        of_move, of_size = _TOLERANCES[self._reference.nudge.itemsize]
        spreads, nudges, loose = dict[str, float](), iter(_NUDGES), False
        # Kahan's correction is nothing but rounding, and a solver may just miss its tolerance.
        for name in (k for k in found if k in plain and not k.startswith(("error", "converged"))):
            ours, theirs = found[name], np.asarray(plain[name])
            if ours.tobytes() == theirs.tobytes():
                continue
            size = self._sizes[name] = max(self._sizes.get(name, 0), _largest(theirs))
            allowed = (
                of_move * _largest(theirs - before.get(name, theirs)) + of_size * size
                if theirs.dtype.kind == "f"
                else 0
            )
            if before and _is_lost(found, before) and _is_lost(plain, before):
                self.going = False
                return
            while (gap := _distance(ours, theirs)) > allowed + _SAFETY * spreads.get(name, 0):
                if (roundings := next(nudges, None)) is None:
                    at = np.nan_to_num(np.abs(ours.astype(float) - theirs), nan=np.inf).argmax()
                    raise _Disagreement(
                        f"For {assignments(self._reference.where(self._place))}, {when}, {name} is "
                        f"{ours.flat[at]:.7g} in the sweep and {theirs.flat[at]:.7g} by plain "
                        "simulate."
                    )
                for key, values in self._plain(roundings).items():
                    spreads[key] = max(spreads.get(key, 0), _distance(values, plain[key]))
            loose |= gap > allowed and spreads[name] > _LOOSE * size
        self.loose += int(loose and self._last[1][1] - self._last[1][0])


def _whole(values: dict[str, Any]) -> dict[str, Any]:
    """The real queues in one piece, since rounding decides how they are split."""
    if (changes := values.get("levels.queue_changes")) is None:
        return values
    queues = np.add(values["levels.carried_queues"], changes)
    return values | {"levels.carried_queues": queues, "levels.queue_changes": queues}


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)], dtype=float).max(initial=0))


def _distance(first: Any, second: Any) -> float:
    """Any two values that are not finite count as equal."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    gaps = np.where(np.isfinite(first) | np.isfinite(second), np.abs(first - second), 0)
    return float(np.where(np.isnan(gaps), np.inf, gaps).max(initial=0))


def _is_lost(after: dict[str, Any], before: dict[str, Any]) -> bool:
    """Whether a run has just blown up, in a way that flags it."""
    vital = ("state.decision", "state.queue", "sums.cost", "sums.violation", "total[0].cost")
    return not all(np.isfinite(after[name]).all() for name in vital if name in before)
