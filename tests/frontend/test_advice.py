"""Warnings and errors give advice that applies, and fallbacks get what the caller meant."""

import dataclasses
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import cvxsliding
from cvxsliding.frontend.entry.warning import warn_of_inaccuracy
from cvxsliding.solvers.stopping import StopReason
from tests.helpers import lasso, minimise, regression, solve

ADVICE = {
    "passed": "to the full tolerance",
    "max_iters": "Raise max_iters",
    "time_limit": "Raise time_limit",
    "callback": "must return None",
    "interrupt": "Solve again",
    "stall": "optimum is attained",
    "rounding": "do not cancel",
    "schedule": "lower epsilon",
}


def integer_model():
    k = cp.Variable(integer=True)
    return minimise(k, k >= 0.5)


def matrix_free_model():
    design, target = regression(50, 30)
    x = cp.Variable(30)
    return minimise(cp.norm1(cvxsliding.operator(aslinearoperator(design)) @ x - target))


@pytest.mark.parametrize("reason", [reason.value for reason in StopReason])
def test_each_reason_has_its_own_advice_and_is_documented(reason):
    problem = lasso()[0]
    solve(problem)
    stats = problem.solver_stats
    stats.extra_stats = dataclasses.replace(stats.extra_stats, stop_reason=reason)
    with pytest.warns(UserWarning, match="^Solution may be inaccurate") as caught:
        warn_of_inaccuracy(problem)
    assert [name for name, words in ADVICE.items() if words in str(caught[0].message)] == [reason]
    assert f'| `"{reason}"` |' in (Path(__file__).parents[2] / "docs/options.md").read_text()


@pytest.mark.parametrize(
    "limit", [{"max_iters": 2}, {"time_limit": 1e-9}, {"callback": lambda row: True}]
)
def test_the_warning_and_the_summary_name_the_limit(limit, capsys):
    (reason,) = limit
    with pytest.warns(UserWarning, match=ADVICE[reason]):
        assert solve(lasso(30, 60)[0], verbose=True, **limit).stop_reason == reason
    assert f"({reason})" in capsys.readouterr().out


def test_a_stall_is_not_blamed_on_a_limit():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(cp.Problem(cp.Maximize(cp.log(cp.Variable()))))
    assert not any("Raise" in str(one.message) for one in caught)


@pytest.mark.parametrize("options", [{}, {"fallback": "CLARABEL"}])
@pytest.mark.parametrize("keywords", [{}, {"solver_path": ["SCS"]}])
def test_warnings_point_at_the_callers_line(options, keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with cvxsliding.as_default(max_iters=2, **options):
            lasso(30, 60)[0].solve()
        try:
            lasso(30, 60)[0].solve(method="rf_sliding", max_iters=2, **options, **keywords)
        except cp.SolverError:  # from CVXPY 1.9 on, a path must end in `optimal`
            assert keywords
    assert [one.filename for one in caught] == [__file__] * 2


@pytest.mark.parametrize(
    ("build", "keywords"),
    [(integer_model, {}), (lambda: lasso()[0], {"qcp": True}), (lambda: lasso()[0], {"nlp": True})],
)
def test_the_way_to_a_stock_solver_depends_on_how_we_were_reached(build, keywords):
    def message(**method):
        with pytest.raises(cvxsliding.UnsupportedProblemError) as caught:
            build().solve(**method, **keywords)
        return str(caught.value)

    with cvxsliding.as_default():
        assert "outside the as_default block" in message() and "method=" not in message()
        assert "without method= and outside" in message(method="rf_sliding")
    assert "as_default" not in message(method="rf_sliding")


def test_a_warning_in_a_block_says_where_options_go():
    with cvxsliding.as_default(max_iters=2), pytest.warns(UserWarning, match="go to as_default"):
        lasso(30, 60)[0].solve(max_iters=10_000)


def test_a_block_may_set_gp():
    x = cp.Variable(pos=True)
    with cvxsliding.as_default(gp=True):
        assert minimise(x + 4 / x).solve() == pytest.approx(4, rel=1e-5)
        with cvxsliding.as_default(gp=False):
            assert minimise(cp.abs(x - 1) - 1).solve() == pytest.approx(-1)
    with pytest.raises(ValueError, match="'gp' must be"):
        cvxsliding.as_default(gp="yes").__enter__()


@pytest.mark.parametrize("is_positive", [True, False])
@pytest.mark.parametrize(
    "build",
    [
        lambda x: cp.Problem(cp.Maximize(x[0] * x[1]), [cp.sum(x) <= 1]),
        lambda x: minimise(cp.sum(x), cp.prod(x) >= 1),
        lambda x: minimise(cp.sqrt(x[0]), x >= 1),
        lambda x: minimise(cp.sum(x), x[0] ** 2 == 4),
    ],
)
def test_only_a_geometric_program_gets_the_hint(build, is_positive):
    with pytest.raises(cp.DCPError) as caught:
        solve(build(cp.Variable(2, pos=is_positive)))
    assert ("gp=True" in str(caught.value)) == is_positive


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("eps", "tol"),
        ("eps_abs", "tol"),
        ("reltol", "tol"),
        ("tol_gap_rel", "tol"),
        ("maxiter", "max_iters"),
        ("TimeLimit", "time_limit"),
    ],
)
def test_another_solvers_option_leads_to_ours(name, meant):
    with pytest.raises(TypeError, match=f"Did you mean '{meant}'"):
        solve(lasso()[0], **{name: 1})


