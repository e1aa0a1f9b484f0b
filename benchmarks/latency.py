"""How long a user waits for a command."""

import tempfile
from pathlib import Path
from statistics import median

from timing import ROOT, process, row


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def seconds(*arguments, code=0, cache=0):
            return process(["-m", "dtcoco_jax", *arguments], folder / f"cache{cache}", code)[0]

        def quick_start(name):
            spec = ROOT / "sweeps" / "quickstart.toml"
            return median(
                seconds("sweep", spec, "--out", folder / f"{name}{i}", cache=i) for i in range(3)
            )

        (folder / "bad.toml").write_text("horizn = 2000")
        helped = min(seconds("--help") for _ in range(3))
        refused = min(seconds("sweep", folder / "bad.toml", code=2) for _ in range(3))
        return [
            row("dtcoco --help", helped, "s", target="≤ 0.5"),
            row("An error in a spec", refused, "s", target="≤ 0.5"),
            row("Quick start, first time", quick_start("cold"), "s", target="≤ 20"),
            row("Quick start, with the compilation cache", quick_start("warm"), "s"),
            row(
                "dtcoco reproduce", seconds("reproduce", "--out", folder / "c"), "s", target="≤ 300"
            ),
        ]
