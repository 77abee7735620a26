"""explain, cross_check and plot_convergence."""

import cvxpy as cp
import numpy as np
import pytest

import cvxsliding
from tests.helpers import lasso, minimise, regression, solve


def kinds(entries):
    return [entry.kind for entry in entries]


def test_explain_shows_where_each_expression_went():
    design, target = regression(30, 6)
    x = cp.Variable(6, name="x")
    cost = (
        cp.sum_squares(design @ x - target) + cp.sum_squares(x) + cp.max(design @ x) + cp.norm1(x)
    )
    problem = minimise(cost, x >= 0, cp.sum(x) == 1)
    explanation = cvxsliding.explain(problem)
    assert kinds(explanation.f) == ["sum of squares", "ridge"]
    assert explanation.h[0].sources == ("max(<30x6 array> @ x)",)
    assert kinds(explanation.chi)[:2] == ["l1", "budget"]
    assert "Remark 2 applies" in str(explanation) and "B_h" in str(explanation)
    assert "l1" in kinds(cvxsliding.explain(problem, algorithm="rf_sgs").h)
    assert problem.status is None and x.value is None


def test_explain_says_when_the_paper_does_not_apply():
    explanation = cvxsliding.explain(lasso(10, 20)[0])
    assert explanation.constants["mu"] == 0 and not explanation.remark_2
    assert 'Only algorithm="auto"' in str(explanation)


def test_like_terms_are_merged():
    x = cp.Variable(50)
    loop = sum(cp.abs(x[i] - x[i - 7]) + (x[i] - i) ** 2 for i in range(50))
    assert [entry.size for entry in cvxsliding.explain(minimise(loop)).h] == [50]
    pieces = cp.norm1(x) + sum(cp.sum_largest(cp.abs(x), k) for k in (1, 2, 9))
    explanation = cvxsliding.explain(minimise(cp.sum_squares(x - 1) + pieces))
    assert (kinds(explanation.chi), explanation.h) == (["SLOPE"], ())


def test_cross_check_leaves_the_problem_as_it_was():
    base, x = lasso()
    problem = minimise(base.objective.expr, x >= 0, cp.SOC(cp.Variable(nonneg=True), x))
    problem.solve(solver=cp.SCS, max_iters=200)
    before = problem.value, problem.solver_stats, x.value, problem.constraints[0].dual_value
    comparison = cvxsliding.cross_check(problem)
    after = problem.value, problem.solver_stats, x.value, problem.constraints[0].dual_value
    assert all(a is b or a == b for a, b in zip(before, after, strict=True))
    assert comparison.agrees and "CLARABEL" in str(comparison)
    assert cvxsliding.cross_check(base).distance < 1e-3


def test_cross_check_can_disagree():
    problem, x = lasso(30, 60)
    assert not cvxsliding.cross_check(problem, max_iters=2).agrees
    assert cvxsliding.cross_check(minimise(x[0], x >= 1, cp.sum(x) <= 0), solver="SCS").agrees
    with pytest.raises(ValueError, match="not installed"):
        cvxsliding.cross_check(problem, solver="NOPE")


@pytest.mark.parametrize("against", ["gradient_evals", "inner_iters", "time"])
def test_plot_convergence_draws_the_history(against):
    base, x = lasso()
    problem = minimise(base.objective.expr + cp.sum_squares(x) + cp.tv(x))
    history = solve(problem).history
    gap = cvxsliding.plot_convergence(problem, against).lines[0]
    np.testing.assert_array_equal(gap.get_xdata(), [getattr(row, against) for row in history])
    np.testing.assert_array_equal(gap.get_ydata(), [row.gap for row in history])


def test_plot_convergence_needs_our_solve():
    problem, _ = lasso()
    problem.solve(solver=cp.CLARABEL)
    with pytest.raises(ValueError, match="no history"):
        cvxsliding.plot_convergence(problem)
    with pytest.raises(ValueError, match="against must be"):
        cvxsliding.plot_convergence(problem, "epochs")
