"""Options, results and errors, as a CVXPY user meets them."""

import dataclasses
import re

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.error import ParameterError
from pypfopt import EfficientFrontier

import cvxsliding
from benchmarks.workloads import paper_fused_lasso
from tests.helpers import clarabel, lasso, minimise, regression, solve


def test_results_are_set_as_stock_solvers_set_them():
    problem, x = lasso()
    expected = clarabel(problem)
    assert problem.solve(method="rf_sliding", warm_start=False) == problem.value
    stats = problem.solver_stats
    assert (problem.status, stats.solver_name, x.value.shape) == ("optimal", "RF_SLIDING", (15,))
    assert problem.solution.opt_val == pytest.approx(expected)
    assert stats.num_iters == len(stats.extra_stats.history) > 0
    assert stats.solve_time > 0 and problem.compilation_time == stats.setup_time > 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        stats.extra_stats.gap = 0


def test_no_stale_values_remain():
    x, floor = cp.Variable(), cp.Parameter(value=1.0)
    problem = minimise(cp.square(x), x >= floor, x <= 2)
    for floor.value, dual in ((1.0, 2.0), (-1.0, 0.0), (3.0, 1.0)):
        solve(problem)
        assert problem.constraints[0].dual_value == pytest.approx(dual)
    assert (problem.status, x.value) == ("infeasible", None)
    shared = minimise(-x, problem.constraints[0])
    solve(shared)
    assert (shared.status, shared.constraints[0].dual_value) == ("unbounded", None)


def test_problems_with_nothing_to_optimise():
    assert minimise(3).solve(method="rf_sliding") == 3
    x = cp.Variable(3)
    problem = minimise(0, cp.sum(x) == 1, x[0] - x[1] >= 2, cp.norm(x) <= 5)
    solve(problem)
    assert problem.status == cp.OPTIMAL
    assert max(constraint.violation() for constraint in problem.constraints) < 1e-6


@pytest.mark.parametrize(
    "limit", [{"max_iters": 2}, {"time_limit": 1e-9}, {"callback": lambda p: p.iteration == 2}]
)
def test_limits_give_a_point_and_the_usual_warning(limit):
    problem, x = lasso(30, 60)
    with pytest.warns(UserWarning, match="Solution may be inaccurate"):
        stats = solve(problem, **limit)
    assert problem.status == cp.USER_LIMIT
    assert len(stats.history) == (0 if "time_limit" in limit else 2)
    assert problem.value == pytest.approx(
        min([row.objective for row in stats.history] or [problem.value])
    )
    assert np.isfinite(x.value).all()


def test_a_looser_tolerance_takes_less_work():
    loose, tight = (solve(paper_fused_lasso(600, 400), tol=tol) for tol in (1e-2, 1e-8))
    assert loose.gradient_evals < tight.gradient_evals
    # On a working set, the last inner loop gains the digits.
    loose, tight = (solve(lasso(900, 600, 30)[0], tol=tol) for tol in (1e-2, 1e-8))
    assert loose.gradient_evals <= tight.gradient_evals and loose.inner_iters < tight.inner_iters


def test_the_callback_sees_every_iteration_in_the_users_sense():
    problem, seen = lasso()[0], []
    flipped = cp.Problem(cp.Maximize(-problem.objective.expr))
    assert solve(flipped, callback=seen.append).history == tuple(seen)
    assert seen[-1].objective == pytest.approx(flipped.value)


def test_verbose_prints_the_split_a_table_and_a_summary(capsys):
    problem = lasso(900, 600, 30)[0]
    solve(problem)
    assert capsys.readouterr().out == ""
    stats = solve(problem, verbose=True, warm_start=False)
    text = capsys.readouterr().out
    assert "chi (proximable)" in text and "gradients" in text and "Status optimal" in text
    assert text.count("sliding") < len(stats.history) / 2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_iter": 5}, TypeError, "Did you mean 'max_iters'"),
        ({"tol": 0}, ValueError, "'tol' must be"),
        ({"tol": float("nan")}, ValueError, "'tol' must be"),
        ({"tol": "1e-3"}, ValueError, "'tol' must be"),
        ({"max_iters": 2.5}, ValueError, "'max_iters' must be an integer"),
        ({"time_limit": -1}, ValueError, "'time_limit' must be"),
        ({"algorithm": "sgs"}, ValueError, "rf_sgs"),
        ({"epsilon": 1e-3}, ValueError, "published algorithms"),
        ({"algorithm": "rf_sgs", "batch_size": 0}, ValueError, "'batch_size' must be"),
        ({"callback": 3}, ValueError, "'callback' must be"),
        ({"fallback": "NOPE"}, ValueError, "not installed"),
        ({"qcp": True}, cvxsliding.UnsupportedProblemError, "qcp=True"),
    ],
)
def test_bad_options(options, error, message):
    problem, x = lasso()
    with pytest.raises(error, match=message):
        solve(problem, **options)
    assert problem.status is None and x.value is None


