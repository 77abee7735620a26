"""Whole solves in which one huge or tiny number could excuse an error elsewhere."""

import cvxpy as cp
import numpy as np
import pytest

from tests.helpers import clarabel, minimise, solve

may_warn = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def assert_optimal(problem, optimum):
    solve(problem)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(optimum, rel=2e-6, abs=0))


def assert_right_or_warned(problem, optimum, **options):
    solve(problem, **options)
    assert problem.status in cp.settings.SOLUTION_PRESENT
    if problem.status == cp.OPTIMAL:
        assert problem.value == pytest.approx(optimum, rel=1e-5, abs=0)
    elif problem.status == cp.OPTIMAL_INACCURATE:
        assert problem.value == pytest.approx(optimum, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("target", [1e3, 1e5, 1e8, 1e12])
def test_a_distant_target_does_not_make_a_budget_feasible(target):
    shares = cp.Variable(5, nonneg=True)
    problem = minimise(cp.sum_squares(shares - target), shares <= 0.199, cp.sum(shares) == 1)
    solve(problem)
    assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize("scale", [1e4, 1e6, 1e9])
def test_a_small_store_keeps_its_limits_beside_a_large_demand(scale):
    rng, flow = np.random.default_rng(3), cp.Variable(72)
    load = flow + scale * rng.random(72)
    limits = cp.cumsum(flow) >= 0, cp.cumsum(flow) <= 1, cp.abs(flow) <= 0.4
    solve(problem := minimise(cp.max(load) + rng.random(72) @ load, *limits))
    assert problem.status == cp.OPTIMAL
    assert max(limit.violation().max() for limit in limits) <= 1e-6


@pytest.mark.parametrize("weight", [1e3, 3e5, 1e7, 1e9])
def test_a_light_part_has_its_dual_beside_a_heavy_one(weight):
    rng, light, heavy = np.random.default_rng(1), cp.Variable(5), cp.Variable(3)
    centre = rng.standard_normal(5)
    fit = cp.norm1(rng.standard_normal((9, 3)) @ heavy - rng.standard_normal(9))
    limit = cp.sum(light) <= centre.sum() - 1
    solve(problem := minimise(cp.sum_squares(light - centre) + weight * fit, limit))
    assert (problem.status, limit.dual_value) == (cp.OPTIMAL, pytest.approx(0.4, rel=1e-2))


@may_warn
@pytest.mark.parametrize("budget", [1e2, 1e6, 1e9])
def test_a_small_quotient_is_not_zero(budget):
    y = cp.Variable(2)
    cost = cp.quad_over_lin(1, y[0]) + cp.quad_over_lin(3, y[1])
    assert_right_or_warned(minimise(cost, cp.sum(y) <= budget), 16 / budget)


@may_warn
@pytest.mark.parametrize("budget", [1e4, 1e10, 1e12])
def test_a_bound_on_a_small_atom_is_not_zero(budget):
    rates, longest = cp.Variable(3), cp.Variable()
    delays = cp.multiply([1.0, 2, 4], cp.inv_pos(rates))
    problem = minimise(longest, delays <= longest, cp.sum(rates) <= budget)
    assert_right_or_warned(problem, 7 / budget)


@may_warn
@pytest.mark.parametrize("wealth", [0.0, 2.0, 4.0, 8.0])
def test_wealth_does_not_change_the_weights_of_an_exponential_utility(wealth):
    returns, w = np.array([[0.3, -0.05], [-0.2, 0.15], [0.05, 0.02]]), cp.Variable(2)

    def loss(level):
        return minimise(cp.sum(cp.exp(-10 * (level + returns @ w))), cp.sum(w) == 1)

    assert_right_or_warned(loss(wealth), clarabel(loss(0.0)) * np.exp(-10 * wealth))


@may_warn
@pytest.mark.parametrize("jitter", [1e-6, 1e-9, 1e-11])
def test_a_kernel_with_a_jitter_is_not_unbounded(jitter):
    times, weights = np.linspace(0, 1, 100), cp.Variable(100)
    kernel = np.exp(-10 * np.subtract.outer(times, times) ** 2) + jitter * np.eye(100)
    seen = np.cos(5 * times) + 0.1 * np.random.default_rng(0).standard_normal(100)
    problem = minimise(cp.quad_form(weights, cp.psd_wrap(kernel)) / 2 - seen @ weights)
    assert_right_or_warned(problem, -seen @ np.linalg.solve(kernel, seen) / 2)


@may_warn
@pytest.mark.parametrize("weight", [1e5, 1e7, 1e10])
@pytest.mark.parametrize("max_iters", [1, 3, 100])
def test_a_heavy_total_variation_excuses_no_common_level(weight, max_iters):
    counts, x = np.random.default_rng(1).poisson(4, 150), cp.Variable(150)
    problem = minimise(cp.sum(cp.exp(x)) - counts @ x + weight * cp.tv(x))
    optimum = counts.sum() * (1 - np.log(counts.mean()))
    assert_right_or_warned(problem, optimum, max_iters=max_iters)


@may_warn
@pytest.mark.parametrize("level", [0.0, 1e3, 1e4])
def test_the_gap_includes_the_rounding_of_a_form(level):
    steps, x = np.diff(np.eye(11), axis=0), cp.Variable(11)
    ends = x[0] == level, x[-1] == level + 1, x >= level - 1, x <= level + 2
    problem = minimise(cp.quad_form(x, cp.psd_wrap(steps.T @ steps)), *ends)
    gap = solve(problem).gap
    assert abs(problem.value - 0.1) <= gap


@may_warn
@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4, 1e-6])
def test_the_gap_holds_where_two_discs_touch(tol):
    x = cp.Variable(2)
    problem = minimise(x[1] + 1, cp.norm(x) <= 1, cp.norm(x - [2, 0]) <= 1)
    gap = solve(problem, tol=tol).gap
    assert abs(problem.value - 1) <= (1e-2 if gap is None else gap)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_infinite_limit_hides_no_ray(sign):
    x = cp.Variable(3)
    problem = minimise(-sign * cp.sum(x), sign * x >= 0, sign * x <= np.array([1, np.inf, 2]))
    solve(problem)
    assert problem.status == cp.UNBOUNDED


