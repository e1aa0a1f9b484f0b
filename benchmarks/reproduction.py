"""`dtcoco reproduce` with an empty compilation cache, beside BASELINE's."""

import tempfile
from pathlib import Path

from timing import BASELINE, ROOT, process, row


def seconds(checkout):
    with tempfile.TemporaryDirectory() as name:
        command = ["-m", "dtcoco_jax", "reproduce", "--out", Path(name) / "out"]
        return process(command, Path(name) / "cache", checkout=checkout)[0]


def measure():
    ours = seconds(ROOT)
    other = seconds(BASELINE) if BASELINE else None
    return [row("dtcoco reproduce", ours, "s", other, target="≤ 0.5 of d5fe01e")]
