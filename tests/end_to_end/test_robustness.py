"""Awkward matrices, huge trees, interrupts, threads and memory."""

import copy
import gc
import pickle
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxsliding.frontend.parsing.rules.affine import AFFINE_RULES
from cvxsliding.operators.definiteness import diagonal_fraction, is_definite
from cvxsliding.solvers.ipm import costs
from cvxsliding.solvers.ipm.kkt_system import KKTSystem
from cvxsliding.solvers.semismooth import linear_systems, planning
from tests.helpers import clarabel, lasso, minimise, regression, solve
from tests.user_models import MODELS


def gaussian_kernel():
    points = np.linspace(0, 1, 200)
    return np.exp(-((points[:, None] - points) ** 2) / 0.02)


@pytest.mark.parametrize("matrix", [np.cov(regression(50, 200)[0].T), gaussian_kernel()])
def test_a_singular_matrix_in_a_bare_quad_form(matrix):
    w, mean = cp.Variable(200), np.linspace(0, 0.3, 200)
    expected = clarabel(
        minimise(cp.quad_form(w, cp.psd_wrap(matrix)) - mean @ w, w >= 0, cp.sum(w) == 1)
    )
    problem = minimise(cp.quad_form(w, matrix) - mean @ w, w >= 0, cp.sum(w) == 1)
    assert problem.solve(method="rf_sliding", warm_start=False) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "matrix", [np.array([[1.0, 2], [2, 1]]), np.diag([1e6, -1e-3]), np.array([[0.0, 1], [1, 1]])]
)
def test_an_indefinite_matrix_behind_psd_wrap(matrix):
    x = cp.Variable(2)
    with pytest.raises(cp.DCPError, match="not positive semidefinite"):
        solve(minimise(cp.quad_form(x, cp.psd_wrap(matrix)), cp.abs(x) <= 1))


def test_an_asymmetric_matrix_counts_by_its_symmetric_part():
    x, matrix = cp.Variable(2), np.array([[2.0, 1.5], [-0.5, 1]])
    solve(minimise(cp.quad_form(x, cp.psd_wrap(matrix)) - cp.sum(x)), tol=1e-10)
    np.testing.assert_allclose(x.value, np.linalg.solve(matrix + matrix.T, [1, 1]), atol=1e-5)


@pytest.mark.parametrize("least", [-1e-3, 0.0, 1e-3, 0.5])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_definiteness_test_gives_true_bounds(is_sparse, least):
    rows = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(598, 600))
    matrix = rows.T @ rows + least * sp.eye_array(600)
    share = diagonal_fraction(sp.csr_array(matrix) if is_sparse else matrix.toarray())
    assert (share is None) == (least < 0)
    if share is not None:
        assert (
            np.linalg.eigvalsh(matrix.toarray() - share * np.diag(matrix.diagonal()))[0] >= -1e-12
        )


@pytest.mark.parametrize("size", [1, 64, 65, 256, 321, 530])
def test_the_dense_definiteness_test_finds_the_least_eigenvalue(size):
    root = np.random.default_rng(size).standard_normal((2 * size, size))
    matrix, scale = root.T @ root, np.linspace(1, 2, size)
    least = np.linalg.eigvalsh(matrix * np.outer(scale, scale))[0]
    for precision, margin in ((np.float64, 1e-9), (np.float32, 1e-3)):
        assert is_definite(matrix, scale, 1.0, -(1 - margin) * least, precision)
        assert not is_definite(matrix, scale, 1.0, -(1 + margin) * least, precision)


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_thousands_of_additions_and_constraints():
    size = 6000
    x, target = cp.Variable(size), np.random.default_rng(0).standard_normal(size)
    # CVXPY's own `+` takes time in proportion to the sum so far, so this adds in two levels.
    terms = [cp.square(x[i] - target[i]) for i in range(size)]
    cost = sum(sum(terms[start : start + 200]) for start in range(0, size, 200))
    solve(minimise(cost, *(x[i] >= 0 for i in range(size))))
    np.testing.assert_allclose(x.value, np.maximum(target, 0), atol=1e-9)


