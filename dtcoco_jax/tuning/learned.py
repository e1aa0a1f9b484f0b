"""Learning one algorithm's factors at every delay, and measuring them as a sweep would."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..engine import Study, sweep
from ..errors import InputError
from ..results import groups, mean_interval
from ..spec import Spec, parse
from .factors import Factors
from .learning import Learning
from .reverse_mode import Differentiable
from .search import Search
from .space import Space

VARIANTS = {"as tuned": (1, 1), "τ / 2": (0.5, 1), "2τ": (2, 1), "T / 2": (1, 0.5), "2T": (1, 2)}


class Learned(NamedTuple):
    tables: dict[str, Any]
    """`weights` and `schedule`, as in a spec."""
    path: list[tuple[float, float]]
    improved: bool


def learn(
    study: Study, spec: Spec, search: Search, optimizer: Any, count_done: Callable[[int], None]
) -> list[Learned]:
    """One for each of the spec's delays."""
    space, known, found = search.space, len(spec.seeds), []
    factors = Factors(study, space.label, space.names)
    with study.precision():
        runs = Differentiable(study, space.label, factors, np.array(spec.seeds))
        for plain in search.populations:
            sizes = space.step_sizes(plain.best()[0], plain.delays, slice(known))
            by_delay = {
                int(delay): {
                    k: np.broadcast_to(v, (len(plain.delays), known))[i] for k, v in sizes.items()
                }
                for i, delay in enumerate(plain.delays)
            }
            learning = Learning(runs, by_delay, search.goal, len(study.spec.seeds) - known)
            best, path = learning.descend(factors, spec.tune, optimizer, count_done)
            improved = any(np.any(each) for part in best.logs.values() for each in part.values())
            found += [Learned(factors.spelt(best.logs), path, improved)] * len(plain.delays)
    return found


def add_learned(
    study: Study,
    spaces: list[Space],
    learned: dict[tuple[str, int], Learned],
    specs: dict[int, dict[str, Any]],
    rows: list[dict[str, Any]],
    checks: dict[int, dict[str, Any]] | None,
) -> list[dict[str, Any]]:
    """Puts the learned factors into `specs` and `rows`, and gives the rows on robustness.

    `checks` are the specs on a later stretch of a trace. The factors must win there to be kept.
    """
    robustness, by_label = [], {space.label: space for space in spaces}
    for (label, delay), one in learned.items():
        table, names = (
            specs[delay]["algorithm"][label],
            study.recipes[label].step_size_names,
        )
        plain = {"name": label} | table
        own = {
            row["setting"]: row
            for row in rows
            if (row["algorithm"], row["delay"]) == (label, delay)
        }
        rule = {k: v for k, v in plain.items() if k not in names} | by_label[label].beyond_rule()
        tables = {"rule": rule, "tuned": plain, "learned": plain | one.tables}
        tables = {name: each for name, each in tables.items() if name in (*own, "learned")}
        horizon = study.cases[0].horizon
        found = _measure_variants(study.spec, specs[delay], tables, horizon, VARIANTS)
        row = own["tuned"] | {k: v for k, v in found[len(tables) - 1].items() if k in own["tuned"]}
        robustness += [
            {"algorithm": label, "delay": delay} | {k: v for k, v in each.items() if k != "costs"}
            for each in found
        ]
        row["is_kept"] = not checks or _wins(
            _measure_variants(study.spec, checks[delay], tables, horizon, ["as tuned"]),
            study.spec.violation_measure,
        )
        own["tuned"]["is_kept"] = not row["is_kept"]
        table |= one.tables if row["is_kept"] else {}
        if not one.improved:
            row["note"] = "Learning found nothing better on the tuning seeds."
        elif not row["is_kept"]:
            row["note"] = "These did not win on the trace's second stretch, so they were not kept."
        elif not row["meets_limit"]:
            row["note"] = "These are over the limit on the held-out seeds. Add seeds."
        rows.insert(rows.index(own["tuned"]) + 1, row)
    return robustness


def _wins(rows: list[dict[str, Any]], limited: str) -> bool:
    *_, plain, learned = rows
    no_worse = learned["meets_limit"] or learned[limited] <= plain[limited]
    return bool(no_worse and learned["mean_cost"] < plain["mean_cost"])


def _measure_variants(
    spec: Spec, document: dict[str, Any], tables: dict[str, Any], horizon: int, variants: Any
) -> list[dict[str, Any]]:
    """Each of `tables` on the held-out seeds: as in `document`, and with the delay or T changed."""
    rows: list[dict[str, Any]] = []
    plain = {
        "regret": False,
        "gradients": False,
        "trajectories": False,
        "curve_points": 0,
        "curves": [],
    }
    for variant in variants:
        of_delay, of_horizon = VARIANTS[variant]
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
            row["costs"] = group["mean_cost"].values.ravel().astype(float)
            row["played_delay"] = int(group["delay"].values.flat[0])
            for name in ("mean_cost", "worst_violation", spec.violation_measure):
                row[name], row[f"{name}_interval"] = map(
                    float, mean_interval(group[name].values.ravel())
                )
            within = bool(row[spec.violation_measure] <= spec.tune.violation_limit)
            rows.append(row | {"meets_limit": within, "note": ""})
    return rows
