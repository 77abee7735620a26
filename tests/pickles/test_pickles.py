"""Pickles of each release open and solve again, and new ones depend on no private name."""

import copy
import functools
import io
import pickle
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import cloudpickle
import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import cvxsliding
from cvxsliding.pickles import blank, records
from cvxsliding.pickles.old_names import OLD_NAMES
from tests.helpers import clarabel, minimise, solve
from tests.pickles import write

FOLDER = Path(write.__file__).parent
RELEASES = ["0.1.0", "0.2.0"]
VERSIONS = [*RELEASES, "current"]


class Reader(pickle.Unpickler):
    """It supplies the variables of the products, and notes each of our names that it meets."""

    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.variables = write.variables()
        self.names = set()

    def persistent_load(self, name):
        return self.variables[name]

    def find_class(self, module, name):
        if module.startswith("cvxsliding"):
            self.names.add((module, name))
        return super().find_class(module, name)


@functools.cache
def stored(version):
    """Return the bytes of the objects, and those of the products."""
    if version in RELEASES:
        return [
            (FOLDER / f"{version}-{part}.pickle").read_bytes() for part in ("objects", "products")
        ]
    objects, products = write.contents(version)
    return pickle.dumps(objects), write.without_variables(products)


def names_in(data):
    reader = Reader(data)
    reader.load()
    return reader.names


def assert_solves_like(product, matrix):
    (x,) = product.variables()
    expected = clarabel(write.fit(matrix @ x, x))
    np.testing.assert_allclose(product.value, matrix @ x.value)
    problem = write.fit(product, x)
    solve(problem, warm_start=False)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("version", VERSIONS)
def test_records_open_with_their_contents(version):
    objects = pickle.loads(stored(version)[0])
    assert all(item is getattr(cvxsliding, name) for name, item in objects["public"].items())
    stats = objects["stats"]
    assert stats.algorithm == "auto" and stats.gradient_evals > 0
    assert stats.stop_reason == (None if version in RELEASES else "passed")
    assert len(stats.history) == len(objects["history"]) > 0
    for row, fields in zip(stats.history, objects["history"], strict=True):
        assert {name: getattr(row, name) for name in fields} == fields
    assert pickle.loads(pickle.dumps(stats)) == stats
    assert isinstance(objects["error"], cvxsliding.UnsupportedProblemError)
    assert "integer" in str(objects["error"])
    assert "SLOPE" in str(objects["explanation"]) and objects["explanation"].variables == 3
    assert objects["comparison"].agrees and "The solvers agree" in str(objects["comparison"])


@pytest.mark.parametrize("version", VERSIONS)
def test_operators_solve_again(version):
    linear_maps = pickle.loads(stored(version)[0])["maps"]
    assert linear_maps.keys() == write.maps(version).keys()
    for name, linear_map in linear_maps.items():
        matrix = write.MATRICES[name]
        assert linear_map.shape == matrix.shape
        assert_solves_like(linear_map @ cp.Variable(matrix.shape[1]), matrix)
        np.testing.assert_allclose((linear_map.H @ np.eye(len(matrix))).value, matrix.conj().T)


@pytest.mark.parametrize("version", VERSIONS)
def test_products_solve_again(version):
    products = Reader(stored(version)[1]).load()
    assert products.keys() == write.maps(version).keys()
    for name, product in products.items():
        assert_solves_like(product, write.MATRICES[name])


@pytest.mark.parametrize("version", RELEASES)
def test_every_name_of_a_release_has_its_row(version):
    """So a class whose name still resolves today can move without breaking a pickle."""
    rows = {(f"cvxsliding.{module}", name) for module, name in OLD_NAMES}
    assert names_in(stored(version)[0]) | names_in(stored(version)[1]) <= rows


def test_new_pickles_hold_one_private_name():
    names = set().union(*map(names_in, stored("current")))
    public = {("cvxsliding", name) for name in cvxsliding.__all__}
    assert names - public == {("cvxsliding.pickles", "blank")}


FRESH_PROCESS = """
import pickle, sys
# An editable install would supply the packages that a copy has lost.
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder)]
for path in sys.argv[2:]:
    objects = pickle.load(open(path, "rb"))
    assert objects["stats"].history[0].iteration == 1
    for linear_map in objects["maps"].values():
        assert (linear_map @ ([1.0] * linear_map.shape[1])).value.any()
assert sys.modules["cvxsliding"].__file__.startswith(sys.argv[1])
"""


