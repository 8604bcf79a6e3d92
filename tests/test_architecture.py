"""Imports point one way."""

import ast

import pytest

from tests.support import ROOT

ORDER = [
    *("messages", "numerics", "graphics", "formula", "files", "population", "hazards"),
    *("likelihood", "prediction", "base", "models", "competing", "registry", "screening"),
    "datasets",
]


@pytest.mark.parametrize("package", ORDER)
def test_a_package_imports_only_earlier_ones(package):
    source = ROOT / "sm_excess"
    files = [*(source / package).glob("*.py"), *source.glob(f"{package}.py")]
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    imported = {f"{module}.".split(".")[1] for module in modules if module.startswith("sm_excess")}
    assert files
    assert imported <= set(ORDER[: ORDER.index(package) + 1])
