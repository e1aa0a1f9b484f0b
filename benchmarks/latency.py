"""How long a user waits for a command."""

import tempfile
from pathlib import Path
from statistics import median

from timing import BASELINE, ROOT, process, row


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def seconds(*arguments, code=0, cache=0, checkout=ROOT):
            command = ["-m", "dtcoco_jax", *arguments]
            return process(command, folder / f"cache{cache}", code, checkout)[0]

        def quick_start(name, i, cache, checkout=ROOT):
            spec, out = ROOT / "sweeps" / "quickstart.toml", folder / f"{name}{i}"
            return seconds("sweep", spec, "--out", out, cache=cache, checkout=checkout)

        cold, other = [], []
        for i in range(3):
            cold.append(quick_start("cold", i, i))
            other += [quick_start("other", i, f"other{i}", BASELINE)] if BASELINE else []
        (folder / "bad.toml").write_text("horizn = 2000")
        helped = min(seconds("--help") for _ in range(3))
        refused = min(seconds("sweep", folder / "bad.toml", code=2) for _ in range(3))
        return [
            row("dtcoco --help", helped, "s", target="≤ 0.5"),
            row("An error in a spec", refused, "s", target="≤ 0.5"),
            row(
                "Quick start, first time",
                median(cold),
                "s",
                median(other) if other else None,
                target="≤ 0.5 of 86e5c55",
            ),
            row(
                "Quick start, with the compilation cache",
                median(quick_start("warm", i, i) for i in range(3)),
                "s",
            ),
        ]