def open_in_a_fresh_process(root, versions):
    paths = [FOLDER / f"{version}-objects.pickle" for version in versions]
    subprocess.run([sys.executable, "-c", FRESH_PROCESS, root, *paths], cwd=root, check=True)


def test_a_process_that_has_not_imported_the_package_opens_a_pickle():
    open_in_a_fresh_process(Path(cvxsliding.__file__).parents[1], RELEASES)


def test_pickles_open_after_packages_move_and_classes_are_renamed(tmp_path):
    """The copy has lost three packages, one of them to a plain module, and renamed its classes."""
    package = tmp_path / "cvxsliding"
    source = Path(cvxsliding.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    moved = [name for name in ("operators", "reporting", "solvers") if (package / name).is_dir()]
    for name in moved:
        (package / name).rename(package / f"moved_{name}")
    (package / "reporting.py").touch()
    for path in package.rglob("*.py"):
        text = re.sub(
            rf"cvxsliding\.({'|'.join(moved)})\b", r"cvxsliding.moved_\1", path.read_text()
        )
        path.write_text(re.sub(r'(?<!")\b(LinearMap|SlidingStats|Dense)\b', r"New\1", text))
    open_in_a_fresh_process(tmp_path, RELEASES)


def test_a_record_may_gain_and_lose_fields():
    @dataclass(frozen=True)
    class Changed:
        kept: int
        required: int
        plain: int = 2
        made: list = field(default_factory=list)

    record = object.__new__(Changed)
    records.load(record, {"kept": 1, "gone": 0})
    assert vars(record) == {"kept": 1, "required": None, "plain": 2, "made": []}


def test_a_pickle_from_a_later_version_says_so():
    with pytest.raises(ValueError, match="Upgrade"):
        blank("something new")


CLONES = {
    "pickle": lambda item: pickle.loads(pickle.dumps(item)),
    "twice": lambda item: pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(item)))),
    "cloudpickle": lambda item: pickle.loads(cloudpickle.dumps(item)),
    "deepcopy": copy.deepcopy,
}
WRAPPED = {
    "dense": (lambda: cvxsliding.operator(write.REAL).T.T, write.REAL),
    "dask": (lambda: cvxsliding.operator(da.from_array(write.REAL, chunks=2)), write.REAL),
    "complex": (lambda: cvxsliding.operator(write.COMPLEX), write.COMPLEX),
    "complex sparse": (
        lambda: cvxsliding.operator(sp.csr_array(write.COMPLEX)).H,
        write.COMPLEX.conj().T,
    ),
}


@pytest.mark.parametrize("clone", CLONES)
@pytest.mark.parametrize("name", WRAPPED)
def test_a_solved_problem_is_copied_and_solves_again(name, clone):
    wrap, matrix = WRAPPED[name]
    x = cp.Variable(matrix.shape[1])
    expected = clarabel(write.fit(matrix @ x, x))
    problem = write.fit(wrap() @ x, x)
    stats = solve(problem)
    twin = CLONES[clone](problem)
    assert twin.solver_stats.extra_stats == stats
    assert twin.solve(method="rf_sliding", warm_start=False) == pytest.approx(expected, rel=1e-5)


def test_products_with_one_operator_share_it_again():
    linear_map, x = cvxsliding.operator(write.REAL), cp.Variable(3)
    first, second = CLONES["pickle"]([linear_map @ x, linear_map @ (2 * x)])
    assert first.linear_map is second.linear_map


class Estimator:
    def __init__(self):
        self.matrix, x = write.REAL, cp.Variable(3)
        source = LinearOperator((4, 3), self.forward, self.backward, dtype=float)
        self.problem = minimise(cp.sum_squares(cvxsliding.operator(source) @ x - 1))

    def forward(self, x):
        return self.matrix @ x

    def backward(self, y):
        return self.matrix.T @ y


def test_an_operator_may_belong_to_the_object_that_holds_the_problem():
    expected = np.linalg.lstsq(write.REAL, np.ones(4), rcond=None)[1][0]
    problem = CLONES["pickle"](Estimator()).problem
    assert problem.solve(method="rf_sliding") == pytest.approx(expected, rel=1e-5)