@pytest.mark.parametrize("shape", [(30, 4), (300, 30)])
def test_separable_data_reaches_the_floor_of_the_logistic_loss(shape):
    rng, w = np.random.default_rng(0), cp.Variable(shape[1])
    features = rng.standard_normal(shape)
    labels = np.sign(features @ rng.standard_normal(shape[1]))
    assert_optimal(minimise(cp.sum(cp.logistic(-cp.multiply(labels, features @ w)))), 0.0)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("cost", [cp.sum_squares, cp.norm1, lambda e: cp.sum(cp.norm(e, axis=0))])
def test_a_control_loop_at_a_limit_of_zero_stays_optimal(cost, scale):
    rng = np.random.default_rng(0)
    dynamics, drive = np.eye(4) + 0.1 * rng.standard_normal((4, 4)), rng.standard_normal((4, 3))
    X, U, now = cp.Variable((4, 8)), cp.Variable((3, 7)), cp.Parameter(4, value=np.full(4, -scale))
    steps = X[:, 0] == now, X[:, 1:] == dynamics @ X[:, :-1] + drive @ U
    problem = minimise(cost(X - scale) + 0.1 * cost(U), X <= 0, *steps)
    for _ in range(12):
        solve(problem)
        assert problem.status == cp.OPTIMAL
        now.value = dynamics @ now.value + drive @ U.value[:, 0]


@pytest.mark.parametrize("turnover", [0.0, 0.05, 2.0])
@pytest.mark.parametrize("risk", [cp.sum_squares, cp.norm])
def test_a_back_test_on_its_own_weights_stays_optimal(risk, turnover):
    rng, w = np.random.default_rng(0), cp.Variable(15)
    held, mean, cap = cp.Parameter(15, value=np.full(15, 1 / 15)), cp.Parameter(15), cp.Parameter()
    factors = rng.normal(0, 0.02, (20, 15))
    cost = risk(factors @ w) - mean @ w + 1e-3 * cp.sum(cp.abs(w - held) ** 1.5)
    problem = minimise(cost, w >= 0, cp.sum(w) == 1, cp.norm1(w - held) <= cap)
    for day in range(12):
        mean.value, cap.value = rng.normal(0, 0.02, 15), turnover if day % 2 else 1.0
        solve(problem)
        assert problem.status == cp.OPTIMAL
        held.value = w.value
