"""Learning one algorithm's factors at every delay, and measuring them as a sweep would."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..engine import Study, sweep
from ..errors import InputError
from ..results import groups, mean_interval
from ..spec import Spec, parse
from .descent import Descent
from .factors import Factors
from .learning import Learning
from .reverse_mode import Differentiable
from .scores import Goal
from .space import Space

VARIANTS = {"as tuned": (1, 1), "τ / 2": (0.5, 1), "2τ": (2, 1), "T / 2": (1, 0.5), "2T": (1, 2)}


class Learned(NamedTuple):
    tables: dict[str, Any]
    """`weights` and `schedule`, as in a spec."""
    path: list[tuple[float, float]]
    improved: bool


def learn(
    study: Study,
    spec: Spec,
    space: Space,
    descents: list[Descent],
    how: tuple[Goal, Any, Callable[[int], None]],
) -> list[Learned]:
    """One for each of the spec's delays."""
    (goal, optimizer, count_done), known, found = how, len(spec.seeds), []
    factors = Factors(study, space.label, space.names)
    with study.precision():
        runs = Differentiable(study, space.label, factors, np.array(spec.seeds))
        for descent in descents:
            sizes = space.step_sizes(descent.best()[0], descent.delays, slice(known))
            by_delay = {
                int(delay): {
                    k: np.broadcast_to(v, (len(descent.delays), known))[i] for k, v in sizes.items()
                }
                for i, delay in enumerate(descent.delays)
            }
            learning = Learning(runs, by_delay, goal, len(study.spec.seeds) - known)
            best, path = learning.descend(factors, spec.tune, optimizer, count_done)
            improved = any(np.any(each) for part in best.logs.values() for each in part.values())
            found += [Learned(factors.spelt(best.logs), path, improved)] * len(descent.delays)
    return found


def add_learned(
    study: Study,
    spaces: list[Space],
    learned: dict[tuple[str, int], Learned],
    specs: dict[int, dict[str, Any]],
    rows: list[dict[str, Any]],
) -> list[dict[str, Any]]:
    """Puts the learned factors into `specs` and `rows`, and gives the rows on robustness."""
    robustness, by_label = [], {space.label: space for space in spaces}
    for (label, delay), one in learned.items():
        table, names = (
            specs[delay]["algorithm"][label],
            study.kinds[label].step_size_names,
        )
        plain = {"name": label} | table
        table |= one.tables
        own = {
            row["setting"]: row
            for row in rows
            if (row["algorithm"], row["delay"]) == (label, delay)
        }
        rule = {k: v for k, v in plain.items() if k not in names} | by_label[label].beyond_rule()
        tables = {"rule": rule, "tuned": plain, "learned": plain | one.tables}
        tables = {name: each for name, each in tables.items() if name in (*own, "learned")}
        found = _measure_variants(study.spec, specs[delay], tables, study.cases[0].horizon)
        robustness += [{"algorithm": label, "delay": delay} | row for row in found]
        row = own["tuned"] | {k: v for k, v in found[len(tables) - 1].items() if k in own["tuned"]}
        if not one.improved:
            row["note"] = "Learning found nothing better on the tuning seeds."
        elif not row["meets_limit"]:
            row["note"] = "These are over the limit on the held-out seeds. Add seeds."
        rows.insert(rows.index(own["tuned"]) + 1, row)
    return robustness


def _measure_variants(
    spec: Spec, document: dict[str, Any], tables: dict[str, dict[str, Any]], horizon: int
) -> list[dict[str, Any]]:
    """Each of `tables` on the held-out seeds: as in `document`, and with the delay or T changed."""
    rows: list[dict[str, Any]] = []
    plain = {"regret": False, "gradients": False, "trajectories": False, "curve_points": 0}
    for variant, (of_delay, of_horizon) in VARIANTS.items():
        changed = document | plain | {"algorithm": tables, "horizon": int(of_horizon * horizon)}
        if of_delay != 1:
            changed["delay"] = max(1, int(of_delay * document.get("delay", [1])[0]))
        try:
            results = sweep(
                parse(
                    changed
                    | {
                        "verify": variant == "as tuned"
                        and bool(spec.own_code)
                        and spec.verify is not False
                    },
                    spec.folder,
                )
            )
        except InputError as error:
            if variant == "as tuned":
                raise
            # A trace may be too short, and recorded delays cannot be scaled.
            rows.append({"variant": variant, "setting": "", "note": f"Not run: {error}"})
            continue
        for setting, group in groups(results).items():
            row: dict[str, Any] = {
                "variant": variant,
                "setting": setting,
                "horizon": changed["horizon"],
            }
            row["played_delay"] = int(group["delay"].values.flat[0])
            for name in ("mean_cost", "worst_violation", spec.violation_measure):
                row[name], row[f"{name}_interval"] = map(
                    float, mean_interval(group[name].values.ravel())
                )
            within = bool(row[spec.violation_measure] <= spec.tune.violation_limit)
            rows.append(row | {"meets_limit": within, "note": ""})
    return rows
