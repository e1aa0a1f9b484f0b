import ast
from pathlib import Path

import dtcoco_jax

PACKAGE = Path(dtcoco_jax.__file__).parent
LAYERS = [
    {"errors", "status", "progress", "compilation_cache"},
    {"files"},
    {"spec"},
    {
        "tracing",
        "fingerprint",
        "precision",
        "affinity",
        "audit",
        "problem",
        "subproblem",
        "simulation",
        "lanes",
        "algorithms",
        "scenarios",
    },
    {"analysis"},
    {"engine"},
    {"tuning", "figures"},
    {"report"},
    {"reproduce"},
    {"cli", "__init__", "__main__"},
]
CORE = LAYERS[3]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}


def imports():
    """(importing file, its part of the package, what it imports, whether that is ours)"""
    for path in PACKAGE.rglob("*.py"):
        place = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (
                    (path, place[0], alias.name.split(".")[0], False) for alias in node.names
                )
            elif isinstance(node, ast.ImportFrom):
                module = (node.module or node.names[0].name).split(".")
                full = [*place[: len(place) - node.level], *module] if node.level else module
                yield path, place[0], full[0], node.level > 0


def test_imports_point_one_way():
    upward = [
        (p.name, to) for p, part, to, ours in imports() if ours and RANK.get(to, 0) > RANK[part]
    ]
    assert upward == []


def test_the_core_knows_no_files_or_plots_and_jaxopt_has_one_importer():
    outside = {"files", "spec", "xarray", "pandas", "matplotlib"}
    assert [(p.name, to) for p, part, to, _ in imports() if part in CORE and to in outside] == []
    assert {path.name for path, _, to, _ in imports() if to == "jaxopt"} == {"subproblem.py"}
