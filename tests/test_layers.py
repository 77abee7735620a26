"""The shape of the package: imports go one way, names are unique, and the tests mirror it."""

import ast
from collections import Counter
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import cvxsliding
from tests.conftest import QUICK

ROOT = Path(cvxsliding.__file__).parent
TESTS = Path(__file__).parent
PACKAGES = {path.parent.name for path in ROOT.glob("*/__init__.py")}
# Each may import only those after it, and the small modules at the top that import no layer.
LAYERS = [
    "pickles",
    "frontend",
    "reporting",
    "solvers",
    "splitting",
    "model",
    "judge",
    "program",
    "functions",
    "operators",
]
FILES = sorted(path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py")


@cache
def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text())))


def imports(path):
    for node in nodes_of(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def module_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def layer_of(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


def depth(name):
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def test_each_layer_imports_only_those_below_it():
    assert set(LAYERS) <= {layer_of(path) for path in FILES}
    upward = [
        (str(path.relative_to(ROOT)), name)
        for path in FILES
        for name in imports(path)
        if name.startswith("cvxsliding.") and depth(name.split(".")[1]) < depth(layer_of(path))
    ]
    assert upward == []


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    modules = {module_of(path): path for path in ROOT.rglob("*.py")}
    graph = {
        module: {name if name in modules else name.rpartition(".")[0] for name in imports(path)}
        for module, path in modules.items()
    }
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_no_two_public_classes_share_a_name():
    names = Counter(
        node.name
        for path in FILES
        for node in nodes_of(path)
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_each_package_has_a_folder_of_tests():
    assert PACKAGES - {path.parent.name for path in TESTS.glob("*/test_*.py")} == set()


def test_the_quick_tests_exist_and_touch_every_package():
    assert [name for name in QUICK if not (TESTS / name).exists()] == []
    assert PACKAGES - {Path(name).parts[0] for name in QUICK} == set()


def test_only_the_front_end_imports_cvxpy():
    users = {layer_of(p) for p in FILES if any(n.split(".")[0] == "cvxpy" for n in imports(p))}
    assert users == {"frontend"}


@pytest.mark.parametrize("status", ["optimal", "optimal_inaccurate", "infeasible", "unbounded"])
def test_only_the_judge_spells_a_status(status):
    def spells(path):
        return any(
            isinstance(node, ast.Constant) and node.value == status for node in nodes_of(path)
        )

    assert {layer_of(path) for path in FILES if spells(path)} == {"judge"}


def test_no_method_asks_the_judge():
    askers = {
        str(path.relative_to(ROOT))
        for path in FILES
        if layer_of(path) != "judge" and any(".judge.judge." in name for name in imports(path))
    }
    assert askers == {
        "frontend/entry/solve.py",
        "solvers/driver.py",
        "solvers/incumbent.py",
        "solvers/infeasibility.py",
        "solvers/stopping.py",
        "solvers/repairs/answers.py",
        "solvers/repairs/certificates.py",
    }
