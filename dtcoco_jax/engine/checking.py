"""A program's check against plain `simulate`, over the whole horizon and for every measure.

An unstable run drifts from any other rounding of itself. So the reference restarts from the
program's own state every few slots, and where the two differ, nudged restarts show whether
rounding alone can explain that. Both keep their measures with the same tallies, so those are
checked apart, against plain formulas.
"""

import math
import re
from collections import defaultdict
from itertools import batched, compress, pairwise
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from ..backends import Batch, Program, Span
from ..core import Played
from ..display import assignments, counted
from ..tracing import Tree
from .formulas import Measures, measure_of_curve, misses
from .long_lines import STRIDE, LineCopy, stride_of
from .reference import Outcome, Place, Reference, stacked
from .runs import Runs

_SHORT_HORIZON = 5000
"""Three runs are checked up to this horizon, and one beyond it."""
_MOST_SLOTS = 100_000
_PARTS = 100
"""A longer horizon is checked in so many parts, spread evenly."""
_FORMULA_SLOTS = 1024
_MOST_WAITING_CALLS = 32
_NUDGES = np.geomspace(4, 256, 24)
"""In roundings."""
_SAFETY = 10
_LOOSE = 1e-2


class _Tolerance(NamedTuple):
    """Each is a share."""

    of_move: float
    """Of how far a value has just moved."""
    of_size: float
    """Of its largest size so far."""
    of_terms: float
    """Of each term of a formula."""


_TOLERANCES = {"float32": _Tolerance(1e-3, 1e-5, 1e-4), "float64": _Tolerance(1e-7, 1e-12, 1e-11)}


class Coverage(NamedTuple):
    runs: int
    slots: int
    compared: int
    loose: int
    """Slots in which rounding alone moves the run by over 1%."""
    by_formula: int
    """Runs whose measures were compared with plain formulas."""
    earlier: bool = False


class Disagreement(Exception):
    """The message names the run, the value and both numbers."""


def describe(coverages: list[Coverage]) -> str:
    runs, slots, compared, loose, by_formula, earlier = map(sum, zip(*coverages, strict=True))
    share = "every slot" if compared == slots else f"{compared:,} of the {slots:,} slots"
    sentences = [
        f"Verified against plain simulate: {share} of {counted(runs, 'run')}, from every "
        f"algorithm and scenario setting. Restarted from the sweep's own state every {STRIDE} "
        "slots, it agrees on the state and on every stored measure."
    ]
    if by_formula:
        sentences.append(
            f"In {by_formula} of them, over at most {_FORMULA_SLOTS:,} slots, the measures other "
            "than derivatives also equal plain formulas."
        )
    if compared < slots:
        sentences.append(
            f"A horizon above {_MOST_SLOTS:,} is checked in {_PARTS} even stretches, and a run "
            "that is flagged only up to there."
        )
    if loose:
        sentences.append(
            f"In {loose:,} of those slots, rounding alone moves a value by over 1%, so the check "
            "shows no more than that."
        )
    if earlier:
        sentences.append(
            "The check of the same program and problem was made by an earlier call, at that "
            "call's step sizes and delays."
        )
    return " ".join(sentences)


def distinct_numbers(first: float, second: float) -> tuple[str, str]:
    """With seven digits, or with as many as show two digits of their difference."""
    digits = 7
    if first != second and math.isfinite(first - second):
        closeness = max(abs(first), abs(second)) / abs(first - second)
        digits = max(digits, min(math.ceil(math.log10(closeness)) + 2, 17))
    return f"{first:.{digits}g}", f"{second:.{digits}g}"


def sample_of(runs: Runs, shape: tuple[int, ...]) -> Runs:
    """A batch with the last seed, the longest delay, and step sizes from end to end."""
    delays = np.argsort(runs.delays)[-shape[0] :]
    seeds = np.arange(runs.shape[1])[-min(shape[1], 2) :]
    settings = np.unique(np.linspace(0, runs.shape[2] - 1, min(shape[2], 3)).round()).astype(int)
    return runs.part((delays, seeds, settings))


