"""The paper's four claims, judged from the numbers. All methods share their seeds."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from ..display import counted
from ..results import groups, mean_interval
from .design import (
    BASELINE,
    DTC_OCO,
    MARGIN,
    NEAR,
    ONLY_DELAYED,
    ONLY_PREVIOUS,
    READINGS,
    TOLERANCE,
    variant,
)
from .outcome import Verdict

NEAR_BENCHMARK = "Near the dynamic benchmark"
CHEAPER = "Cheaper than the baseline"
TOLERANT = "More tolerant of delay than the baseline"
ESSENTIAL = "Double regularisation is essential"
DESCENT = "Descent steps lower the cost"
OWN_BEST = "each at its own best"
STRICT = "paper's step sizes, mW, against the baseline's best within every constraint"

RULES = {
    NEAR_BENCHMARK: f"DTC-OCO's mean cost is at most {NEAR:.0%} above the benchmark's.",
    CHEAPER: f"DTC-OCO costs at least {MARGIN:.0%} less, and the 95% interval of the difference "
    "over seeds excludes 0. A case is undecided if the interval neither shows such a gain nor "
    "rules it out, or if the cheaper method also violates more.",
    TOLERANT: "From the shortest delay to the longest, DTC-OCO's cost rises less than the "
    f"baseline's, by at least {MARGIN:.0%} of its cost and with a 95% interval that excludes 0. "
    "The baseline's step sizes are searched anew for each delay.",
    ESSENTIAL: "At delays above 1, DTC-OCO is cheaper than both single-regularisation variants, "
    "by the same test as against the baseline.",
}


def judge(compared: xr.DataTree, own_best: xr.DataTree) -> list[Verdict]:
    verdicts = []
    singles = [ONLY_DELAYED, ONLY_PREVIOUS]
    for unit in groups(compared)[DTC_OCO]["cost_unit"].values.tolist():
        runs = {name: group.sel(cost_unit=unit) for name, group in groups(compared).items()}
        ours = runs[DTC_OCO]
        condition = f"paper's step sizes, {unit}"
        verdicts += [
            _near(ours, condition),
            _cheaper(CHEAPER, condition, ours, [runs[BASELINE]], "mean_violation"),
            _tolerant(condition, ours, runs[BASELINE], "mean_violation"),
        ]
        for reading, words in READINGS.items():
            rivals = [runs[variant(name, reading)] for name in singles]
            verdicts.append(_cheaper(ESSENTIAL, f"{condition}, {words}", ours, rivals))
    runs = groups(own_best)
    verdicts += [
        _cheaper(CHEAPER, STRICT, groups(compared)[DTC_OCO].sel(cost_unit="mW"), [runs[BASELINE]]),
        _cheaper(CHEAPER, OWN_BEST, runs[DTC_OCO], [runs[BASELINE]]),
        _tolerant(OWN_BEST, runs[DTC_OCO], runs[BASELINE], "worst_violation"),
        _cheaper(ESSENTIAL, OWN_BEST, runs[DTC_OCO], [runs[name] for name in singles]),
    ]
    return sorted(verdicts, key=lambda verdict: list(RULES).index(verdict.claim))


def judge_published(condition: str, runs: dict[str, xr.Dataset]) -> list[Verdict]:
    """The claims of the journal version's Figures 4 and 5, by their series."""
    ours = runs["dtc_oco"]
    baseline = runs["saddle_point"]
    singles = [runs["only_alpha"], runs["only_eta"]]
    plain = runs["steps_0"].sel(delay=[10])
    descents = {
        name.removeprefix("steps_"): _cheaper(DESCENT, condition, group.sel(delay=[10]), [plain])
        for name, group in runs.items()
        if name.startswith("steps_") and name != "steps_0"
    }
    cases = {f"{at} M={m}": holds for m, one in descents.items() for at, holds in one.cases.items()}
    return [
        _near(ours, condition),
        _cheaper(CHEAPER, condition, ours, [baseline], "mean_violation"),
        _tolerant(condition, ours, baseline, "mean_violation"),
        _cheaper(ESSENTIAL, condition, ours, singles),
        Verdict(DESCENT, condition, cases, f"M = 8, {descents['8'].evidence}"),
    ]


def cells(group: xr.Dataset, least_delay: int = 1) -> Iterator[tuple[str, dict]]:
    for pattern, delay in itertools.product(
        *(group[n].values.tolist() for n in ("pattern", "delay"))
    ):
        if delay >= least_delay:
            yield f"{pattern} τ={delay}", {"pattern": pattern, "delay": delay}


def _mean(runs: xr.Dataset, measure: str = "mean_cost") -> float:
    return float(np.mean(runs[measure].values, dtype=np.float64))


def _clearly_positive(differences: np.ndarray, cost: float) -> bool | None:
    """False only if the interval rules out a gain of `MARGIN`. Noise is no evidence against."""
    mean, half_width = mean_interval(differences)
    if mean > half_width and mean >= MARGIN * cost:
        return True
    return False if mean + half_width < MARGIN * cost else None


