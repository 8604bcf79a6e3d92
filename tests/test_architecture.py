"""The shape of the package: imports point one way, and files and functions stay short."""

import ast
import graphlib

import pytest

from tests.support import ROOT

ORDER = [
    *("exceptions", "messages", "numerics", "storage", "graphics", "data", "population"),
    *("hazards", "estimation", "prediction", "core", "parametric", "competing", "nonparametric"),
    *("screening", "workflows", "datasets"),
]
SOURCE = ROOT / "sm_excess"
TREES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): ast.parse(file.read_text("utf-8"))
    for file in SOURCE.rglob("*.py")
    if file != SOURCE / "__init__.py"
}
FUNCTIONS = [
    (module, node)
    for module, tree in TREES.items()
    for node in ast.walk(tree)
    if isinstance(node, ast.FunctionDef)
]


def imports_of(module):
    """What a file imports, at any depth and for type checking too, as dotted names."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_package_has_its_place_and_its_tests():
    packages = {module.split(".")[1] for module in TREES}
    assert packages == set(ORDER)
    untested = [name for name in ORDER[2:] if not list((ROOT / "tests" / name).glob("test_*.py"))]
    assert untested == []


@pytest.mark.parametrize("package", ORDER)
def test_a_package_imports_only_earlier_ones(package):
    files = [module for module in TREES if module.split(".")[1] == package]
    names = [name for file in files for name in imports_of(file) if name.startswith("sm_excess.")]
    assert {name.split(".")[1] for name in names} <= set(ORDER[: ORDER.index(package) + 1])


def test_no_files_import_each_other_in_a_circle():
    graph = {module: set(imports_of(module)) & set(TREES) for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_one_module_touches_the_inside_of_patsy():
    importers = {m for m in TREES if any(name.startswith("patsy.") for name in imports_of(m))}
    assert importers == {"sm_excess.data.patsy_bridge"}


def test_files_and_functions_are_short():
    assert [module for module, tree in TREES.items() if tree.body[-1].end_lineno > 400] == []
    long = []
    for module, function in FUNCTIONS:
        body = function.body[1:] if ast.get_docstring(function) else function.body
        if body and function.end_lineno - body[0].lineno >= 60:
            long.append(f"{module}.{function.name}")
    assert long == []


def test_few_parameters_are_left_untyped():
    nodes = [node for _, function in FUNCTIONS for node in ast.walk(function.args)]
    types = [ast.unparse(n.annotation) for n in nodes if getattr(n, "annotation", None)]
    assert types.count("Any") < 0.05 * len(types)


def test_no_two_classes_share_a_name():
    classes = [node for tree in TREES.values() for node in tree.body if type(node) is ast.ClassDef]
    names = [node.name for node in classes if not node.name.startswith("_")]
    assert sorted({name for name in names if names.count(name) > 1}) == []