def test_shared_subtrees_are_visited_once(monkeypatch):
    x, visits, rule = cp.Variable(2), [], AFFINE_RULES["Hstack"]
    monkeypatch.setitem(AFFINE_RULES, "Hstack", lambda *given: visits.append(1) or rule(*given))
    e = x
    for _ in range(8):  # CVXPY's own Problem() takes every path, so the tree stays shallow
        e = cp.hstack([e[1], e[0]])
    solve(minimise(cp.sum_squares(e - np.array([1.0, 2]))))
    np.testing.assert_allclose(x.value, [1, 2])
    assert len(visits) == 8


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_a_tree_deeper_than_the_recursion_limit():
    x, limit = cp.Variable(2), sys.getrecursionlimit()
    e = x
    sys.setrecursionlimit(20 * limit)  # only for CVXPY, to build it
    try:
        for _ in range(limit + limit % 2 + 100):
            e = -e
        problem = minimise(cp.sum(e), x >= 1)
    finally:
        sys.setrecursionlimit(limit)
    solve(problem)
    np.testing.assert_array_equal(x.value, [1, 1])


@pytest.mark.parametrize(
    "name", ["lasso_large_magnitudes", "hp_filter_missing_samples", "svm_l1_column_vector"]
)
def test_without_memory_nothing_is_factorised(name, monkeypatch):
    for module in (planning, costs):
        monkeypatch.setattr(module, "fits_in_memory", lambda size: False)
    for system in (linear_systems.DenseSystem, KKTSystem):
        monkeypatch.setattr(
            system, "__init__", lambda *_: pytest.fail("a factorisation was set up")
        )
    problem = MODELS[name]()
    expected = clarabel(problem)
    solve(problem, warm_start=False)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(expected, rel=1e-6))


def test_the_memory_budget_is_finite():
    assert planning.fits_in_memory(2e7) and not planning.fits_in_memory(1e15)


@pytest.mark.parametrize("algorithm", ["auto", "rf_sgs"])
def test_an_interrupt_leaves_the_best_point(algorithm):
    problem, x = lasso(300, 200)
    seen = []

    def interrupt(progress):
        seen.append(progress.objective)
        if progress.iteration == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(problem, algorithm=algorithm, callback=interrupt)
    assert problem.status == cp.USER_LIMIT and x.value.any()
    assert problem.objective.value == pytest.approx(min(seen))


def test_threads_get_the_same_answers():
    def value(name):
        return MODELS[name]().solve(method="rf_sliding")

    problems = {name: MODELS[name]() for name in MODELS}
    with ThreadPoolExecutor(2) as pool:
        together = list(
            pool.map(lambda problem: problem.solve(method="rf_sliding"), problems.values())
        )
    assert together == pytest.approx([value(name) for name in problems], rel=1e-9)


@pytest.mark.parametrize(
    "clone", [lambda problem: pickle.loads(pickle.dumps(problem)), copy.deepcopy]
)
def test_a_solved_problem_can_be_copied_and_solved_again(clone):
    problem, _ = lasso()
    solve(problem, callback=lambda progress: None)
    assert clone(problem).solve(method="rf_sliding") == pytest.approx(problem.value)


def test_a_solved_problem_is_not_kept_alive():
    problem, _ = lasso()
    solve(problem)
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("shape", [(40, 15), (150, 1500)])
def test_no_array_waits_for_the_garbage_collector(shape):
    problem, _ = lasso(*shape, weight=30.0)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        solve(problem)
        gc.collect()
        owners = {type(item).__module__ for item in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not [owner for owner in owners if owner.startswith("cvxsliding")]


def test_a_small_solve_imports_no_heavy_library():
    script = """
import sys, cvxpy as cp
before = set(sys.modules)
import cvxsliding
x = cp.Variable(9)
cp.Problem(cp.Minimize(cp.sum_squares(x - list(range(9))) + cp.tv(x))).solve(method="rf_sliding")
print(*{"numba", "dask", "matplotlib"} & (set(sys.modules) - before))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
