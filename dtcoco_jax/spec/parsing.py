"""Checking a spec's keys and values."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import InputError, require_choice, unknown
from . import limits
from .catalogue import ALGORITHMS, BENCHMARKS, RULES, SCENARIOS, WRAPPERS, BuiltIn
from .document import Source, object_name, read_document
from .factors import take_factors
from .model import (
    FORECAST_KEYS,
    AlgorithmSpec,
    DelayModel,
    ScenarioSpec,
    Spec,
    Trace,
    TuneSpec,
    UserCode,
)
from .trace_options import DELAY_OPTIONS, TRACE_OPTIONS
from .user_code import read_user_code, resolve
from .values import POSITIVE, REAL, Axis, Choice, Number, anything, axis, flag, text

_SEED = Number(0, 2**32 - 1, whole=True)
_STRIDE = Number(0, limits.HORIZON, whole=True)


def _seeds(given: Any, key: str) -> tuple[int, ...] | int:
    if not isinstance(given, list):
        return int(Number(1, limits.SEEDS, whole=True)(given, key))
    seeds = tuple(_SEED(seed, key) for seed in given)
    if not seeds:
        raise InputError(f"{key} is empty. Give a count or at least one seed.")
    seed, times = Counter(seeds).most_common(1)[0]
    if times > 1:
        raise InputError(f"{key} has the seed {seed} repeated. Give each seed once.")
    return seeds


def _regret(given: Any, key: str) -> tuple[str, ...]:
    if not isinstance(given, list) and given not in BENCHMARKS:
        return Spec.regret if flag(given, f"{key}, unless it lists benchmarks,") else ()
    names = [
        Choice(BENCHMARKS)(each, "benchmark in regret:")
        for each in ([given] if isinstance(given, str) else given)
    ]
    return tuple(name for name in BENCHMARKS if name in names)


def _limits(given: object, key: str) -> tuple[tuple[str, float], ...]:
    if not isinstance(given, dict):
        raise InputError(f"Write {key} as a table, such as {key} = {{ mean_backlog = 100 }}.")
    return tuple((name, REAL(given[name], f"{key}.{name}")) for name in sorted(given))


_OPTIONS: dict[str, Any] = {
    "dtype": Choice(("float32", "float64")),
    "regret": _regret,
    "gradients": flag,
    "trajectories": flag,
    "verify": flag,
    "curve_points": Number(0, limits.CURVE_POINTS, whole=True),
    "curves": lambda given, key: tuple(
        sorted({text(each, key) for each in (given if isinstance(given, list) else [given])})
    ),
    "violation_limit": REAL,
    "violation_measure": Choice(("worst_violation", "hard_violation")),
    "backend": Choice(("auto", "fused", "vmap")),
    "limits": _limits,
}
_DELAY_MODEL: dict[str, Any] = {
    "name": Choice(("fixed", "uniform", "geometric", "recorded")),
    "loss": lambda given, key: axis(given, key, Number(0, 1)),
    "use": Choice(("newest", "each")),
    "max_delay": Number(1, limits.DELAY, whole=True),
}
_RECORDED = ("file", "column", "slot_length", "stride", "repeat", *DELAY_OPTIONS)
_FORECAST = {"error": Number(0, 1), "lag": Number(0, limits.HORIZON, whole=True)}
_DELAYS = ("delay", "constraint_delay")
_TOP_KEYS = (
    "horizon",
    "seeds",
    *_DELAYS,
    *_OPTIONS,
    "delay_model",
    "forecast",
    "scenario",
    "algorithm",
    "tune",
)
_TUNE: dict[str, Any] = {
    "violation_limit": REAL,
    "held_out_seeds": _seeds,
    "per_delay": flag,
    "keep_theorems": flag,
    "starts": Number(1, 1024, whole=True),
    "iterations": Number(0, 100_000, whole=True),
    "learn": lambda given, key: tuple(
        Choice(("groups", "schedule"))(each, key)
        for each in (given if isinstance(given, list) else [given])
    ),
    "learning_steps": Number(0, 1_000_000, whole=True),
    "knots": Number(2, 64, whole=True),
    "widen": flag,
    "budget": Number(1, 10_000_000, whole=True),
    "split_trace": flag,
}


_KEYS_OF_TABLES = {
    "[delay_model]": {*_DELAY_MODEL, *_RECORDED} - {"name", "column", *DELAY_OPTIONS},
    "[forecast]": set(_FORECAST),
    "[tune]": set(_TUNE),
    "[algorithm.LABEL]": {*WRAPPERS, "weights", "schedule"},
}
"""For the advice on a key that stands elsewhere."""


def read_spec(source: Source | Spec) -> Spec:
    """Check everything that can be checked without building a problem."""
    if isinstance(source, Spec):
        return source
    return parse(*read_document(source))


def parse(document: dict[str, Any], folder: Path) -> Spec:
    _check_keys(document, _TOP_KEYS, "the spec")
    options = {key: _OPTIONS[key](document[key], key) for key in _OPTIONS if key in document}
    if options.get("curves") and options.get("curve_points") == 0:
        raise InputError("curves needs points to store. Raise curve_points, or remove curves.")
    measure = options.get("violation_measure", Spec.violation_measure)
    if measure in dict(options.get("limits", ())):
        raise InputError(f"violation_limit is the limit on {measure}. Take it out of limits.")

    horizon = None
    if "horizon" in document:
        horizon = axis(document["horizon"], "horizon", Number(2, limits.HORIZON, whole=True))
    scenario = _scenario(_table(document, "scenario"), folder, horizon)
    if "forecast" in document:
        scenario = _with_forecast(scenario, _table(document, "forecast"))
    model = _delay_model(document, folder)
    files = sum(len(trace.files) for trace in scenario.traces.values())
    if not horizon and (files > 1 or not (files or (model and model.file))):
        raise InputError("The spec needs the number of slots, such as horizon = 2000.")
    delays = {
        key: axis(given, key, Number(1, limits.DELAY, whole=True))
        for key, given in ({"delay": 1} | document).items()
        if key in _DELAYS
    }
    if horizon:
        check_delays(delays, min(horizon.values))
    seeds = _seeds(document.get("seeds", 1), "seeds")

    tables = _table(document, "algorithm") or {"dtc_oco": {}}
    _at_most(len(tables), limits.ALGORITHMS, "algorithms")
    tune = _table(document, "tune")
    _check_keys(tune, _TUNE, "[tune]")
    tune = {"violation_limit": options.get("violation_limit", Spec.violation_limit)} | tune
    spec = Spec(
        document,
        folder,
        horizon,
        tuple(range(seeds)) if isinstance(seeds, int) else seeds,
        delays,
        scenario,
        {label: _algorithm(label, _table(tables, label, "algorithm."), folder) for label in tables},
        TuneSpec(**{key: _TUNE[key](value, f"tune.{key}") for key, value in tune.items()}),
        model,
        **options,
    )
    _at_most(spec.cases, limits.CASES, "combinations of scenario settings and horizons")
    _at_most(spec.runs, limits.RUNS, "runs")
    return spec


def check_delays(delays: dict[str, Axis], horizon: int) -> None:
    for key, delay in delays.items():
        if max(delay.values) >= horizon:
            raise InputError(
                f"{key} = {max(delay.values)} is not below the horizon, {horizon}, so no feedback "
                "would arrive. Lower it, or raise the horizon."
            )


def _scenario(table: dict[str, Any], folder: Path, horizon: Axis | None) -> ScenarioSpec:
    table = dict(table)
    name, code, kinds = _target(table.pop("name", "network"), SCENARIOS, "scenario", folder)
    traces: dict[str, Trace] = {}
    if name == "network":
        _check_keys(table, ["name", *kinds, "arrivals", *TRACE_OPTIONS], "[scenario]")
        options = _trace_options(table, TRACE_OPTIONS, "scenario")
        table = {key: value for key, value in table.items() if key not in options}
        if not isinstance(table.get("arrivals", {}), dict):
            files = _files(table["arrivals"], "scenario.arrivals", folder)
            traces["arrivals"] = Trace(files, options, is_table=False)
        elif options and "arrivals" in table:
            raise InputError(f"Move scenario.{next(iter(options))} into the table of arrivals.")
        elif options:
            raise InputError(f'scenario.{next(iter(options))} needs a trace: arrivals = "x.csv".')
    elif code is None:
        _check_keys(table, ["name", *kinds], "[scenario]")
    for key, given in sorted(table.items()):
        is_range = isinstance(given, dict) and given.keys() & {"log", "linear", "count"}
        if isinstance(given, dict) and not is_range and key not in kinds:
            traces[key] = _trace(given, f"scenario.{key}", folder, horizon)
            table[key] = given["trace"]
    kinds = kinds | dict.fromkeys(["arrivals"] if name == "network" else traces, text)
    return ScenarioSpec(name, code, _axes(table, kinds, "scenario"), traces)


def _with_forecast(scenario: ScenarioSpec, table: dict[str, Any]) -> ScenarioSpec:
    _check_keys(table, _FORECAST, "[forecast]")
    settings = dict(scenario.settings)
    for name, key in FORECAST_KEYS.items():
        if name in settings:
            raise InputError(f"[forecast] gives the setting {name}. Rename scenario.{name}.")
        settings[name] = axis(table.get(key, 0), f"forecast.{key}", _FORECAST[key])
    return replace(scenario, settings=dict(sorted(settings.items())), has_forecast_table=True)


def _trace(table: dict[str, Any], where: str, folder: Path, horizon: Axis | None) -> Trace:
    if "trace" not in table:
        raise InputError(
            f'{where} is a table, so it must be a trace, as in {{ trace = "load.csv" }}, or a '
            "range, as in { log = [1, 100], count = 8 }."
        )
    _check_keys(table, ["trace", "stride", "first_slot", *TRACE_OPTIONS], where)
    if horizon is None and table.get("stride") != 0:
        raise InputError(
            f"Each seed gets a window of {where}, so the spec needs its length, such as "
            "horizon = 2000. With stride = 0, every seed gets the whole trace."
        )
    stride = table.get("stride", max(horizon.values) if horizon else 0)
    return Trace(
        _files(table["trace"], f"{where}.trace", folder),
        _trace_options(table, TRACE_OPTIONS, where),
        _STRIDE(stride, f"{where}.stride"),
        Number(1, limits.HORIZON, whole=True)(table.get("first_slot", 1), f"{where}.first_slot"),
    )


def _files(given: object, key: str, folder: Path) -> dict[str, Path]:
    return {file: resolve(file, folder) for file in axis(given, key, text).values}


def _delay_model(document: dict[str, Any], folder: Path) -> DelayModel | None:
    table = _table(document, "delay_model")
    _check_keys(table, [*_DELAY_MODEL, *_RECORDED], "[delay_model]")
    given = {
        k: kind(table[k], f"delay_model.{k}") for k, kind in _DELAY_MODEL.items() if k in table
    }
    given = {"name": "fixed"} | given
    if given["name"] == "recorded":
        if "file" not in table or "delay" in document:
            raise InputError(
                'Recorded delays come from a file. Put file = "delays.csv" under [delay_model], '
                "and leave delay out."
            )
        options = _trace_options(table, DELAY_OPTIONS, "delay_model")
        if "column" in table:
            options["columns"] = [text(table["column"], "delay_model.column")]
        given |= {
            "file": resolve(text(table["file"], "delay_model.file"), folder),
            "slot_length": POSITIVE(table.get("slot_length", 1), "delay_model.slot_length"),
            "trace_options": options,
            "stride": _STRIDE(table.get("stride", 0), "delay_model.stride"),
            "repeat": flag(table.get("repeat", False), "delay_model.repeat"),
        }
    elif misplaced := [key for key in _RECORDED if key in table]:
        raise InputError(f'delay_model.{misplaced[0]} is for a file: add name = "recorded".')
    if given["name"] == "fixed" and given.keys() <= {"name", "use"}:
        return None
    if "constraint_delay" in document:
        raise InputError(
            "Under a [delay_model], a slot's loss and constraints arrive together. Remove "
            "constraint_delay."
        )
    return DelayModel(**given)


def _trace_options(
    table: dict[str, Any], kinds: dict[str, tuple[str, ...] | type], where: str
) -> dict[str, str | list[str]]:
    return {k: _trace_option(table[k], f"{where}.{k}", kinds[k]) for k in kinds if k in table}


def _trace_option(value: object, key: str, kind: tuple[str, ...] | type) -> str | list[str]:
    if kind is list:
        return [text(item, key) for item in (value if isinstance(value, list) else [value])]
    return Choice(kind)(value, key) if isinstance(kind, tuple) else text(value, key)


def _algorithm(label: str, table: dict[str, Any], folder: Path) -> AlgorithmSpec:
    if "/" in label or not label.isprintable() or not label.strip(". ") or len(label) > 200:
        raise InputError(
            f"The label {label[:60]!r} cannot name a netCDF group. Use up to 200 printable "
            "characters, without /."
        )
    table, where = dict(table), f"algorithm.{label}"
    if "name" not in table and label not in ALGORITHMS:
        error = unknown("algorithm", label, ALGORITHMS)
        raise InputError(f'{error} To use it as a label, add a line such as name = "dtc_oco".')
    name, code, kinds = _target(table.pop("name", label), ALGORITHMS, "algorithm", folder)
    factors = take_factors(table, where)
    wrappers, their_step_sizes = _take_wrappers(table, where)
    if code is None:
        kinds = kinds | {key: flag for key, each in WRAPPERS.items() if not each.step_sizes}
        rule_keys = ("rule", "delta") if "eta" in kinds else ()
        _check_keys(table, ["name", *kinds, *rule_keys], f"[{where}]")
    rule = Choice(RULES)(table.pop("rule", RULES[0]), "rule")
    delta = Number(0, 1)(table.pop("delta", 0), f"{where}.delta")
    values = _axes(table, kinds, where) | their_step_sizes
    if code is None and all(key in values and 0 in values[key].values for key in ("alpha", "eta")):
        raise InputError(
            f"[{where}] has a run with alpha = 0 and eta = 0, but they must not both be 0. "
            "Put the two variants under separate labels."
        )
    return AlgorithmSpec(name, code, values, rule, delta, wrappers=wrappers, **factors)


def _take_wrappers(
    table: dict[str, Any], where: str
) -> tuple[dict[str, dict[str, int]], dict[str, Axis]]:
    """The options of the wrappers that have a table, and their step sizes.

    They are taken out of `table`. A value or a range of such a name is the user's own step size.
    """
    options = {}
    step_sizes = {}
    for key, wrapper in WRAPPERS.items():
        if not wrapper.step_sizes or not isinstance(table.get(key), dict) or "count" in table[key]:
            continue
        given = table.pop(key)
        _check_keys(given, [*wrapper.step_sizes, *wrapper.options], f"{where}.{key}")
        for name, check in wrapper.step_sizes.items():
            if name not in given:
                raise InputError(f"{where}.{key} needs a {name}, as in {{ {name} = 0.1 }}.")
            step_sizes[name] = axis(given[name], f"{where}.{key}.{name}", check)
        options[key] = {
            name: check(given.get(name, default), f"{where}.{key}.{name}")
            for name, (check, default) in wrapper.options.items()
        }
    return options, step_sizes


def _target(
    name: Any, built_in: dict[str, BuiltIn], what: str, folder: Path
) -> tuple[str, UserCode | None, dict[str, Any]]:
    if what == "algorithm" and not isinstance(name, type) and hasattr(name, "step_size_names"):
        kind = type(name).__name__
        raise InputError(
            f'An algorithm\'s name is its class, not an instance. Write "name": {kind}, and give '
            "its step sizes beside that."
        )
    if callable(name):
        target, name = name, object_name(name)
        module = str(getattr(target, "__module__", "")).split(".")
        home = f"{module[1]}:{name[1:-1]}" if module[0] == "dtcoco_jax" and module[1:] else ""
        ours = [key for key, each in built_in.items() if each.target == home]
        if not ours or hasattr(target, "func"):
            return name, UserCode(folder, name[1:-1], {}, {}, target), {}
        name = ours[0]
    if text(name, f"The {what}'s name").startswith("<"):
        raise InputError(
            f"The {what} {name} was an object in a Python session. Put that object in a dict as "
            'the name, or save its code and write name = "file.py:name".'
        )
    if ":" in name or name.endswith(".py"):
        return name, read_user_code(name, folder), {}
    require_choice(what, name, built_in)
    return name, None, built_in[name].keys


def _axes(table: dict[str, Any], kinds: dict[str, Any], where: str) -> dict[str, Axis]:
    # Sorted, so that the order of a spec's keys changes nothing.
    return {
        key: axis(table[key], f"{where}.{key}", kinds.get(key, anything)) for key in sorted(table)
    }


def _table(parent: dict[str, Any], key: str, prefix: str = "") -> dict[str, Any]:
    table = parent.get(key, {})
    if not isinstance(table, dict):
        example = "algorithm.dtc_oco" if "algorithm" in prefix + key else key
        raise InputError(f"{prefix}{key} must be a table, under a heading such as [{example}].")
    return table


def _check_keys(table: dict[str, Any], known: Iterable[str], where: str) -> None:
    known = list(known)
    for key in table:
        if key not in known and key in _TOP_KEYS:
            raise InputError(f"{key} is inside {where}. Move it above the first [heading].")
        if key in known:
            continue
        homes = [table for table, keys in _KEYS_OF_TABLES.items() if key in keys]
        if homes:
            raise InputError(f"{key} belongs under {' or '.join(homes)}, and not in {where}.")
        raise unknown(f"key in {where}:", key, known)


def _at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"The spec has {count:,} {what}; the limit is {limit:,}. Split it up.")
