"""`gp=True`, and the modes that are refused."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.error import DGPError, ParameterError

import cvxsliding
from tests.helpers import minimise, solve


def box(area):
    sides = cp.Variable(3, pos=True, name="sides")
    walls = sides[0] * sides[1] + sides[1] * sides[2] + sides[0] * sides[2] <= area
    return cp.Problem(cp.Maximize(cp.prod(sides)), [walls]), sides


def test_values_and_duals_follow_a_parameter():
    area = cp.Parameter(pos=True)
    problem, sides = box(area)
    for area.value in (12.0, 3.0, 3e12):  # at 3, the logarithm of the optimum is zero
        solve(problem, gp=True)
        assert (problem.status, problem.solver_stats.solver_name) == (cp.OPTIMAL, "RF_SLIDING")
        assert problem.value == pytest.approx((area.value / 3) ** 1.5, rel=2e-6)
        np.testing.assert_allclose(sides.value, np.sqrt(area.value / 3), rtol=1e-3)
        assert problem.constraints[0].dual_value == pytest.approx(1.5, rel=1e-4)


def test_atoms_that_are_only_log_log_convex():
    X = cp.Variable((2, 2), pos=True)
    cost = cp.pf_eigenvalue(X) + cp.max(X) / cp.one_minus_pos(X[0, 0])
    problem = minimise(cost, cp.prod(X) == 0.1, X[0, 1] >= 2)
    assert cvxsliding.cross_check(problem, gp=True).agrees
    assert X.value is None


def test_an_infeasible_problem_clears_the_last_answer():
    x, limit = cp.Variable(pos=True), cp.Parameter(pos=True, value=3.0)
    problem = minimise(x, x >= 2, x <= limit)
    assert problem.solve(method="rf_sliding", gp=True) == pytest.approx(2, rel=1e-6)
    limit.value = 1.0
    solve(problem, gp=True)
    assert (problem.status, problem.value, x.value) == (cp.INFEASIBLE, np.inf, None)


def test_an_explanation_names_the_users_expressions():
    text = str(cvxsliding.explain(box(12.0)[0], gp=True))
    assert "sides[0] * sides[1]" in text and "logarithms" in text


def test_bad_models_are_named():
    x = cp.Variable(name="x")
    with pytest.raises(DGPError, match=r"x is not log-log convex.*pos=True"):
        solve(minimise(x), gp=True)
    with pytest.raises(ParameterError, match="area"):
        solve(box(cp.Parameter(pos=True, name="area"))[0], gp=True)


@pytest.mark.parametrize("mode", ["qcp", "nlp", "requires_grad"])
def test_a_refused_mode_names_the_call_that_works(mode):
    with pytest.raises(cvxsliding.UnsupportedProblemError, match=rf"prob.solve\({mode}=True\)"):
        solve(minimise(cp.square(cp.Variable())), **{mode: True})
