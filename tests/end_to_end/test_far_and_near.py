"""Large offsets, heavy weights, idle limits and leftover rounding, as users meet them."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import cvxsliding
from tests.helpers import clarabel, minimise, regression, solve


def assert_solved(problem, optimum, rel=2e-6):
    stats = solve(problem, warm_start=False)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(optimum, rel=rel))
    assert stats.gap is None or stats.gap >= abs(problem.value - optimum) - 1e-9 * abs(optimum)


def test_air_pressure_in_pascals():
    rng, x = np.random.default_rng(0), cp.Variable(100)
    signal = 0.01 * rng.standard_normal(100).cumsum() + 0.05 * rng.standard_normal(100)

    def denoise(level):
        return minimise(cp.sum_squares(x - (signal + level)) + cp.norm1(cp.diff(x, 2)))

    assert_solved(denoise(101325.0), clarabel(denoise(0.0)))


def test_jobs_in_unix_time():
    wanted, start = np.sort(np.random.default_rng(0).uniform(0, 15000, 300)), cp.Variable(300)

    def schedule(epoch):
        return minimise(cp.norm1(start - (epoch + wanted)), cp.diff(start) >= 60)

    assert_solved(schedule(1.7e9), clarabel(schedule(0.0)))
    assert np.diff(start.value).min() >= 60 - 1e-3


def test_an_equality_written_as_a_heavy_penalty():
    rng, x = np.random.default_rng(1), cp.Variable(600)
    sensing = rng.standard_normal((200, 600))
    truth = rng.standard_normal(600) * (rng.random(600) < 0.1)
    cost = 1e10 * cp.sum_squares(sensing @ x - sensing @ truth) + cp.norm1(x)
    assert_solved(minimise(cost), np.abs(truth).sum())


def test_two_samples_that_almost_coincide():
    rng, fit = np.random.default_rng(0), cp.Variable(200)
    gaps, seen = rng.uniform(0.001, 0.01, 199), np.linspace(-1, 1, 200) + rng.normal(0, 0.3, 200)
    misfit, rises = cp.sum_squares(fit - seen), cp.diff(fit)
    tied = minimise(misfit + 1e-3 * cp.sum_squares(rises / gaps), rises >= 0, rises[70] == 0)
    optimum, gaps[70] = clarabel(tied), 1e-11
    assert_solved(minimise(misfit + 1e-3 * cp.sum_squares(rises / gaps), rises >= 0), optimum)


@pytest.mark.parametrize("limit", [1e9, 1e20])
def test_idle_rows_beside_a_poisson_fit(limit):
    rng, x = np.random.default_rng(2), cp.Variable(6)
    design = rng.standard_normal((20, 6))
    counts = rng.poisson(np.exp(design @ rng.standard_normal(6) / 2))
    cost = cp.sum(cp.exp(design @ x)) - counts @ design @ x + cp.norm1(x)
    optimum = clarabel(minimise(cost))
    assert_solved(minimise(cost, design @ x <= limit, design @ x >= -limit), optimum)


@pytest.mark.parametrize("limit", [1e9, 1e20])
def test_idle_rows_in_a_linear_programme(limit):
    x, rows = cp.Variable(2), np.array([[1, 1], [1, 3], [2, 1], [1, -1], [-1, 2.0]])
    limits = rows @ x <= np.array([4, 6, limit, limit, limit])
    assert_solved(cp.Problem(cp.Maximize(3 * x[0] + 2 * x[1]), [x >= 0, limits]), 12.0)
    np.testing.assert_allclose(limits.dual_value, [3, 0, 0, 0, 0], atol=1e-6)


def test_a_far_bound_in_a_simplex():
    factors, x = np.random.default_rng(0).standard_normal((6, 5))[1:], cp.Variable(5)
    cost = cp.sum_squares(factors @ x - factors[:, 0]) + 0.1 * cp.sum_squares(x)

    def model(least):
        return minimise(cost, x >= np.array([least, 0, 0, 0, 0]), cp.sum(x) == 1)

    assert_solved(model(-1e20), clarabel(model(-10.0)))


@pytest.mark.parametrize("rule", ["bound at one", "bound at zero", "row"])
def test_a_control_loop_starts_from_its_own_last_state(rule):
    rng = np.random.default_rng(0)
    dynamics, drive = np.eye(3) + 0.1 * rng.standard_normal((3, 3)), rng.standard_normal((3, 3))
    X, U, now = cp.Variable((3, 6)), cp.Variable((3, 5)), cp.Parameter(3, value=np.full(3, -0.5))
    limit = {"bound at one": X <= 1, "bound at zero": X <= 0, "row": cp.sum(X, axis=0) <= 1}[rule]
    steps = X[:, 0] == now, X[:, 1:] == dynamics @ X[:, :-1] + drive @ U
    problem = minimise(cp.sum_squares(X - 2) + 0.1 * cp.sum_squares(U), limit, *steps)
    # A limit of zero has no summands to excuse a violation, but only a floor of 1e-9.
    excesses = (1e-11, 5e-10) if rule == "bound at zero" else (1e-11, 1e-9, 1e-8)
    for excess in (0, 0, *excesses, 1e-3):
        solve(problem)
        assert problem.status == cp.OPTIMAL
        now.value = dynamics @ now.value + drive @ U.value[:, 0] + excess
    solve(problem)
    assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize("algorithm", ["auto", "rf_assgs"])
def test_bounds_that_cross_by_rounding(algorithm):
    x = cp.Variable(2, nonneg=True)
    problem = minimise(cp.sum_squares(x - 1), x[0] == 0.3 - 0.1 - 0.2)
    assert problem.solve(method="rf_sliding", algorithm=algorithm) == pytest.approx(1.0)
    assert (problem.status, x.value[0]) == (cp.OPTIMAL, 0)
    crossed = minimise(cp.sum_squares(x - 1), x[0] == -1e-3)
    solve(crossed, algorithm=algorithm)
    assert crossed.status == cp.INFEASIBLE


@pytest.mark.parametrize("dust", [1e-17, 1e-8])
def test_positions_that_the_last_solve_left_in_place_of_zeros(dust):
    rng = np.random.default_rng(0)
    returns = rng.normal(4e-4, 0.015, (60, 20)) + rng.normal(0, 0.005, (60, 1))
    held = np.concatenate([[0.36, 0.39, 0.25], dust * rng.random(17)])
    trade, weight = cp.Variable(20), cp.Variable(20)
    cost = 5 * cp.sum_squares(returns @ weight) / 60 - returns.mean(axis=0) @ weight
    problem = minimise(cost, cp.sum(trade) == 0, weight == held + trade, weight >= 0)
    assert_solved(problem, clarabel(problem))
    assert problem.solver_stats.extra_stats.newton_steps <= 25


def test_an_exponential_that_starts_at_1e260():
    x = cp.Variable(3)
    assert_solved(minimise(cp.sum(cp.exp(600 - x)) + cp.sum(x)), 1803.0)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_growth_that_is_only_large_is_not_unbounded():
    x = cp.Variable(51)
    problem = cp.Problem(cp.Maximize(x[-1]), [x[0] <= 1, x[1:] <= 2 * x[:-1]])
    solve(problem)
    assert problem.status in cp.settings.SOLUTION_PRESENT
    assert problem.status == cp.USER_LIMIT or problem.value == pytest.approx(2.0**50, rel=1e-4)


def test_a_long_chain_of_waits():
    t = cp.Variable(3000)
    assert_solved(minimise(t[-1] - t[0], cp.diff(t) >= 60, t >= 0), 60.0 * 2999)


def test_the_duals_of_a_bound_and_a_budget():
    x, w = cp.Variable(), cp.Variable(3, nonneg=True)
    for problem, price in (
        (minimise(x, x >= -1), 1.0),
        (cp.Problem(cp.Maximize(np.array([1.0, 2, 3]) @ w), [cp.sum(w) == 1]), 3.0),
    ):
        solve(problem)
        assert problem.constraints[0].dual_value == pytest.approx(price, abs=1e-6)


def test_an_operator_whose_rows_are_in_mixed_units():
    rng, x = np.random.default_rng(0), cp.Variable(20)
    rows, limits, units = rng.standard_normal((40, 20)), rng.random(40), np.repeat([1e9, 1.0], 20)
    cost = cp.sum_squares(x - 3 * rng.standard_normal(20))
    wrapped = cvxsliding.operator(aslinearoperator(rows * units[:, None]))
    optimum = clarabel(minimise(cost, rows @ x <= limits))
    assert_solved(minimise(cost, wrapped @ x <= limits * units), optimum)


def test_an_operator_in_single_precision():
    design, target = regression(400, 200)
    single = design.astype(np.float32)
    products = lambda v: single @ v.astype(np.float32), lambda v: v.astype(np.float32) @ single
    wrapped = cvxsliding.operator(LinearOperator(single.shape, *products, dtype=np.float32))
    optimum = np.linalg.lstsq(single.astype(float), target, None)[1][0]
    assert_solved(minimise(cp.sum_squares(wrapped @ cp.Variable(200) - target)), optimum)


@pytest.mark.parametrize(
    ("excess", "status"), [(1e-11, cp.OPTIMAL), (2e-8, cp.OPTIMAL), (1e-4, cp.INFEASIBLE)]
)
def test_rows_that_conflict_by_less_than_the_tolerance(excess, status):
    x = cp.Variable(3)
    rows = x[0] + x[1] <= 1, x[1] + x[2] <= 1, x[0] + 2 * x[1] + x[2] >= 2 + excess
    problem = minimise(cp.sum_squares(x - np.array([3.0, 0, 1])), *rows)
    solve(problem)
    assert problem.status == status
    assert problem.value == (pytest.approx(8 / 3, rel=1e-6) if status == cp.OPTIMAL else np.inf)


def test_a_multiplier_whose_row_holds_only_a_constant():
    returns, w = regression(60, 8)[0] / 100, cp.Variable(8)
    problem = minimise(cp.norm(returns @ w), cp.sum(cp.log(w)) >= 0)
    assert_solved(problem, clarabel(problem))


def test_an_infeasible_cone_is_not_met_by_drifting_away():
    X = cp.Variable((2, 2), symmetric=True)
    problem = minimise(X[1, 0], X >> 0, X[0, 0] == -1)
    solve(problem)
    assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize("cost", [lambda t: 0, lambda t: t[-1], lambda t: t[-1] - t[0]])
def test_jobs_that_do_not_fit_their_window_in_unix_time(cost):
    t = cp.Variable(50)
    for limits in ([cp.diff(t) >= 60, t <= 1.7e9 + 2900], [t <= 1.7e9 - 60]):
        problem = minimise(cost(t), t >= 1.7e9, *limits)
        solve(problem)
        assert problem.status == cp.INFEASIBLE


def test_a_conflict_in_one_constraint_is_found_despite_noise_on_the_others():
    design, target = regression(12, 40)
    x = cp.Variable(40)
    problem = minimise(cp.norm1(design @ x - target), cp.sum(cp.abs(x) ** 3) <= -8, x[0] >= x[1])
    assert solve(problem).newton_steps < 60
    assert problem.status == cp.INFEASIBLE


def test_a_matrix_whose_diagonal_spans_sixteen_decades_is_feasible():
    S = cp.Variable((2, 2), symmetric=True)
    solve(problem := minimise(S[1, 1], S >> 0, S[0, 0] <= 1e-6, S[0, 1] >= 100))
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(1e10))


DISCOUNTED = {
    "cones": lambda w, r, t: (w @ t, cp.SOC(t, cp.vstack([r, r[::-1]]))),
    "exponentials": lambda w, r, t: (w @ t, cp.exp(10 * r) + cp.exp(-10 * r) <= t),
    "nested atoms": lambda w, r, t: (w @ cp.huber(cp.maximum(r, -2 * r, 0), 0.01),),
    "one-sided squares": lambda w, r, t: (w @ cp.square(cp.pos(r + 0.02)), cp.sum(r) >= 0),
}


@pytest.mark.parametrize("name", DISCOUNTED)
def test_weights_that_decay_through_twenty_decades(name):
    design, target = regression(220, 8)
    weights, levels = 0.8 ** np.arange(220), cp.Variable(220)
    problem = minimise(*DISCOUNTED[name](weights, (design @ cp.Variable(8) - target) / 50, levels))
    assert_solved(problem, clarabel(problem))
    assert problem.solver_stats.extra_stats.newton_steps <= 40
    if name in ("cones", "exponentials"):  # the dual of a level is its weight, however faint
        dual = problem.constraints[0].dual_variables[0].value
        np.testing.assert_allclose(dual, weights, rtol=1e-4)
