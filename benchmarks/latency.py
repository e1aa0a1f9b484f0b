"""How long a user waits for a command."""

import tempfile
from pathlib import Path

from timing import ROOT, process, row


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def seconds(*arguments, code=0):
            return process(["-m", "dtcoco_jax", *arguments], folder / "cache", code)[0]

        (folder / "bad.toml").write_text("horizn = 2000")
        quick = ("sweep", ROOT / "sweeps" / "quickstart.toml", "--out")
        helped = min(seconds("--help") for _ in range(3))
        refused = min(seconds("sweep", folder / "bad.toml", code=2) for _ in range(3))
        return [
            row("dtcoco --help", helped, "s", target="≤ 0.5"),
            row("An error in a spec", refused, "s", target="≤ 0.5"),
            row("Quick start, first time", seconds(*quick, folder / "a"), "s", target="≤ 20"),
            row("Quick start, with the compilation cache", seconds(*quick, folder / "b"), "s"),
            row(
                "dtcoco reproduce", seconds("reproduce", "--out", folder / "c"), "s", target="≤ 300"
            ),
        ]
