"""ADMM on models with matrices, against Clarabel and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxsliding.functions.nuclear import Nuclear
from cvxsliding.solvers.admm.linear_system import CoupledRows
from cvxsliding.solvers.admm.partial_svd import PartialSVD
from cvxsliding.solvers.anderson import Anderson
from cvxsliding.solvers.routing import route
from tests.helpers import assert_feasible, clarabel, minimise, solve

N = 24


@pytest.fixture(autouse=True)
def without_the_finish(monkeypatch):
    """As for a model whose Newton system does not fit."""
    monkeypatch.setattr(route, "finish", lambda *arguments: iter(()))


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def symmetric(seed=0):
    return normal(N, N, seed=seed) + normal(N, N, seed=seed).T


def low_rank(rows, columns, rank=2):
    return normal(rows, rank, seed=1) @ normal(rank, columns, seed=2)


def robust_pca():
    low, spikes = cp.Variable((10, 14)), cp.Variable((10, 14))
    seen = low_rank(10, 14) + 8 * (normal(10, 14) > 1.6)
    return minimise(cp.normNuc(low) + 0.3 * cp.sum(cp.abs(spikes)), low + spikes == seen)


def completion():
    X, known = cp.Variable((14, 10)), normal(14, 10) > 0
    residual = cp.multiply(known, X - low_rank(14, 10) - 0.1 * normal(14, 10, seed=3))
    return minimise(cp.sum_squares(residual) + cp.normNuc(X))


def graphical_lasso(units=1.0):
    X, sample = cp.Variable((10, 10), symmetric=True), np.cov(units * normal(10, 30))
    return minimise(cp.trace(sample @ X) - cp.log_det(X) + 0.1 * cp.sum(cp.abs(X)))


def nearest_correlation():
    X = cp.Variable((N, N), PSD=True)
    return minimise(cp.sum_squares(X - symmetric()), cp.diag(X) == 1)


def max_cut():
    X, links = cp.Variable((N, N), symmetric=True), 1.0 * (symmetric() > 1)
    return minimise(cp.trace(links @ X), X >> 0, cp.diag(X) == 1)


def standard_form():
    X, root = cp.Variable((N, N), symmetric=True), normal(N, N, seed=99)
    rows = [cp.trace(symmetric(seed) @ X) == np.trace(symmetric(seed)) for seed in range(20)]
    return minimise(cp.trace(root @ root.T @ X), X >> 0, *rows)


def sparse_pca():
    X = cp.Variable((N, N), PSD=True)
    return minimise(0.1 * cp.sum(cp.abs(X)) - cp.trace(np.cov(normal(N, 30)) @ X), cp.trace(X) == 1)


def largest_eigenvalue():
    x = cp.Variable(8)
    matrix = symmetric(9) + sum(x[k] * symmetric(k) for k in range(8))
    return minimise(cp.quad_form(x, np.cov(normal(8, 20))), cp.lambda_max(matrix) <= 11)


def spectral_norm():
    X = cp.Variable((8, 12), nonneg=True)
    return minimise(cp.sigma_max(X - normal(8, 12)) + cp.sum(cp.logistic(X)) / 9, cp.sum(X, 0) <= 1)


def design():
    w, points = cp.Variable(40, nonneg=True), normal(5, 40)
    return minimise(-cp.log_det(points @ cp.diag(w) @ points.T), cp.sum(w) == 1)


def in_mixed_units():
    return graphical_lasso(np.geomspace(0.03, 30, 10)[:, None])


def max_cut_in_mixed_units():
    X, units = cp.Variable((N, N), PSD=True), np.geomspace(0.1, 10, N)
    links = (symmetric() > 1) / np.outer(units, units)
    return minimise(cp.trace(links @ X), cp.diag(X) == units**2)


MODELS = [
    robust_pca,
    completion,
    graphical_lasso,
    in_mixed_units,
    nearest_correlation,
    max_cut,
    max_cut_in_mixed_units,
    standard_form,
    sparse_pca,
    largest_eigenvalue,
    spectral_norm,
    design,
]


@pytest.mark.parametrize("build", MODELS)
def test_values_and_duals_match_clarabel(build):
    problem = build()
    expected = clarabel(problem)
    duals = [np.array(constraint.dual_value) for constraint in problem.constraints]
    stats = solve(problem, warm_start=False)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(expected, rel=1e-6))
    assert {step.phase for step in stats.history} == {"alternating"}
    assert stats.inner_iters < 1000
    assert_feasible(problem)
    if build is not robust_pca:  # whose dual is not unique
        for constraint, dual in zip(problem.constraints, duals, strict=True):
            np.testing.assert_allclose(
                constraint.dual_value, dual, atol=2e-3 * (1 + abs(dual).max())
            )


def test_zeros_and_ranks_are_exact():
    solve(sparse := graphical_lasso())
    sizes = np.abs(sparse.variables()[0].value)
    assert (sizes == 0).sum() == (sizes < 1e-6).sum() > 20
    solve(low := completion())
    singular = np.linalg.svd(low.variables()[0].value, compute_uv=False)
    assert (singular < 1e-13).sum() == (singular < 1e-4).sum() > 4


def test_a_second_solve_starts_warm():
    problem = standard_form()
    cold = solve(problem).inner_iters
    assert solve(problem).inner_iters < cold / 2


def test_infeasibility_is_certified():
    X = cp.Variable((N, N), symmetric=True)
    problem = minimise(cp.trace(X), X >> 0, cp.diag(X) == 1, X[0, 1] + X[1, 2] - X[0, 2] >= 2)
    solve(problem)
    assert problem.status == cp.INFEASIBLE


def test_unboundedness_is_certified():
    X = cp.Variable((N, N), symmetric=True)
    problem = minimise(cp.trace(symmetric() @ X), X >> 0, X[0, 0] - X[1, 1] == 1)
    solve(problem)
    assert problem.status == cp.UNBOUNDED


def test_leading_triplets_follow_a_moving_matrix_at_a_fraction_of_the_work():
    function, matrix = Nuclear(np.ones(1), 100 * 120, 100), low_rank(100, 120, 3)
    triplets, works = PartialSVD(function), []
    for number in range(12):
        # From the eighth on, there is a direction that the last triplets know nothing of.
        v = (matrix + 0.01 * normal(100, 120, seed=number) + 0.2 * (number > 7)).ravel()
        z, _ = triplets.resolve(v, 2.0, 1e-4)
        assert np.linalg.norm(z - function.resolve(v, np.full(len(v), 2.0))[0]) < 1e-3
        works.append(triplets.work)
    assert np.median(works) < function.work / 3


def test_anderson_solves_a_small_linear_system_in_as_many_steps():
    rates, point, anderson = np.geomspace(1e-2, 1, 4), np.zeros(4), Anderson(4)
    for _ in range(9):
        residual = rates * (1 - point)
        point = anderson.advance(point + residual, residual)
    np.testing.assert_allclose(point, 1, atol=1e-6)
    assert not anderson.accepts(np.ones(4))


@pytest.mark.parametrize(
    "rows", [normal(5, 30), normal(30, 5), sp.eye_array(3000, k=1) - sp.eye_array(3000)]
)
def test_each_factorisation_solves_the_system(rows):
    diagonal, weights = (np.exp(normal(size)) for size in rows.shape[::-1])
    system, b = CoupledRows(rows), normal(rows.shape[1], seed=1)
    x = system.factor(diagonal, weights)(b)
    np.testing.assert_allclose(diagonal * x + rows.T @ (weights * (rows @ x)), b, atol=1e-10)
    assert system.is_dense == (not sp.issparse(rows))


@pytest.mark.parametrize(("size", "weight"), [(14, 6.5), (14, 9.0), (18, 8.0)])
def test_zero_may_be_optimal_under_a_nuclear_norm(size, weight):
    """The weight exceeds the spectral norm of the loss's gradient at zero."""
    M = np.random.default_rng(0).standard_normal((size, size))
    assert np.linalg.norm(np.sign(M), 2) < weight
    X = cp.Variable(M.shape)
    problem = minimise(cp.sum(cp.abs(X - M)) + weight * cp.normNuc(X))
    solve(problem)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(np.abs(M).sum(), rel=1e-5)
