"""The examples in the README and the docs run, and their links lead somewhere."""

import doctest
import inspect
import re
import shutil
import tomllib
from pathlib import Path

import jax
import pytest

import dtcoco_jax as dtc
from dtcoco_jax.spec.parsing import read_spec

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name
    )


@pytest.mark.slow
@pages_with("python")
def test_python_examples_run(page, tmp_path, monkeypatch, dtcoco):
    shutil.copytree(ROOT / "sweeps", tmp_path / "sweeps")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S):
        if file := re.match(r"# (\w+\.(py|toml))\n", block):
            Path(file[1]).write_text(block)
        elif language == "python":
            # Each of the tutorial's steps is a script of its own.
            exec(compile(block, page.name, "exec"), {} if page.name == "tutorial.md" else names)
        elif language == "sh" and page.name == "tutorial.md":
            done = dtcoco(*block.split()[1:])
            assert done.returncode == 0, done.stderr


PUBLIC = {
    name: getattr(module, name)
    for module in (dtc, dtc.scenarios, dtc.figures)
    for name in module.__all__
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_its_arguments_and_is_in_the_reference(name):
    item, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert text and f".{name}\n" in (ROOT / "docs/reference/python.md").read_text()
    if isinstance(item, type) and issubclass(item, Exception | tuple | int):
        return
    signature = inspect.signature(item)
    named = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w, *]+):", text, re.M)))
    assert [each for each in signature.parameters if each not in named] == []
    assert isinstance(item, type) or signature.return_annotation is None or "Returns:" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in item.__doc__])
def test_a_docstrings_example_runs(name):
    names = {"dtc": dtc, "jax": jax, "jnp": jax.numpy}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "toml") and p.stem != "tutorial"], ids=lambda p: p.name
)
def test_spec_examples_are_valid(page):
    for block in blocks(page, "toml"):
        assert read_spec({"horizon": 2000} | tomllib.loads(block)).runs > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
