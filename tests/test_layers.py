"""The package's imports go one way."""

import ast
from pathlib import Path

import pytest

import cvxsliding

ROOT = Path(cvxsliding.__file__).parent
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


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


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


def test_only_the_front_end_imports_cvxpy():
    users = {layer_of(p) for p in FILES if any(n.split(".")[0] == "cvxpy" for n in imports(p))}
    assert users == {"frontend"}


@pytest.mark.parametrize("status", ["optimal", "optimal_inaccurate", "infeasible", "unbounded"])
def test_only_the_judge_spells_a_status(status):
    def spells(path):
        nodes = ast.walk(ast.parse(path.read_text()))
        return any(isinstance(node, ast.Constant) and node.value == status for node in nodes)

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
