"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

import sm_excess as sx
from tests.support import ROOT

EXAMPLE = re.compile(r"^```(?:python|\{code-cell\})\n(.*?)^```", re.DOTALL | re.MULTILINE)
CELL = re.compile(r"^```\{code-cell\}\n((?::.*?\n)*)(.*?)^```", re.DOTALL | re.MULTILINE)
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
TUTORIALS = sorted((DOCS / "tutorials").glob("*.md"))
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(sx.__path__, "sm_excess.")
]
DOCSTRINGS = [
    test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples
]


# Nine patients of mgus2 progress in the month of their death.
pytestmark = pytest.mark.filterwarnings("ignore:9 events at the time of another")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_a_pages_examples_run_in_order(page, capsys, as_a_program):
    examples, namespace = EXAMPLE.findall(page.read_text("utf-8")), {"__name__": "__main__"}
    if any("distributed" in example for example in examples):
        pytest.importorskip("distributed")
    for example in examples:
        exec(compile(example, page.name, "exec"), namespace)
    assert capsys.readouterr().out or any(Path().iterdir())


@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda p: p.name)
def test_a_tutorial_runs_and_its_claims_hold(tutorial, as_a_program):
    """A tutorial's last, hidden cell asserts its claims."""
    text, namespace = tutorial.read_text("utf-8"), {"__name__": "__main__"}
    for options, code in CELL.findall(text):
        if script := re.search(r":load: (.*)", options):
            code = (tutorial.parent / script[1]).read_text("utf-8")
        exec(compile(code, tutorial.name, "exec"), namespace)


def test_the_quickstart_saves_its_plot(tmp_path):
    runpy.run_path(str(DOCS / "examples" / "quickstart.py"), run_name="__main__")
    assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda test: test.name)
def test_a_docstrings_example(docstring):
    assert (
        doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(docstring).failed == 0
    )


def test_every_public_name_is_in_the_reference():
    reference = (DOCS / "api.md").read_text("utf-8")
    names = [*sx.__all__, *(f"datasets.{name}" for name in sx.datasets.__all__)]
    assert [name for name in names if f"sm_excess.{name}" not in reference] == []
