"""Solving again after Parameters change."""

import cvxpy as cp
import numpy as np
import pytest

from cvxsliding.frontend.parsing.parser import ParseCache, parse
from tests.helpers import lasso, minimise, regression, solve


def assert_optimal_for_lasso(x, design, target, weight):
    pull = 2 * design.T @ (target - design @ x) / weight
    assert np.abs(pull).max() <= 1 + 1e-3
    np.testing.assert_allclose(pull[x != 0], np.sign(x[x != 0]), atol=1e-3)


@pytest.mark.parametrize("shape", [(30, 10), (1200, 150), (150, 1500)])
def test_every_kind_of_change_is_seen(shape):
    data, observed = regression(*shape)
    x, weight, emphasis = (
        cp.Variable(shape[1]),
        cp.Parameter(nonneg=True),
        cp.Parameter(nonneg=True),
    )
    design, target = cp.Parameter(shape, value=data), cp.Parameter(shape[0], value=observed)
    weight.value, emphasis.value = 0.8 * np.abs(data.T @ observed).max(), 1.0
    fixed = data.copy()
    problems = [
        (minimise(emphasis * cp.sum_squares(matrix @ x - target) + weight * cp.norm1(x)), values)
        for matrix, values in ((fixed, fixed), (design, design.value))
    ]
    for step in range(12):
        if step % 4 == 0:
            weight.value *= 0.9
        elif step % 4 == 1:
            target.value[:5] += 3.0
        elif step % 4 == 2:
            design.value[:, 0] *= -1.2
        else:
            emphasis.value *= 1.1
        for problem, matrix in problems:
            solve(problem)
            assert problem.status == cp.OPTIMAL
            assert_optimal_for_lasso(x.value, matrix, target.value, weight.value / emphasis.value)


@pytest.mark.parametrize("twist", ["plain", "nonnegative", "ridge", "repeated columns"])
def test_a_path_is_solved_on_its_support(twist):
    design, target = regression(300, 1000)
    if twist == "repeated columns":
        design[:, 500:] = design[:, :500]
    x, weight = cp.Variable(1000, nonneg=twist == "nonnegative"), cp.Parameter(nonneg=True)
    ridge = 30.0 * (twist == "ridge")
    cost = cp.sum_squares(design @ x - target) + weight * cp.norm1(x)
    problem, iterations = minimise(cost + ridge * cp.sum_squares(x) if ridge else cost), []
    for weight.value in np.abs(design.T @ target).max() * np.geomspace(1.2, 0.8, 12):
        solve(problem)
        assert problem.status == cp.OPTIMAL
        iterations.append(problem.solver_stats.num_iters)
        pull = 2 * (design.T @ (target - design @ x.value) - ridge * x.value) / weight.value
        assert (pull if twist == "nonnegative" else np.abs(pull)).max() <= 1 + 1e-3
        np.testing.assert_allclose(pull[x.value != 0], np.sign(x.value[x.value != 0]), atol=1e-3)
    assert np.median(iterations) <= 4 or twist == "repeated columns"


def test_parameters_outside_the_arguments_are_seen():
    x, threshold = cp.Variable(), cp.Parameter(nonneg=True)
    problem = minimise(2 * cp.huber(x - 10, threshold) + cp.square(x))
    for threshold.value in (1.0, 2.0, 0.0):
        solve(problem)
        assert x.value == pytest.approx(2 * threshold.value, abs=1e-3)


def test_a_covariance_edited_in_place_is_checked_again():
    x, covariance = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    problem = minimise(cp.quad_form(x, covariance) - 2 * cp.sum(x))
    solve(problem)
    covariance.value[0, 0] = 4.0
    solve(problem)
    np.testing.assert_allclose(x.value, [0.25, 1], atol=1e-5)
    covariance.value[0, 0] = -0.5
    with pytest.raises(cp.DCPError, match="not positive semidefinite"):
        solve(problem)


def test_a_warm_start_saves_work_and_can_be_refused():
    base, x = lasso(900, 600, 30)
    problem = minimise(base.objective.expr + 20 * cp.norm1(x[:300] - x[300:]))
    cold, warm = solve(problem), solve(problem)
    assert 0 < warm.inner_iters < cold.inner_iters / 4
    assert solve(problem, warm_start=False).history[0].objective == pytest.approx(
        cold.history[0].objective
    )


@pytest.mark.parametrize("start", [1e12, -1e-30, 1e200])
def test_a_wild_start_does_no_harm(start):
    problem, x = lasso()
    expected = problem.solve(method="rf_sliding")
    x.value = np.full(15, start)
    assert problem.solve(method="rf_sliding") == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("in_place", [False, True])
def test_limits_that_stay_the_same_are_not_parsed_again_but_their_changes_are_seen(in_place):
    x, target, radius = cp.Variable(3), cp.Parameter(3), cp.Parameter(value=2.0)
    caps, reusable = cp.Parameter(3, value=(first := np.array([0.5, 9.0, 9.0]))), ParseCache()
    problem = minimise(cp.sum_squares(x - target), x + 0 <= caps, cp.norm1(x) <= radius)

    def check(cap, total):
        for target.value in 5 + np.arange(3.0)[:, None] * np.ones(3):
            solve(problem)
            rest = (total - cap) / 2
            np.testing.assert_allclose(x.value, [cap, rest, rest], atol=1e-6)
            assert problem.constraints[0].dual_value[0] == pytest.approx(2 * (rest - cap), 1e-4)

    check(0.5, 2.0)
    parses = [parse(problem, reusable).program.terms for _ in range(3)]
    assert parses[1][:2] == parses[2][:2] and parses[0][0] is not parses[1][0]
    if in_place:
        caps.value[0] = 0.25
    else:
        caps.value, first[0] = first.copy(), -7.0
    check(0.25 if in_place else 0.5, 2.0)
    radius.value = 3.0
    check(caps.value[0], 3.0)
