"""The shape of the package: imports point one way."""

import ast
import graphlib
from functools import cache

import pytest

from tests.support import ROOT

ORDER = [
    *("exceptions", "messages", "numerics", "storage", "graphics", "data", "population"),
    *(
        "hazards",
        "estimation",
        "prediction",
        "sites",
        "core",
        "parametric",
        "models",
        "nonparametric",
    ),
    *("workflows", "datasets"),
]
SOURCE = ROOT / "sm_excess"
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): file
    for file in SOURCE.rglob("*.py")
    if file != SOURCE / "__init__.py"
}


@cache
def imports_of(module):
    """What a file imports, at any depth and for type checking too, as dotted names."""
    names = set()
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return names


def test_every_package_has_its_place():
    assert {module.split(".")[1] for module in FILES} == set(ORDER)


@pytest.mark.parametrize("package", ORDER)
def test_a_package_imports_only_earlier_ones(package):
    files = [module for module in FILES if module.split(".")[1] == package]
    names = [name for file in files for name in imports_of(file) if name.startswith("sm_excess.")]
    assert {name.split(".")[1] for name in names} <= set(ORDER[: ORDER.index(package) + 1])


def test_no_files_import_each_other_in_a_circle():
    graph = {module: imports_of(module) & set(FILES) for module in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_one_module_touches_the_inside_of_patsy():
    importers = {m for m in FILES if any(name.startswith("patsy.") for name in imports_of(m))}
    assert importers == {"sm_excess.data.formula"}