BIG = np.ones((100, 100))
BIG[7, 7] = np.inf


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (
            lambda x: minimise(cp.Parameter(nonneg=True, name="lam") * cp.norm1(x)),
            ParameterError,
            "lam",
        ),
        (
            lambda x: minimise(cp.sum(cp.huber(x, cp.Parameter(nonneg=True, name="M")))),
            ParameterError,
            "M",
        ),
        (lambda x: minimise(-cp.norm1(x)), cp.DCPError, "objective"),
        (lambda x: minimise(cp.norm1(x) - cp.max(x)), cp.DCPError, r"norm1\(x\) - max\(x\)"),
        (lambda x: minimise(x[0] * x[1]), cp.DCPError, r"x\[0\]"),
        (lambda x: minimise(0, cp.norm(x) >= 1), cp.DCPError, "constraint"),
        (lambda x: minimise(0, cp.abs(x) == 1), cp.DCPError, "constraint"),
        (lambda x: minimise(cp.sum_squares(x - np.nan)), ValueError, "NaN or infinite"),
        (lambda x: minimise(cp.sum_squares(x - np.inf)), ValueError, "NaN or infinite"),
        (lambda x: minimise(cp.norm1(BIG @ x)), ValueError, "100x100"),
        (lambda x: minimise(cp.quad_form(x, cp.psd_wrap(BIG))), ValueError, "100x100"),
        (lambda x: minimise(np.inf * cp.norm1(x)), ValueError, "NaN or infinite"),
        (lambda x: minimise(cp.norm1(x / 0)), ValueError, "division by zero"),
        (lambda x: minimise(0, x == np.inf), ValueError, "NaN or infinite"),
        (lambda x: minimise(0, x <= np.nan), ValueError, "NaN or infinite"),
        (
            lambda x: minimise(cp.norm1(x - cp.Variable(integer=True, name="n"))),
            cp.SolverError,
            "n: it is integer",
        ),
        (lambda x: minimise(x[0], cp.FiniteSet(x[:2], [1, 2])), cp.SolverError, "discrete"),
    ],
)
def test_bad_models_leave_everything_as_it_was(build, error, message):
    x = cp.Variable(100, name="x", value=np.ones(100))
    problem = build(x)
    with pytest.raises(error, match=message):
        solve(problem)
    assert problem.status is None and (x.value == 1).all()


@pytest.mark.parametrize("weights", [[1, 2, 3], [3, 2, -1], [3, 2], [np.nan, 1, 0]])
def test_slope_checks_its_weights(weights):
    with pytest.raises(ValueError, match="weights"):
        cvxsliding.slope(cp.Variable(3), weights)


def test_fallback_runs_only_when_needed_and_says_so():
    problem, x = lasso()
    solve(problem, fallback="CLARABEL")
    assert problem.solver_stats.solver_name == "RF_SLIDING"
    for other, options in (
        (minimise(cp.sum(x), cp.diff(x) >= 1, x >= 0), {"algorithm": "rf_sgs"}),
        (problem, {"max_iters": 1}),
    ):
        with pytest.warns(UserWarning, match="Falling back to CLARABEL"):
            other.solve(method="rf_sliding", fallback="CLARABEL", warm_start=False, **options)
        assert (other.status, other.solver_stats.solver_name) == ("optimal", "CLARABEL")


def test_a_foreign_solver_is_tolerated():
    problem, _ = lasso()
    problem.solve("SCS", method="rf_sliding", ignore_dpp=True)
    assert problem.solver_stats.solver_name == "RF_SLIDING"


@pytest.mark.parametrize(
    "goal",
    [
        lambda frontier: frontier.min_volatility(),
        lambda frontier: frontier.max_sharpe(),
        lambda frontier: frontier.max_quadratic_utility(3),
        lambda frontier: frontier.efficient_risk(0.08),
    ],
)
def test_pyportfolioopt(goal):
    returns = 0.2 * regression(80, 12)[0]
    weights = []
    for settings in ({"solver": "CLARABEL"}, {"solver_options": {"method": "rf_sliding"}}):
        frontier = EfficientFrontier(np.linspace(0.02, 0.15, 12), np.cov(returns.T), **settings)
        weights.append(list(goal(frontier).values()))
    assert frontier._opt.solver_stats.solver_name == "RF_SLIDING"
    np.testing.assert_allclose(*weights, atol=1e-3)


def test_the_version_is_a_release_number():
    assert re.fullmatch(r"\d+\.\d+\.\d+", cvxsliding.__version__)
