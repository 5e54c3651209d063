"""The shape of the package, which a newcomer relies on."""

import ast
import inspect
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import orthocp_sklearn

PACKAGE = Path(orthocp_sklearn.__file__).parent
ESTIMATORS = [
    item for item in vars(orthocp_sklearn).values() if hasattr(item, "get_params")
]


def imported_parts(file):
    """Return the package's top-level modules and folders that a file imports."""
    depth, parts = len(file.relative_to(PACKAGE).parts), set()
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            names = [node.module] if node.module else [a.name for a in node.names]
            parts |= {name.split(".")[0] for name in names}
    return parts


def test_no_import_between_the_parts_runs_in_a_circle():
    needs = {}
    for file in PACKAGE.rglob("*.py"):
        part = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        needs.setdefault(part, set()).update(imported_parts(file) - {part})
    order = list(TopologicalSorter(needs).static_order())  # This raises on a circle.
    layers = ["_core", "_data", "_model", "_solver", "_estimator", "_cli"]
    assert sorted(layers, key=order.index) == layers


def test_few_private_modules_lie_at_the_top():
    assert len(list(PACKAGE.glob("_[a-z]*.py"))) <= 7


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_method_lists_its_parameters(estimator):
    for name, method in inspect.getmembers(estimator, inspect.isfunction):
        method = inspect.unwrap(method)
        generated = name.endswith("_request")
        if name[0] != "_" and not generated and "orthocp" in method.__module__:
            listed = re.findall(r"^(\w+) : ", inspect.getdoc(method), re.M)
            assert listed == list(inspect.signature(method).parameters)[1:], name
