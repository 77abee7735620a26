"""Constraints, their duals, exactness, and certificates."""

import cvxpy as cp
import numpy as np
import pytest

import cvxsliding
from tests.helpers import assert_matches_clarabel, clarabel, lasso, minimise, regression, solve

A, B = regression(30, 8)
C = np.random.default_rng(1).standard_normal((3, 8))


def with_slack(x, rows):
    slack = cp.Variable(30)
    return 5 * cp.sum(slack), rows(slack, A @ x - B)


def with_worst(x):
    worst = cp.Variable()
    return 20 * worst, [A @ x - B <= worst, B - A @ x <= worst, worst >= 0]


CASES = {
    "signs": lambda x: (0, [x >= 0]),
    "scaled box": lambda x: (0, [3 * x <= 0.1, x >= -0.05]),
    "redundant bounds": lambda x: (0, [x >= -5, x >= 0, x <= 9]),
    "bounds and l1": lambda x: (4 * cp.norm1(x), [x >= 0.01, x <= 0.3]),
    "fixed entries": lambda x: (0, [2 * x[:2] == 1, x[5] == -1]),
    "simplex": lambda x: (0, [x >= 0, cp.sum(x) == 1]),
    "capped simplex": lambda x: (0, [x >= 0, x <= 0.3, cp.sum(x) == 1]),
    "budget inequality": lambda x: (0, [x >= 0, cp.sum(x) <= 0.1]),
    "equalities": lambda x: (0, [C @ x == 1, cp.Constant(2) == x[0] + x[1]]),
    "scalar list": lambda x: (0, [x[i] <= x[i + 1] for i in range(7)]),
    "matrix": lambda x: (0, [cp.reshape(x, (2, 4), order="F") >= np.arange(4) / 10]),
    "cones as classes": lambda x: (0, [cp.Zero(C[0] @ x - 1), cp.NonNeg(C[1:] @ x - 1)]),
    "l1 ball": lambda x: (0, [2 * cp.norm1(x) <= 0.5]),
    "l2 ball": lambda x: (0, [cp.norm(x) <= 0.2]),
    "quadratic limit": lambda x: (0, [cp.quad_form(x, C.T @ C + np.eye(8)) <= 0.05]),
    "elementwise atom": lambda x: (0, [cp.abs(C @ x - 1) <= 0.1]),
    "concave side": lambda x: (0, [cp.min(x) >= 0.1]),
    "cone": lambda x: (0, [cp.SOC(x[0], C @ x - 1)]),
    "cones by row": lambda x: (
        0,
        [cp.SOC(x[:2], cp.reshape(x[2:] - 1, (2, 3), order="F"), axis=1)],
    ),
    "cones by column": lambda x: (0, [cp.SOC(x[:2], cp.reshape(x[2:] - 1, (3, 2), order="F"))]),
    "hinge slack": lambda x: with_slack(x, lambda s, r: [2 * s >= r, s >= 0]),
    "absolute slack": lambda x: with_slack(x, lambda s, r: [r <= s, -r <= 3 * s]),
    "epigraph": with_worst,
    "vacuous": lambda x: (0, [x[0] - x[0] <= 1, C @ x <= 1e9]),
}


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("name", CASES)
def test_duals_match_clarabel(name, sense):
    x = cp.Variable(8)
    penalty, constraints = CASES[name](x)
    cost = cp.sum_squares(A @ x - B) + penalty
    problem = cp.Problem(cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost), constraints)
    clarabel(problem)
    expected = [variable.value for c in constraints for variable in c.dual_variables]
    solve(problem, warm_start=False, tol=1e-9)
    found = [variable.value for c in constraints for variable in c.dual_variables]
    for ours, theirs in zip(found, expected, strict=True):
        assert np.shape(ours) == np.shape(theirs) or name == "quadratic limit"  # stock gives (1,)
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("name", ["bounds and l1", "capped simplex", "l1 ball", "l2 ball"])
def test_duals_of_absorbed_constraints_come_out_of_the_prox(name):
    x = cp.Variable(8)
    penalty, constraints = CASES[name](x)
    problem = minimise(cp.sum_squares(x - B[:8]) + penalty, *constraints)
    clarabel(problem)
    expected = [constraint.dual_value for constraint in constraints]
    assert solve(problem, warm_start=False).newton_steps == 0
    for constraint, dual in zip(constraints, expected, strict=True):
        np.testing.assert_allclose(constraint.dual_value, dual, atol=1e-3)