def violates_more(one: xr.Dataset, other: xr.Dataset, measure: str) -> bool:
    """Whether `one` may owe a lower cost to violation that `other` avoids."""
    level = _mean(other, measure)
    if measure == "worst_violation":
        level = max(level, 0)  # Meeting every constraint is enough; the paper's ḡ is to be matched.
    return _mean(one, measure) > level + TOLERANCE[measure]


def _beats(ours: xr.Dataset, rival: xr.Dataset, measure: str) -> bool | None:
    cheaper = _clearly_positive(rival["mean_cost"].values - ours["mean_cost"].values, _mean(rival))
    if cheaper and measure == "mean_violation":
        return True  # The rival is already the cheapest of all that violate no more.
    if violates_more(*((ours, rival) if cheaper else (rival, ours)), measure):
        return None
    return cheaper


def _ranges(ratios: dict[str, list[float]]) -> str:
    ends = {
        name: dict.fromkeys(f"{end(r):.2f}" for end in (np.min, np.max))
        for name, r in ratios.items()
    }
    return ", ".join(f"{' to '.join(each)} {pattern}" for pattern, each in ends.items())


def _near(ours: xr.Dataset, condition: str) -> Verdict:
    cases: dict[str, bool | None] = {}
    ratios: dict[str, list[float]] = {}
    for name, cell in cells(ours):
        ratio = _mean(ours.sel(cell)) / _mean(ours.sel(cell), "dynamic_benchmark_cost")
        cases[name] = ratio <= 1 + NEAR if np.isfinite(ratio) else None
        ratios.setdefault(cell["pattern"], []).append(ratio)
    return Verdict(NEAR_BENCHMARK, condition, cases, f"cost / benchmark: {_ranges(ratios)}")


def _cheaper(
    claim: str,
    condition: str,
    ours: xr.Dataset,
    rivals: Sequence[xr.Dataset],
    measure: str = "worst_violation",
) -> Verdict:
    cases: dict[str, bool | None] = {}
    ratios: dict[str, list[float]] = {}
    # At τ = 1 the two regularisation terms have the same anchor.
    for name, cell in cells(ours, 2 if claim == ESSENTIAL else 1):
        wins = [_beats(ours.sel(cell), rival.sel(cell), measure) for rival in rivals]
        cases[name] = False if False in wins else None if None in wins else True
        cheapest = np.min([_mean(rival.sel(cell)) for rival in rivals])
        ratios.setdefault(cell["pattern"], []).append(_mean(ours.sel(cell)) / cheapest)
    rival = {ESSENTIAL: "cheaper variant", DESCENT: "that of M = 0"}.get(claim, BASELINE)
    evidence = f"cost / {rival}: {_ranges(ratios)}"
    if measure == "mean_violation":
        evidence += _hidden_violation(ours, rivals[0])
    return Verdict(claim, condition, cases, evidence)


def _hidden_violation(ours: xr.Dataset, baseline: xr.Dataset) -> str:
    """ḡ is a signed sum, so a baseline that matches it can still break single constraints."""
    hidden = [
        _mean(baseline.sel(cell), "worst_violation")
        for _, cell in cells(ours)
        if violates_more(baseline.sel(cell), ours.sel(cell), "worst_violation")
    ]
    if not hidden:
        return ""
    return (
        f". In {counted(len(hidden), 'case')}, the matched sum hides that the baseline violates "
        f"a constraint, by up to {max(hidden):.1f} MB/s"
    )


def _tolerant(condition: str, ours: xr.Dataset, baseline: xr.Dataset, measure: str) -> Verdict:
    cases: dict[str, bool | None] = {}
    evidence = []
    ends = [int(ours["delay"].min()), int(ours["delay"].max())]
    for pattern in ours["pattern"].values.tolist():
        first, last = (ours.sel(pattern=pattern, delay=delay) for delay in ends)
        rival_first, rival_last = (baseline.sel(pattern=pattern, delay=delay) for delay in ends)
        rise = last["mean_cost"].values - first["mean_cost"].values
        rival_rise = rival_last["mean_cost"].values - rival_first["mean_cost"].values
        # Cost that the baseline saves by violating would show as a rise, or hide one.
        unfair = violates_more(rival_first, first, measure) or violates_more(
            rival_last, last, measure
        )
        cases[pattern] = None if unfair else _clearly_positive(rival_rise - rise, _mean(first))
        evidence.append(
            f"{rise.mean() / _mean(first):+.0%} against "
            f"{rival_rise.mean() / _mean(rival_first):+.0%} {pattern}"
        )
    text = f"cost from τ={ends[0]} to {ends[1]}: {', '.join(evidence)}"
    return Verdict(TOLERANT, condition, cases, text)