@pytest.mark.parametrize("algorithm", ["auto", "rf_sgs"])
def test_only_an_option_that_would_be_accepted_is_suggested(algorithm):
    with pytest.raises(TypeError) as caught:
        solve(lasso()[0], algorithm=algorithm, epsilom=1)
    assert ("mean 'epsilon'" in str(caught.value)) == (algorithm == "rf_sgs")


def test_cvxpys_keywords_change_nothing():
    expected = lasso()[0].solve(solver=cp.CLARABEL)
    keywords = {"use_quad_obj": False, "canon_backend": "SCIPY", "enforce_dpp": True}
    assert lasso()[0].solve(method="rf_sliding", **keywords) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("by_default", [False, True])
def test_the_fallback_gets_cvxpys_keywords(by_default):
    weight, k = cp.Parameter(value=2.0), cp.Variable(integer=True)
    problem = minimise(weight * weight * k, k >= 0.5)
    ours = {} if by_default else {"method": "rf_sliding", "fallback": "SCIPY"}
    with cvxsliding.as_default(fallback="SCIPY"):
        with pytest.warns(UserWarning, match="Falling back"), pytest.raises(cp.error.DPPError):
            problem.solve(enforce_dpp=True, **ours)
        with pytest.warns(UserWarning, match="Falling back") as caught:
            assert problem.solve(ignore_dpp=True, use_quad_obj=False, **ours) == pytest.approx(4)
    assert not any("DPP" in str(one.message) for one in caught)


def test_a_matrix_free_model_keeps_its_answer_in_spite_of_a_fallback():
    problem = matrix_free_model()
    with pytest.warns(UserWarning, match="^Solution may be inaccurate.*fallback did not run"):
        solve(problem, max_iters=2, fallback="CLARABEL")
    assert problem.status == cp.USER_LIMIT
    assert problem.value == pytest.approx(problem.objective.value)


def test_a_matrix_free_model_keeps_its_error_in_spite_of_a_fallback():
    problem = matrix_free_model() + integer_model()
    with pytest.raises(cvxsliding.UnsupportedProblemError, match=r"integer.*fallback did not run"):
        solve(problem, fallback="SCIPY")


def test_a_failure_is_no_disagreement():
    matrix = cp.Variable((2, 2), PSD=True)
    failed = cvxsliding.cross_check(minimise(cp.trace(matrix), matrix[0, 1] == 1), solver="OSQP")
    assert "OSQP failed" in failed.inconclusive and failed.theirs.error in str(failed)
    stopped = cvxsliding.cross_check(lasso(30, 60)[0], max_iters=2)
    assert "user_limit" in stopped.inconclusive
    for comparison in (failed, stopped):
        assert not comparison.agrees and "DISAGREE" not in str(comparison)


def test_two_firm_answers_that_differ_disagree():
    x = cp.Variable()
    level = cp.CallbackParam(lambda: 1.0 if is_ours else 2.0)
    is_ours = True
    problem = minimise(cp.abs(x - 1) + cp.square(x) + level)

    def hand_over(row):
        nonlocal is_ours
        is_ours = False

    comparison = cvxsliding.cross_check(problem, callback=hand_over)
    assert comparison.inconclusive is None and "DISAGREE" in str(comparison)


def test_the_default_plot_gives_each_iteration_its_own_position():
    design = regression(60, 30)[0]
    x = cp.Variable(30)
    linear = minimise(-np.linspace(1, 2, 30) @ x, design @ x <= 1, x >= 0, cp.sum(x) <= 10)
    for problem in (linear, lasso()[0]):
        solve(problem)
        positions = cvxsliding.plot_convergence(problem).lines[0].get_xdata()
        assert len(positions) > 1 and (np.diff(positions) > 0).all()
