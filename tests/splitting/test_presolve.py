"""Each pass shrinks the models it is for, and gives back the point and all duals."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxsliding
from tests.helpers import assert_matches_clarabel, minimise, regression, solve
from tests.rewritings.reference import duals_of, find_reference
from tests.rewritings.verdict import dual_fault, point_fault

A, B = regression(30, 6)
TALL, TARGET = regression(500, 12)
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2.0, 30)


def squared_slacks(limits, centre=0.0):
    x, short = cp.Variable(6), cp.Variable(30)
    cost = WEIGHTS @ cp.square(2 * short - centre) + cp.sum_squares(x)
    return minimise(cost, *limits(short, A @ x - B))


def split_residuals(design, target):
    over, under = cp.Variable(len(target)), cp.Variable(len(target))
    plus, minus = (cp.Variable(design.shape[1], nonneg=True) for _ in range(2))
    fit = design @ (plus - minus) + 2 * over + under == target
    return minimise(0.8 * cp.sum(over) - 0.2 * cp.sum(under), fit, over >= 1, under <= -0.5)


def split_variable(plus_cost, minus_cost):
    plus, minus = cp.Variable(6), cp.Variable(6)
    cost = cp.sum_squares(A @ (plus - minus) - B) + cp.sum(plus_cost * plus + minus_cost * minus)
    return minimise(cost, plus >= 0.1, minus >= 0, cp.sum(plus - minus) <= 0.2)


def nearly_split_variable():
    plus, minus = cp.Variable(6, nonneg=True), cp.Variable(6, nonneg=True)
    cost = cp.sum_squares(A @ (plus - minus) - B) + cp.sum(plus + minus)
    return minimise(cost, plus[0] + minus[0] <= 0.1)


def trading():
    trade, weight, active = cp.Variable(6), cp.Variable(6), cp.Variable(6)
    cost = cp.sum_squares(A @ active) - B[:6] @ weight + 3 * cp.norm1(trade)
    ties = [weight == np.arange(6) / 15 + trade, 2 * active == weight - 0.1]
    return minimise(cost, *ties, cp.sum(trade) == 0, weight >= 0)


def two_parts():
    low, spikes = cp.Variable((5, 6)), cp.Variable((5, 6))
    return minimise(cp.norm(low, "nuc") + 0.4 * cp.sum(cp.abs(spikes)), low + spikes == A[:5])


def named_residual(design, target):
    x, residual = cp.Variable(design.shape[1]), cp.Variable(len(target))
    cost = cp.sum(cp.huber(residual)) + 0.1 * cp.sum(residual) + cp.norm1(x)
    return minimise(cost, 3 * residual == design @ x - target)


def redundant_after_substitution():
    x, y = cp.Variable(6, nonneg=True), cp.Variable(6)
    ties = [3 * y == 0.7 * x + 0.1, 0.3 * y <= 0.07 * x + 0.01]
    return minimise(cp.sum_squares(A @ y - B), *ties)


def inpainting():
    image, known = cp.Variable((6, 6)), A[:6] > 0
    kept = cp.multiply(known, image) == known * A[6:12]
    return minimise(cp.tv(image) + cp.sum_squares(image) + cp.sum(image), kept, cp.sum(image) >= 3)


def monotone_fit():
    x = cp.Variable(30)
    return minimise(cp.sum_squares(x - B), cp.diff(x) >= 0)


def dynamics():
    x, u = cp.Variable((2, 13)), cp.Variable((1, 12))
    steps = x[:, 1:] == A[:2, :2] @ x[:, :-1] / 2 + A[:2, 2:3] @ u
    return minimise(cp.sum_squares(x) + cp.sum_squares(u), steps, x[:, 0] == 1, cp.abs(u) <= 0.1)


# The model, and how many columns the methods are left with.
CASES = {
    "squared slack": (lambda: squared_slacks(lambda s, r: [3 * s >= r, s >= 0]), 6),
    "squared slack below": (lambda: squared_slacks(lambda s, r: [s <= r, s <= 4], 1.0), 6),
    "squared slack held up": (lambda: squared_slacks(lambda s, r: [s >= r, s >= 0.3]), 36),
    "squared slack capped": (lambda: squared_slacks(lambda s, r: [s >= r, s <= 0.5]), 36),
    "split residuals": (lambda: split_residuals(A, B), 6),
    "split residuals of large data": (lambda: split_residuals(TALL, TARGET), 12),
    "split variable": (lambda: split_variable(4.0, 9.0), 6),
    "split variable with a reward": (lambda: split_variable(9.0, -2.0), 6),
    "nearly split variable": (nearly_split_variable, 7),
    "trading": (trading, 6),
    "two parts": (two_parts, 30),
    "named residual": (lambda: named_residual(sp.csr_array(A * (A > -0.5)), B), 6),
    "named residual of large data": (lambda: named_residual(TALL, TARGET), 12),
    "redundant after substitution": (redundant_after_substitution, 6),
    "inpainting": (inpainting, np.count_nonzero(A[:6] <= 0)),
    "monotone fit": (monotone_fit, 30),
    "dynamics": (dynamics, 38),
}


@pytest.mark.parametrize("name", CASES)
def test_the_model_shrinks_and_its_answer_is_restored(name):
    build, columns = CASES[name]
    reference = find_reference(problem := build())
    assert cvxsliding.explain(problem).variables == columns
    solve(problem, warm_start=False, tol=1e-9)
    assert problem.status == cp.OPTIMAL
    point = [variable.value for variable in problem.variables()]
    duals = [duals_of(constraint) for constraint in problem.constraints]
    assert point_fault(problem, reference, point, problem.value) is None
    assert dual_fault(problem, reference, duals) is None


def test_a_piece_far_below_the_other_costs_no_digits():
    x, above = cp.Variable(6), cp.Variable(30)
    problem = minimise(cp.sum(above) + cp.sum_squares(x), above >= A @ x - B, above >= -1e20)
    solve(problem)
    assert problem.value == pytest.approx(-B.sum() - A.sum(axis=0) @ A.sum(axis=0) / 4, rel=1e-6)


def test_zeros_of_a_renamed_variable_are_exact():
    problem = trading()
    solve(problem)
    trade = problem.constraints[2].variables()[0].value
    assert np.count_nonzero(trade == 0) == np.count_nonzero(np.abs(trade) < 1e-5) > 0


def test_opposite_columns_that_pay_to_grow_together_are_unbounded():
    problem = split_variable(1.0, -2.0)
    solve(problem)
    assert problem.status == cp.UNBOUNDED


def test_a_conflict_shows_through_a_substitution():
    x, y = cp.Variable(6, nonneg=True), cp.Variable(6)
    problem = minimise(cp.sum_squares(y) + cp.sum(y), y == x + 1, cp.sum(y) <= 5)
    solve(problem)
    assert problem.status == cp.INFEASIBLE


def test_a_row_that_crosses_an_earlier_row_once_others_are_fixed():
    x, a = cp.Variable(2), cp.Variable()
    for limit in (a == 1, a <= 1):
        problem = minimise(-cp.log(a), x == 5, limit, x + a >= 8)
        solve(problem)
        assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize("p", [0.1, 0.5, 0.9])
def test_a_capacity_of_zero_under_a_root(p):
    x = cp.Variable(5)
    budget = cp.sum(x) <= 3
    solve(problem := minimise(-cp.sum(x**p), x <= np.arange(5), budget))
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(-4 * 0.75**p))
    assert budget.dual_value == pytest.approx(p * 0.75 ** (p - 1), rel=1e-4)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_matrix_of_which_only_the_symmetric_part_counts_comes_back_symmetric(is_complex):
    real, imaginary = np.random.default_rng(0).standard_normal((2, 4, 8))
    sample = np.cov(real + 1j * imaginary if is_complex else real)
    X = cp.Variable((4, 4), complex=is_complex)
    fit = cp.real(cp.trace(sample @ X)) if is_complex else cp.trace(sample @ X)
    solve(problem := minimise(fit - cp.log_det(X), X >> 0))
    assert problem.status == cp.OPTIMAL
    np.testing.assert_array_equal(X.value, X.value.conj().T)
    np.testing.assert_allclose(X.value @ sample, np.eye(4), atol=1e-3)


def test_entries_of_such_a_matrix_stay_apart_where_the_model_tells_them_apart():
    X = cp.Variable((3, 3))
    costs = cp.trace(X) + cp.square(X[0, 1] - 3) + cp.square(X[1, 0] + 1) + 0.1 * X[2, 0]
    assert_matches_clarabel(minimise(costs, X >> 0, X[0, 2] <= 1, X[2, 1] == 2))