def test_an_alias_of_a_dense_product_is_folded_and_keeps_its_dual():
    design, target = regression(150, 40)
    x, residual = cp.Variable(40), cp.Variable(150)
    tie = residual == design @ x - target
    problem = minimise(cp.sum_squares(residual) + cp.norm1(x), tie)
    assert cvxsliding.explain(problem).h == ()
    assert_matches_clarabel(problem)
    np.testing.assert_allclose(tie.dual_value, -2 * residual.value, atol=1e-7)


@pytest.mark.parametrize("shape", [(40, 15), (30, 60), (300, 1000)])
def test_l1_zeros_are_exact(shape):
    problem, x = lasso(*shape, weight=shape[0] / 2)
    solve(problem)
    design, target = regression(*shape)
    gradient = 2 * np.abs(design.T @ (design @ x.value - target)) / (shape[0] / 2)
    assert (gradient < 0.99).sum() > 5
    assert (x.value[gradient < 0.99] == 0).all()


def test_bounds_are_exact_beside_coupling_constraints():
    x = cp.Variable(8)
    solve(minimise(cp.norm1(A @ x - 5 * B), x >= -0.125, x <= 0.25, C @ x <= 0.1))
    assert x.value.min() == -0.125
    assert x.value.max() == 0.25


def test_an_infinite_bound_is_no_bound():
    x = cp.Variable(2)
    limit = x + x[::-1] <= np.array([np.inf, 1])
    solve(minimise(cp.sum_squares(x - 1), x <= np.inf, limit))
    np.testing.assert_allclose(x.value, 0.5, atol=1e-6)
    np.testing.assert_allclose(limit.dual_value, [0, 1], atol=1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("status", "build"),
    [
        ("infeasible", lambda x: (x[0], [x >= 1, x <= 0])),
        ("infeasible", lambda x: (x[0], [False])),
        ("infeasible", lambda x: (cp.norm1(x), [x >= 0, cp.sum(x) == -1])),
        ("infeasible", lambda x: (cp.sum_squares(x), [A @ x == B])),
        ("infeasible", lambda x: (x[0], [cp.norm(x) <= 1, x[1] + x[2] >= 1.415])),
        ("infeasible", lambda x: (-x[7], [x[0] - x[1] >= 1, x[0] - x[1] <= 0.999])),
        ("unbounded", lambda x: (cp.sum(x), [x <= 1])),
        ("unbounded", lambda x: (cp.sum_squares(C @ x) + x[0], [])),
        ("unbounded", lambda x: (cp.quad_form(x, cp.psd_wrap(C.T @ C)) + x[0], [])),
        ("unbounded", lambda x: (cp.max(C @ x), [])),
        ("unbounded", lambda x: (-x[0] - x[1], [cp.norm(x[1:]) <= x[0]])),
        ("optimal", lambda x: (1e-9 * cp.sum_squares(x) + x[0], [])),
        ("optimal", lambda x: (cp.norm1(x) + 0.999 * x[0], [])),
        ("optimal", lambda x: (x[0], [cp.norm(x) <= 1, x[1] + x[2] >= 1.414])),
    ],
)
def test_statuses_in_any_units(status, build, scale):
    x = cp.Variable(8)
    cost, constraints = build(scale * x)
    for problem, sign in (
        (minimise(cost, *constraints), 1),
        (cp.Problem(cp.Maximize(-cost), constraints), -1),
    ):
        solve(problem)
        assert problem.status == status
        if status != "optimal":
            assert problem.value == sign * (np.inf if status == "infeasible" else -np.inf)
            assert x.value is None
