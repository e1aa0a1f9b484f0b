"""Tuned step sizes as specs that `sweep` runs."""

import copy
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..files import atomic_write
from ..spec import WRAPPERS, Spec, UserCode, as_toml, code_digests


def tuned_specs(
    spec: Spec, chosen: dict[str, dict[int, dict[str, float]]], seeds: tuple[int, ...]
) -> dict[int, dict[str, Any]]:
    """By delay. They run on the held-out seeds, and so repeat the reported figures."""
    specs = {}
    for delay in spec.delays["delay"].values:
        document = copy.deepcopy(spec.document)
        document.pop("tune", None)
        document["seeds"] = list(seeds)
        if not (spec.delay_model and spec.delay_model.file):
            document["delay"] = [delay]
        document["violation_limit"] = spec.tune.violation_limit
        for label, by_delay in chosen.items():
            table = document["algorithm"][label]
            table |= by_delay[delay]
            for key in spec.algorithms[label].wrappers:
                table[key] |= {name: table.pop(name) for name in WRAPPERS[key].step_sizes}
        specs[delay] = _with_paths(document, spec, str)
    return specs


def check_folder(folder: Path, spec: Spec) -> None:
    """Refuse to write over a sweep, or over the outcome of another tuning."""
    others = [
        path
        for path in folder.glob("tuned-delay-*.toml")
        if not path.read_bytes().startswith(_signature(spec).encode())
    ]
    ours = any(folder.glob("tuned-delay-*.toml"))
    others += (
        [] if ours else [p for p in (folder / "report.html", folder / "sweep.json") if p.exists()]
    )
    if others:
        raise InputError(f"{others[0]} is from another spec. Choose another --out folder.")


def write_specs(
    folder: Path, spec: Spec, specs: dict[int, dict[str, Any]], table: pd.DataFrame
) -> None:
    def relative(path: Path) -> str:
        try:
            return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
        except ValueError:  # on another Windows drive
            return str(path)

    for delay, document in specs.items():
        noted = table[(table["delay"] == delay) & (table["note"] != "")]
        notes = "".join(f"# {row.algorithm}: {row.note}\n" for row in noted.itertuples())
        text = _signature(spec) + notes + as_toml(_with_paths(document, spec, relative))
        with atomic_write(folder / f"tuned-delay-{delay}.toml") as temporary:
            temporary.write_bytes(text.encode())


def _signature(spec: Spec) -> str:
    described = [spec.document, [code_digests(code) for code in spec.own_code]]
    digest = hashlib.sha256(
        json.dumps(described, sort_keys=True, default=lambda _: "").encode()
    ).hexdigest()
    return f"# Tuned by dtcoco from the spec with checksum {digest[:16]}.\n"


def _with_paths(document: dict[str, Any], spec: Spec, spell: Any) -> dict[str, Any]:
    """A spec's paths are relative to its file, so they change when it moves."""

    def reference(code: UserCode) -> Any:
        return code.target or f"{spell(code.path)}:{code.name}"

    document = copy.deepcopy(document)
    if spec.scenario.code:
        document["scenario"]["name"] = reference(spec.scenario.code)
    if spec.delay_model and spec.delay_model.file:
        document["delay_model"]["file"] = spell(spec.delay_model.file)
    for path in spec.scenario.traces.values():
        document["scenario"]["arrivals"] = spell(path)
    for label, algorithm in spec.algorithms.items():
        if algorithm.code:
            document["algorithm"][label]["name"] = reference(algorithm.code)
    return document
