"""Atoms with a domain: where they go, their edges, and Newton's method on their duals."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxsliding
from cvxsliding.frontend.parsing.parser import ParseCache, parse
from cvxsliding.frontend.writing.domains import moved_inside
from cvxsliding.frontend.writing.point import UserPoint
from cvxsliding.solvers.routing.handover import Forecast
from cvxsliding.splitting.split import Split
from tests.helpers import assert_matches_clarabel, clarabel, minimise, solve

RNG = np.random.default_rng(0)
A, C, P = RNG.random((6, 40)), RNG.standard_normal(40), RNG.dirichlet(np.ones(40))
SAMPLE = np.cov(RNG.standard_normal((4, 12)))


def homes(problem):
    """The names of the functions in f, h and chi."""
    model = Split(parse(problem, ParseCache()).program).model
    parts = [loss.block for loss in model.f.losses], model.h.blocks, model.chi.blocks
    return [sorted(block.function.describe() for block in part) for part in parts]


def test_a_function_of_the_variable_goes_to_chi_and_one_of_data_to_f():
    x, X = cp.Variable(40), cp.Variable((4, 4), symmetric=True)
    both = -cp.sum(cp.log(A @ x)) - cp.sum(cp.entr(x))
    assert homes(minimise(both)) == [["logarithm"], [], ["entropy"]]
    assert homes(minimise(cp.trace(X) - cp.log_det(X))) == [[], [], ["log-determinant"]]
    assert homes(minimise(cp.sum_squares(X - 1), X >> 0)) == [[], [], ["semidefinite cone"]]
    assert homes(minimise(cp.sum(cp.abs(X)) - cp.log_det(X))) == [[], ["log-determinant"], ["l1"]]


def test_rows_that_the_bounds_imply_are_dropped():
    x = cp.Variable(40, nonneg=True)
    assert homes(minimise(cp.sum(cp.kl_div(np.arange(6), A @ x)))) == [["logarithm"], [], []]


def test_an_entropy_gives_the_softmax_to_its_smallest_entries():
    x = cp.Variable(40)
    solve(minimise(100 * C @ x - cp.sum(cp.entr(x)), cp.sum(x) == 1))
    np.testing.assert_allclose(x.value, np.exp(-100 * C) / np.exp(-100 * C).sum(), atol=1e-4)
    assert x.value.min() >= 0


def test_log_det_gives_the_inverse():
    X = cp.Variable((4, 4), symmetric=True)
    solve(minimise(cp.trace(SAMPLE @ X) - cp.log_det(X)))
    np.testing.assert_allclose(X.value, np.linalg.inv(SAMPLE), atol=1e-3)


@pytest.mark.parametrize("scale", [3.0, -0.7, 49.0])
def test_a_solution_on_the_edge_of_a_domain_has_a_value(scale):
    x = cp.Variable()
    problem = minimise(1e4 * scale * x - cp.entr(scale * x + 1))
    solve(problem)
    assert problem.objective.value == pytest.approx(-1e4)


def test_zeros_among_the_constants_of_a_divergence():
    x, given = cp.Variable(4), np.array([0.0, 1.0, 2.0, 0.0])
    solve(minimise(cp.sum(cp.kl_div(given, x))))
    np.testing.assert_allclose(x.value, given, atol=1e-3)
    solve(minimise(cp.sum(cp.kl_div(x, given)) + cp.sum(x)))
    np.testing.assert_allclose(x.value, given / np.e, atol=1e-3)
    assert x.value[0] == 0


def test_a_logarithm_without_weight_keeps_its_domain():
    x = cp.Variable(2)
    means = cp.hstack([x[0] + x[1], x[0] - x[1]])
    problem = minimise(cp.sum(means) - np.array([3.0, 0.0]) @ cp.log(means))
    solve(problem)
    assert problem.value == pytest.approx(3 - 3 * np.log(3), rel=1e-5)


def test_lambda_max_requires_symmetry_as_in_cvxpy():
    X = cp.Variable((3, 3))
    assert_matches_clarabel(minimise(cp.lambda_max(X) + cp.sum_squares(X - A[:3, :3])))


def test_a_steep_slope_at_the_edge_excuses_no_violation():
    x = cp.Variable(2)
    problem = minimise(cp.sum_squares(x - [5, -5]), cp.sqrt(x[0] + x[1]) >= 1)
    solve(problem)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(0.5, rel=1e-5))


@pytest.mark.parametrize("atom", [cp.log, cp.sqrt, cp.entr, lambda z: -cp.inv_pos(z)])
def test_an_empty_domain_is_infeasible(atom):
    x = cp.Variable(2)
    for argument, limit in ((x[0], x[0] <= -1), (x[0] - x[1], x[0] + 1 <= x[1])):
        solve(problem := minimise(-atom(argument), limit))
        assert problem.status == cp.INFEASIBLE


def test_a_start_outside_the_domain_of_a_loss_is_repaired():
    x, rows = cp.Variable(5), np.random.default_rng(1).standard_normal((60, 5))
    problem = minimise(-cp.sum(cp.log(rows @ (x - 2) + 1)))
    stats = assert_matches_clarabel(problem)
    assert np.isfinite(stats.history[0].objective)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: minimise(-cp.sum(cp.entr(x)), A @ x == A @ P, cp.sum(x) == 1, x <= 0.04),
        lambda x: minimise(cp.sum(cp.kl_div(x, P)), cp.abs(A @ x - 0.5) <= 0.01),
        lambda x: minimise(-P @ cp.log(x), A @ x <= 1e3),
        lambda x: minimise(cp.sum(cp.inv_pos(1e4 * x)) + C @ x, A @ x <= 1e-3),
        lambda x: minimise(cp.sum_squares(x[:9]) - cp.sum(cp.sqrt(1 - x[9:])), A @ x == 0),
    ],
)
def test_few_rows_take_few_steps_on_the_dual(build):
    problem = build(cp.Variable(40))
    stats = assert_matches_clarabel(problem)
    assert {step.phase for step in stats.history} == {"dual Newton"}
    assert stats.newton_steps <= 25


@pytest.mark.parametrize("algorithm", ["rf_sgs", "rf_assgs"])
def test_the_published_algorithms_take_a_prox_with_a_domain(algorithm):
    x, X = cp.Variable(6), cp.Variable((4, 4), symmetric=True)
    of_x = cp.sum_squares(x - C[:6]) + 0.1 * cp.norm1(cp.diff(x))
    of_matrix = cp.sum_squares(X - A[:4, :4] + 1)
    for problem in (
        minimise(of_x - cp.sum(cp.entr(x))),
        minimise(of_x - cp.sum(cp.log(x))),
        minimise(of_matrix + 0.1 * cp.sum(cp.abs(X)), X >> 0),
        minimise(of_matrix + 0.1 * cp.lambda_max(X) - cp.log_det(X)),
    ):
        expected = clarabel(problem)
        solve(problem, algorithm=algorithm, epsilon=0.5, warm_start=False)
        assert problem.status == cp.OPTIMAL
        assert -1e-6 <= problem.value - expected <= 0.1


def test_the_published_algorithms_refuse_a_logarithm_of_data_by_name():
    x = cp.Variable(40)
    with pytest.raises(cvxsliding.UnsupportedProblemError, match=r"(?s)log\(.*Lipschitz"):
        solve(minimise(cp.sum_squares(x) - cp.sum(cp.log(A @ x))), algorithm="rf_sgs")


def test_the_published_algorithms_refuse_an_ellipsoid_whose_prox_they_cannot_take():
    x = cp.Variable(6)
    problem = minimise(cp.sum_squares(x - C[:6]), cp.norm(cp.multiply(np.arange(1, 7), x)) <= 1)
    with pytest.raises(cvxsliding.UnsupportedProblemError, match="no prox"):
        solve(problem, algorithm="rf_sgs", epsilon=1e-3)


def test_the_metric_follows_a_logarithm_far_from_its_start(monkeypatch):
    monkeypatch.setattr(Forecast, "reason", lambda self: None)
    blur = sp.diags_array([0.2, 0.6, 0.2], offsets=[-1, 0, 1], shape=(2000, 2000))
    counts = np.random.default_rng(0).poisson(blur @ np.repeat([5.0, 4000, 100, 900], 500))
    x = cp.Variable(2000, nonneg=True)
    problem = minimise(cp.sum(cp.kl_div(counts, blur @ x + 0.01)) + 0.02 * cp.norm1(x[2:] - x[:-2]))
    with pytest.warns(UserWarning, match="inaccurate"):
        history = solve(problem, max_iters=60).history
    assert history[-1].objective == pytest.approx(clarabel(problem), rel=0.05)


EDGES = {
    "power": lambda z: cp.sum(z**1.5),
    "entr": lambda z: -cp.sum(cp.entr(z)) / 1e3,
    "harmonic_mean": lambda z: -cp.harmonic_mean(z) / 1e3,
}


@pytest.mark.parametrize("atom", EDGES)
@pytest.mark.parametrize("origin", [0.0, 1e5])
def test_a_constraint_on_the_edge_of_its_domain_has_a_value(atom, origin):
    rng, x = np.random.default_rng(1), cp.Variable(6)
    z = rng.standard_normal((5, 6)) @ (x - origin) - 0.7 + 0.9
    limit = EDGES[atom](z) <= 100
    problem = minimise(cp.sum_squares(z + np.array([3, 2, 1, -1, -2])), limit)
    solve(problem)
    assert problem.value == pytest.approx(14, rel=1e-6)
    assert z.value.min() >= 0 and limit.violation() == 0


@pytest.mark.parametrize(
    ("origin", "status"), [(2.0**34, cp.OPTIMAL_INACCURATE), (2.0**45, cp.USER_LIMIT)]
)
def test_a_value_that_the_users_own_sums_cannot_show_is_not_optimal(origin, status):
    x = cp.Variable()
    problem = minimise(cp.abs((x + origin) - origin - 0.25) + 1e-3, x >= 0.3)
    with pytest.warns(UserWarning, match="rounding"):
        problem.solve(method="rf_sliding")
    assert problem.status == status and x.value == pytest.approx(0.3)


def test_log_sum_exp_beside_a_constant_reaches_its_floor():
    x = cp.Variable()
    problem = minimise(cp.log_sum_exp(cp.hstack([0, x])))
    solve(problem)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(0, abs=1e-11))


def singular_likelihood(seed):
    sample = np.cov(np.random.default_rng(seed).standard_normal((6, 4)))
    X = cp.Variable((6, 6), PSD=True)
    return cp.trace(sample @ X) - cp.log_det(X)


def bets_with_an_arbitrage():
    returns, bets = np.random.default_rng(1).random((400, 130)) + 0.5, cp.Variable(130)
    returns[:, 0] = returns[:, 1] + 0.1 * (np.arange(400) < 3)
    limits = cp.sum(bets) == 1, bets[2:] >= -1, bets[2:] <= 1
    return minimise(-cp.sum(cp.log(returns @ bets)), *limits)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "build",
    [
        lambda: minimise(singular_likelihood(0)),
        lambda: minimise(level := cp.Variable(), singular_likelihood(2) <= level),
        bets_with_an_arbitrage,
    ],
    ids=["covariance", "covariance in a constraint", "arbitrage"],
)
def test_a_logarithm_that_falls_for_ever_has_no_optimum(build):
    solve(problem := build(), max_iters=77, time_limit=4)  # the last resort is slow out there
    assert problem.status == cp.USER_LIMIT


def test_doing_nothing_can_be_optimal_under_a_power():
    w = cp.Variable(40)
    costs = cp.norm1(w) + cp.sum(cp.abs(w) ** 1.5) + cp.sum_squares(A @ w)
    solve(problem := minimise(C @ w / 10 + costs, cp.sum(w) == 0, A @ w <= 1))
    assert problem.status == cp.OPTIMAL and not w.value.any()


@pytest.mark.parametrize("level", [-30, -1e9, -1e30])
def test_a_masked_entry_of_log_sum_exp_does_not_round_the_other_away(level):
    x = cp.Variable()
    problem = minimise(cp.log_sum_exp(cp.hstack([x, level])) + cp.square(x - 1))
    solve(problem)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(0.75))


def test_the_barrier_takes_a_sorted_sum_of_all_entries():
    try:
        assert cp.sum_largest(np.ones(2), 2).value == 2
    except ValueError:
        pytest.skip("this CVXPY cannot evaluate such a sum")
    x = cp.Variable(2)
    limits = [cp.exp(-x[0]) + cp.exp(-x[1]) <= 1, cp.norm(x) <= 5, x[0] - 2 * x[1] <= 3]
    problem = cp.Problem(cp.Minimize(cp.sum_largest(x, 2)), limits)
    solve(problem)
    assert problem.solver_stats.extra_stats.newton_steps
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(2 * np.log(2)))


def test_a_matrix_inequality_whose_solution_is_far_off_is_not_infeasible():
    S = cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(S[1, 1]), [S >> 0, S[0, 0] <= 1e-6, S[0, 1] >= 100])
    solve(problem)
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(1e10, rel=1e-5))


def test_a_row_of_a_matrix_that_nothing_presses_on():
    X = cp.Variable((3, 3), NSD=True)
    problem = cp.Problem(cp.Maximize(cp.lambda_min(X)), [X[0, 1] == 123])
    assert solve(problem).newton_steps < 20
    assert (problem.status, problem.value) == (cp.OPTIMAL, pytest.approx(-246))


@pytest.mark.parametrize("origin", [1.0, 2e5])
@pytest.mark.parametrize("seed", range(3))
def test_a_matrix_that_is_indefinite_by_rounding_is_moved_inside(seed, origin):
    basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((3, 3)))[0]
    x = cp.Variable(3)
    parsed = parse(minimise(-cp.log_det(basis @ cp.diag(x - origin) @ basis.T)), ParseCache())
    outside = np.zeros(parsed.program.size)
    outside[:3] = origin * (1 - 1e-14), origin + 1, origin + 2
    assert not np.isfinite(UserPoint(parsed, outside).objective)
    inside = moved_inside(UserPoint(parsed, outside), parsed.program.lower, parsed.program.upper)
    assert np.isfinite(UserPoint(parsed, inside).objective)
    np.testing.assert_allclose(inside, outside, rtol=1e-12)
