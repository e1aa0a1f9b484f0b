import ast
from pathlib import Path

import dtcoco_jax

PACKAGE = Path(dtcoco_jax.__file__).parent
LAYERS = [
    {"cache", "errors", "lazy", "__version__"},
    {"files", "display", "tracing"},
    {"core"},
    {"agents", "algorithms", "scenarios", "backends"},
    {"hindsight"},
    {"bounds"},
    {"adversary"},
    {"spec"},
    {"results", "traces"},
    {"engine"},
    {"tuning"},
    {"figures"},
    {"report"},
    {"reproduce"},
    {"cli"},
    {"__init__", "__main__"},
]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}


def read_imports():
    """(importing file, its package, the dotted name that it imports, whether that is ours)"""
    for path in PACKAGE.rglob("*.py"):
        place = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, place[0], alias.name.split("."), False) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = (node.module or node.names[0].name).split(".")
                full = [*place[: len(place) - node.level], *module] if node.level else module
                yield path, place[0], full, node.level > 0


IMPORTS = list(read_imports())


def between_packages():
    return [(p.name, part, to) for p, part, to, ours in IMPORTS if ours and to[0] != part]


def test_imports_point_one_way():
    assert [each for each in between_packages() if RANK[each[2][0]] >= RANK[each[1]]] == []


def test_packages_import_what_others_offer_and_not_their_insides():
    assert [each for each in between_packages() if len(each[2]) > 1] == []


def test_the_core_knows_no_files_or_plots_and_jaxopt_has_one_importer():
    outside = {"files", "spec", "xarray", "pandas", "matplotlib"}
    core = {"core", "agents", "algorithms", "scenarios", "backends", "tracing"}
    assert [(p.name, to) for p, part, to, _ in IMPORTS if part in core and to[0] in outside] == []
    assert {path.name for path, _, to, _ in IMPORTS if to[0] == "jaxopt"} == {"subproblem.py"}


def test_each_package_says_what_it_is_for_and_hides_no_public_function():
    for path in PACKAGE.glob("*/__init__.py"):
        assert ast.get_docstring(ast.parse(path.read_text()))
        assert path.parent.name not in dtcoco_jax.__all__
