"""Shared by the tests: solving, and comparing with Clarabel."""

import contextlib
import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxsliding  # noqa: F401

CVXPY_VERSION = tuple(int(part) for part in cp.__version__.split(".")[:2])


def solve(problem, **options):
    """Solve, and return the extra statistics."""
    problem.solve(method="rf_sliding", **options)
    return problem.solver_stats.extra_stats


def clarabel(problem):
    """The optimal value to about ten digits. The variables keep Clarabel's solution."""
    for variable in problem.variables():
        variable.value = None  # CVXPY's sum_largest fails on a matrix that has a value
    for accuracy in (1e-11, 1e-9):
        settings = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], accuracy)
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")
            return problem.solve(solver=cp.CLARABEL, **settings)
    pytest.fail("Clarabel gives no reference")


def assert_feasible(problem, tolerance=1e-6):
    size = max(np.abs(variable.value).max() for variable in problem.variables())
    for constraint in problem.constraints:
        scale = max(size, *(np.abs(side.value).max() for side in constraint.args))
        assert np.max(constraint.violation()) <= tolerance * scale


def assert_matches_clarabel(problem, **options):
    expected = clarabel(problem)
    stats = solve(problem, warm_start=False, **options)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(expected, rel=2e-6, abs=1e-8)
    assert problem.value == pytest.approx(np.sum(problem.objective.value), rel=1e-12, abs=1e-14)
    assert_feasible(problem)
    return stats


def regression(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((rows, columns))
    truth = rng.standard_normal(columns) * (np.arange(columns) % 5 == 0)
    return design, design @ truth + 0.5 * rng.standard_normal(rows)


def minimise(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def lasso(rows=40, columns=15, weight=3.0, seed=0):
    design, target = regression(rows, columns, seed)
    x = cp.Variable(columns)
    return minimise(cp.sum_squares(design @ x - target) + weight * cp.norm1(x)), x
