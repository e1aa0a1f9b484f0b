"""Tuned step sizes as specs that `sweep` runs."""

import copy
import hashlib
import json
import os
from collections.abc import Callable, Hashable
from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..files import atomic_write
from ..spec import Spec, UserCode, as_toml, code_digests, with_value
from .search import Search
from .space import Document


def tuned_specs(spec: Spec, searches: list[Search]) -> dict[Hashable, Document]:
    """By delay. On the held-out seeds, they repeat the reported figures."""
    specs: dict[Hashable, Document] = {}
    for position, delay in enumerate(spec.delays["delay"].values):
        document = _with_paths(spec.document, spec, str)
        document.pop("tune", None)
        document["seeds"] = list(spec.seeds)
        if not (spec.delay_model and spec.delay_model.file):
            document["delay"] = [delay]
        document["violation_limit"] = spec.tune.violation_limit
        tables = document["algorithm"]
        for search in searches:
            label = search.space.label
            tables[label] = search.space.written_into(tables[label], search.chosen(position))
        specs[delay] = document
    return specs


def check_folder(folder: Path, signature: str) -> None:
    """Refuse to write over a sweep, or over the outcome of another tuning."""
    if earlier := list(folder.glob("tuned-delay-*.toml")):
        others = [path for path in earlier if not path.read_bytes().startswith(signature.encode())]
    else:
        others = [path for path in (folder / "report.html", folder / "sweep.json") if path.exists()]
    if others:
        raise InputError(f"{others[0]} is from another spec. Choose another --out folder.")


def write_specs(
    folder: Path,
    spec: Spec,
    specs: dict[Hashable, Document],
    table: pd.DataFrame,
    signature: str,
    suffix: str,
) -> None:
    """Those of one setting, which `suffix` tells from the others."""

    def relative(path: Path) -> str:
        try:
            return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
        except ValueError:  # on another Windows drive
            return str(path)

    for delay, document in specs.items():
        noted = table[(table["delay"] == delay) & (table["note"] != "")]
        noted = noted[noted["setting"] != "rule"]
        notes = "".join(f"# {row.algorithm}: {row.note}\n" for row in noted.itertuples())
        text = signature + notes + as_toml(_with_paths(document, spec, relative))
        with atomic_write(folder / f"tuned-delay-{delay}{suffix}.toml") as temporary:
            temporary.write_bytes(text.encode())


def signature_of(spec: Spec) -> str:
    described = [spec.document, [code_digests(code) for code in spec.own_code]]
    text = json.dumps(described, sort_keys=True, default=lambda _: "")
    digest = hashlib.sha256(text.encode()).hexdigest()
    return f"# Tuned by dtcoco from the spec with checksum {digest[:16]}.\n"


def _with_paths(document: Document, spec: Spec, spell: Callable[[Path], str]) -> Document:
    """A spec's paths are relative to its file, so they change when it moves."""

    def reference(code: UserCode) -> object:
        return code.target or f"{spell(code.path)}:{code.name}"

    document = copy.deepcopy(document)
    if spec.scenario.code:
        document["scenario"]["name"] = reference(spec.scenario.code)
    if spec.delay_model and spec.delay_model.file:
        document["delay_model"]["file"] = spell(spec.delay_model.file)
    for setting, trace in spec.scenario.traces.items():
        paths = [spell(path) for path in trace.files.values()]
        is_swept = spec.scenario.settings[setting].swept
        document = with_value(document, spec.homes[setting], paths if is_swept else paths[0])
    for label, algorithm in spec.algorithms.items():
        if algorithm.code:
            document["algorithm"][label]["name"] = reference(algorithm.code)
    return document