def check(program: Program, batch: Batch, settings: int, reference: Reference) -> Coverage:
    """Raises the first `Disagreement`."""
    chosen = range(settings) if program.horizon <= _SHORT_HORIZON else [settings // 2]
    delay, seed, _ = (size - 1 for size in batch.shape)
    places: list[Place] = [(delay, seed, each) for each in chosen]
    followers = [_Follower(program, batch, place, reference) for place in places]
    results = program.play(batch, _Watch(program, batch, places, reference, followers))
    for follower in followers:
        follower.settle()
    by_formula = sum(each.check_formulas() for each in followers)
    for follower in followers:
        follower.finish(results)
    return Coverage(
        runs=len(followers),
        slots=len(followers) * program.horizon,
        compared=sum(each.compared for each in followers),
        loose=sum(each.loose for each in followers),
        by_formula=by_formula,
    )


def _next_stop(program: Program, played: int) -> tuple[int, bool]:
    """Where to look next, and whether the slots on the way are compared."""
    horizon = program.horizon
    if played == horizon:
        return horizon, False
    stop = _end_of_stride(program, played)
    if horizon <= _MOST_SLOTS:
        return stop, True
    length = _MOST_SLOTS // _PARTS
    starts = np.linspace(0, horizon - length, _PARTS).astype(int)
    start = int(starts[(starts + length).searchsorted(played + 1)])
    return (start, False) if start > played else (min(stop, start + length), True)


def _end_of_stride(program: Program, played: int) -> int:
    """Or of the block, if that comes first."""
    block_ends = program.blocks.stops
    block_end = int(block_ends[block_ends.searchsorted(played + 1)])
    return min(played - played % STRIDE + STRIDE, block_end)


def _ring_of(batch: Batch) -> int:
    """That of the runs that are followed, which have the longest delay."""
    return int(np.max(batch.inputs.timing.ring))


def _leaf_names(reference: Reference) -> list[str]:
    paths = jax.tree_util.tree_leaves_with_path(reference.shapes)
    return [re.sub(r"^\[\d\]\.(loop\.)?", "", jax.tree_util.keystr(path)) for path, _ in paths]


class _Stretch(NamedTuple):
    """The slots that were played since the last look."""

    start: int
    stop: int
    is_compared: bool


class _Seen(NamedTuple):
    """A stretch that waits to be compared, with the sweep's states around it."""

    stretch: _Stretch
    span: np.ndarray
    before: list[np.ndarray]
    after: list[np.ndarray]


class _Begun(NamedTuple):
    """Stretches that the reference is playing."""

    seen: list[_Seen]
    before: list[np.ndarray]
    plain: list[np.ndarray]


class _Watch:
    """Fetches the states of all followed runs at once, and shows each follower its own."""

    def __init__(
        self,
        program: Program,
        batch: Batch,
        places: list[Place],
        reference: Reference,
        followers: list["_Follower"],
    ) -> None:
        self._program = program
        self._batch = batch
        self._places = places
        self._followers = followers
        self._ring = _ring_of(batch)
        self._line_leaves = reference.line_leaves
        self._kinds = [name.partition("[")[0] for name in _leaf_names(reference)]
        self._only_written = [
            at for at, kind in enumerate(self._kinds) if kind in ("trajectories", "curves")
        ]
        self._next = _Stretch(0, 0, is_compared=False)

    def __call__(self, played: int, state: Tree) -> int:
        program = self._program
        stretch = self._next
        span = program.span(stretch.start, max(played, 1))
        slots = np.minimum(stride_of(stretch.start), program.horizon - 1)
        block = Span(*span.tolist()).first_block
        written = {"trajectories": slots, "curves": program.blocks.rows[block : block + 1]}
        rows = list(map(written.get, self._kinds))
        for at in self._line_leaves if stretch.is_compared else ():
            rows[at] = slots % self._ring
        if any(each.is_following for each in self._followers):
            states = program.loop.some_runs(state, self._batch.shape, self._places, rows)
            for follower, own in zip(self._followers, states, strict=True):
                if follower.is_following:
                    follower.see(stretch, span, own, self._only_written)
        self._next = _Stretch(played, *_next_stop(program, played))
        is_followed = any(each.is_following for each in self._followers)
        return self._next.stop if is_followed else program.horizon


class _Follower:
    """Follows one run of the batch."""

    def __init__(self, program: Program, batch: Batch, place: Place, reference: Reference) -> None:
        self._program = program
        self._place = place
        self._ring = _ring_of(batch)
        self._reference = reference
        self._algorithm = reference.algorithm(place)
        self._tolerance = _TOLERANCES[reference.dtype.name]
        self._random = np.random.default_rng(0)
        self._names = _leaf_names(reference)
        self._largest: dict[str, float] = defaultdict(float)
        self._line: LineCopy | None = None
        self._waiting: list[_Seen] = []
        self._begun: _Begun | None = None
        self._state: list[np.ndarray] = []
        self._restart: tuple[list[np.ndarray], np.ndarray]
        """The state and the span with which the reference plays."""
        self.is_following = True
        self.compared = 0
        self.loose = 0

    def see(
        self, stretch: _Stretch, span: np.ndarray, after: list[np.ndarray], only_written: list[int]
    ) -> None:
        """`after` has a long delay line whole, unless the stretch is compared."""
        start, stop, is_compared = stretch
        before = self._state
        self._state = after
        if not is_compared:
            self._copy_line(after)
            return
        before = list(before)
        for at in only_written:  # it comes from afterwards, and must be written again the same
            before[at] = after[at]
        if self._line:
            before = self._line.windows(before, start)
            after = self._line.keep(after, before, start, stop)
        self._waiting.append(_Seen(stretch, span, before, after))
        # The sweep plays on while the reference compiles.
        calls = 1 if self._reference.compiling.done() else _MOST_WAITING_CALLS
        while len(self._waiting) >= calls * self._reference.at_once:
            self._hand_over()

    def settle(self) -> None:
        """Compares all that has been seen."""
        while self._waiting or self._begun:
            self._hand_over()

    def _hand_over(self) -> None:
        """The reference plays on another core, while the stretches before are compared."""
        earlier = self._begun
        seen = self._waiting[: self._reference.at_once]
        del self._waiting[: len(seen)]
        self._begun = None
        if seen and self.is_following:
            before = stacked([each.before for each in seen])
            spans = np.array([each.span for each in seen])
            reference = self._reference
            given = (self._algorithm, self._ring, spans, reference.no_nudge)
            self._begun = _Begun(seen, before, reference.play_each(before, *given).state)
        if earlier:
            self._compare_stretches(earlier)

    def _compare_stretches(self, begun: _Begun) -> None:
        found = self._named(stacked([each.after for each in begun.seen]))
        plain = self._named([np.asarray(leaf)[: len(begun.seen)] for leaf in begun.plain])
        before = self._named(begun.before)
        names = _compared_names(found, plain)
        is_close, sizes = self._screened(names, found, plain, before)
        for row, ((start, stop, _), span, state, _) in enumerate(begun.seen):
            if not self.is_following:
                return
            self._restart = state, span
            self._largest |= zip(names, sizes[row], strict=True)
            if not (is_close[row].all() and found["converged"][row]):
                own = ({k: v[row, ...] for k, v in each.items()} for each in (found, plain, before))
                suspects = list(compress(names, ~is_close[row]))
                self._compare(suspects, *own, when=f"in slots {start + 1} to {stop}")
            self.compared += stop - start

    def _copy_line(self, state: list[np.ndarray]) -> None:
        rings = {at: state[at] for at in self._reference.line_leaves}
        if self._line:
            self._line.refill(rings)
        elif rings:
            self._line = LineCopy(rings, self._reference.delay, self._ring)

    def finish(self, results: Measures) -> None:
        if not self.is_following:
            return
        own = {name: rows[self._place] for name, rows in results.items()}
        plain = self._plain(self._played_from(*self._restart), at_the_end=True)
        self._compare(_compared_names(own, plain), own, plain, {}, when="at the end")
        for name in (name for name in own if name.endswith("_curve") and not own["status"]):
            measure = measure_of_curve(name)
            if measure not in own:
                continue  # another setting of the scenario has it
            size = _largest(own[measure])
            if measure == "mean_violation":  # its terms may cancel
                size = np.abs(own["violation"]).sum() / self._program.horizon
            if _distance(own[name][-1], own[measure]) > self._tolerance.of_size * size:
                raise self._disagreement("at the end", name, own[name][-1], own[measure], measure)

    def check_formulas(self) -> bool:
        """On the reference's own first slots, so that no drift enters. False if they blow up."""
        slots, tallied = self._first_slots()
        squarable = 1e-4 * np.finfo(self._reference.dtype).max ** 0.5
        if not all(np.all(abs(rows) < squarable) for rows in jax.tree.leaves(slots)):
            return False
        horizon = self._program.horizon
        share = self._tolerance.of_terms
        slack = jax.tree.map(lambda rows: share * abs(rows), slots)
        if misses(tallied, slots, slack, horizon):
            # XLA may compute a value twice, and round the tallied one unlike the one that is kept.
            nudged, _ = self._first_slots(roundings=_NUDGES[0])
            slack = jax.tree.map(lambda s, a, b: s + _SAFETY * abs(a - b), slack, slots, nudged)
            for name, plain in misses(tallied, slots, slack, horizon).items():
                when = f"after slot {len(slots.loss)}"
                raise self._disagreement(when, name, tallied[name], plain, "its formula")
        return True

    def _first_slots(self, roundings: float = 0) -> tuple[Played, Measures]:
        """Up to the end of a block. Nudged slots restart from the plain run's state."""
        program = self._program
        reference = self._reference
        end = program.blocks.stops[program.blocks.stops <= _FORMULA_SLOTS][-1]
        cuts = [0]
        while cuts[-1] < end:
            cuts.append(_end_of_stride(program, cuts[-1]))
        # A window is laid out anew for each stretch, and a nudge is given to each.
        at_once = 1 if reference.has_window or roundings else reference.at_once
        state = reference.blank_state
        line = self._blank_line()
        parts = []
        for stretches in batched(pairwise(cuts), at_once, strict=False):
            spans = np.array([program.span(*each) for each in stretches])
            before = line.windows(state, stretches[0][0])
            given = (self._algorithm, self._ring, spans, reference.no_nudge)
            found = reference.play_each(stacked([before]), *given, chained=True)
            outcomes = jax.tree.map(np.asarray, found)
            slots = outcomes.slots
            if roundings:
                nudged = self._played_from(before, spans[0], roundings)
                slots = jax.tree.map(lambda rows: rows[None], nudged.slots)
            at = np.array([(n, t % STRIDE) for n, own in enumerate(stretches) for t in range(*own)])
            parts.append(jax.tree.map(itemgetter(tuple(at.T)), slots))
            state, measures, _ = jax.tree.map(itemgetter((len(spans) - 1, ...)), outcomes)
            line.keep(state, before, *stretches[0])
        return jax.tree.map(lambda *each: np.concatenate(each, dtype=float), *parts), measures

    def _blank_line(self) -> LineCopy:
        """For the reference's own first slots. It holds nothing where there is no window."""
        reference = self._reference
        length = min(reference.delay, _FORMULA_SLOTS)
        rows = {at: reference.blank_state[at][:1] for at in reference.line_leaves}
        rings = {at: row.repeat(length, 0) for at, row in rows.items()}
        return LineCopy(rings, reference.delay, length)

    def _named(self, state: Tree) -> Measures:
        """With the real queues in one piece, since rounding decides how they are split."""
        values = dict(zip(self._names, state, strict=True))
        queues = np.add(values["levels.carried_queues"], values["levels.queue_changes"])
        return values | {"levels.carried_queues": queues, "levels.queue_changes": queues}

    def _played_from(self, state: Tree, span: np.ndarray, roundings: float = 0) -> Outcome:
        """With the state, the step sizes and x each moved by up to so many `roundings`."""
        reference = self._reference
        ring = self._ring
        if not roundings:
            return reference.play(state, self._algorithm, ring, span, reference.no_nudge)
        reach = roundings * np.finfo(reference.dtype).eps

        def moved(leaf: np.ndarray) -> np.ndarray:
            if leaf.dtype.kind != "f":
                return leaf
            return leaf * (1 + reach * self._random.uniform(-1, 1, leaf.shape)).astype(leaf.dtype)

        given = (state, self._algorithm, reference.no_nudge + 1)
        state, algorithm, factors = jax.tree.map(moved, given)
        return reference.play(state, algorithm, ring, span, factors - 1)

    def _plain(self, outcome: Outcome, at_the_end: bool) -> Measures:
        values = self._named(outcome.state)
        if at_the_end:
            measures = outcome.measures | self._reference.ages()
            values |= {name: np.asarray(value) for name, value in measures.items()}
        return values

    @np.errstate(all="ignore")
    def _screened(
        self, names: list[str], found: Measures, plain: Measures, before: Measures
    ) -> tuple[np.ndarray, list[list[float]]]:
        """Over stretches and names: whether a value is plainly within the tolerance, and its
        largest size so far.
        """
        shape = (len(found["converged"]), len(names))
        gaps, moves, sizes = np.zeros((3, *shape))
        for at, name in enumerate(names):
            ours, theirs, old = (
                each[name].reshape(shape[0], -1) for each in (found, plain, before)
            )
            if theirs.dtype.kind != "f":
                gaps[:, at] = np.where((ours == theirs).all(1), 0, np.inf)
                continue
            gaps[:, at] = abs(ours - theirs).max(1, initial=0)
            moves[:, at] = abs(theirs - old).max(1, initial=0)
            sizes[:, at] = abs(theirs).max(1, initial=0, where=np.isfinite(theirs))
        earlier = np.array([self._largest[name] for name in names])
        sizes[:] = np.maximum(np.maximum.accumulate(sizes), earlier)
        allowed = self._tolerance.of_move * moves + self._tolerance.of_size * sizes
        return np.isfinite(allowed) & (gaps <= allowed), sizes.tolist()

    @np.errstate(all="ignore")
    def _compare(
        self, names: list[str], found: Measures, plain: Measures, before: Measures, *, when: str
    ) -> None:
        if not found.get("converged", True):
            self.is_following = False
            return
        spreads: dict[str, float] = defaultdict(float)
        nudges = iter(_NUDGES)
        is_loose = False
        for name in names:
            ours = found[name]
            theirs = plain[name]
            if ours.tobytes() == theirs.tobytes():
                continue
            if before and _has_blown_up(found) and _has_blown_up(plain):
                self.is_following = False
                return
            size = self._largest[name] = max(self._largest[name], _largest(theirs))
            allowed = 0.0
            if theirs.dtype.kind == "f":
                move = _largest(theirs - before.get(name, theirs))
                allowed = self._tolerance.of_move * move + self._tolerance.of_size * size
            gap = _distance(ours, theirs)
            while gap > allowed + _SAFETY * spreads[name]:
                if (roundings := next(nudges, None)) is None:
                    raise self._disagreement(when, name, ours, theirs, "plain simulate")
                nudged = self._played_from(*self._restart, roundings)
                for key, values in self._plain(nudged, not before).items():
                    spreads[key] = max(spreads[key], _distance(values, plain[key]))
            is_loose |= gap > allowed and spreads[name] > _LOOSE * size
        if is_loose:
            span = Span(*self._restart[1])
            self.loose += int(span.stop - span.start)

    def _disagreement(
        self, when: str, name: str, ours: np.ndarray, theirs: np.ndarray, source: str
    ) -> Disagreement:
        at = np.nan_to_num(np.abs(ours.astype(float) - theirs), nan=np.inf).argmax()
        swept, plain = distinct_numbers(float(ours.flat[at]), float(theirs.flat[at]))
        run = assignments(self._reference.coordinates(self._place))
        return Disagreement(
            f"For {run}, {when}, {name} is {swept} in the sweep and {plain} by {source}."
        )


def _compared_names(found: Measures, plain: Measures) -> list[str]:
    """Kahan's correction is nothing but rounding, and a solver may just miss its tolerance."""
    return [k for k in found if k in plain and not k.startswith(("error", "converged"))]


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)], dtype=float).max(initial=0))


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    """Any two values that are not finite count as equal."""
    first = np.asarray(first, float)
    second = np.asarray(second, float)
    with np.errstate(invalid="ignore"):
        gaps = np.where(np.isfinite(first) | np.isfinite(second), np.abs(first - second), 0)
    return float(np.where(np.isnan(gaps), np.inf, gaps).max(initial=0))


def _has_blown_up(state: Measures) -> bool:
    """In a way that flags the run."""
    vital = ("state.decision", "state.queue", "sums.cost", "sums.violation", "total[0].cost")
    return not all(np.isfinite(state[name]).all() for name in vital if name in state)
