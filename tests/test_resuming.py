"""Newton steps from the last answer, when only Parameters have changed."""

import cvxpy as cp
import numpy as np
import pytest

from cvxsliding.solvers.resuming.method import Resumption
from tests.helpers import clarabel, minimise, regression, solve

A, B = regression(30, 8)
MODELS = {
    "budget and bounds": lambda x, p: minimise(
        cp.sum_squares(A @ x) - 30 * p @ x, x >= 0, cp.sum(x) == 1
    ),
    "quadratic form": lambda x, p: minimise(
        cp.quad_form(x - p, A.T @ A), cp.abs(x) <= 0.5, cp.sum(x) <= 0, A[0] @ x <= np.inf
    ),
    "kinks": lambda x, p: minimise(cp.sum_squares(A @ (x - p)) + 20 * cp.norm1(x), A[0] @ x == 1),
    "a matrix that changes": lambda x, p: minimise(
        cp.sum(cp.huber(A @ x - B)), p @ x == 3, cp.norm1(x) <= 4
    ),
    "a cone": lambda x, p: minimise(p @ x, cp.norm(A @ x) <= 2, cp.sum(x) == 0),
    "a domain": lambda x, p: minimise(
        cp.sum_squares(x - p) - cp.sum(cp.log(5 - A[:4] @ x)), A[4:8] @ x <= 0
    ),
    "a vertex": lambda x, p: minimise(p @ x, A @ x <= 1),
}


def is_resumed(stats):
    return [progress.phase for progress in stats.history] == ["resumed"]


def built(name):
    x, p = cp.Variable(8), cp.Parameter(8, value=np.random.default_rng(1).standard_normal(8))
    return MODELS[name](x, p), x, p


@pytest.mark.parametrize("name", MODELS)
def test_small_changes_are_resumed_and_all_changes_solved(name):
    (problem, x, p), (twin, expected, q) = built(name), built(name)
    rng = np.random.default_rng(0)
    solve(problem)
    for size in 0.001, 0.01, 0.01, 0.3, 1, 3, 0.01:
        p.value = q.value = p.value + size * rng.standard_normal(8)
        is_first = size == 0.001
        stats = solve(problem)
        assert is_resumed(stats) or not is_first
        assert problem.status == cp.OPTIMAL
        assert problem.value == pytest.approx(clarabel(twin), rel=1e-6)
        np.testing.assert_allclose(x.value, expected.value, atol=2e-3)
        for ours, theirs in zip(problem.constraints, twin.constraints, strict=True):
            np.testing.assert_allclose(ours.dual_value, theirs.dual_value, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["kinks", "budget and bounds"])
def test_zeros_are_exact(name):
    problem, x, p = built(name)
    solve(problem)
    zeros, p.value = x.value == 0, 1.001 * p.value
    assert is_resumed(solve(problem)) and zeros.any() and (x.value[zeros] == 0).all()


def test_every_status_can_follow_an_optimum():
    x, p = cp.Variable(3), cp.Parameter(2)
    problem = minimise(
        p[0] * x[0] + cp.sum_squares(x[1:]), x[0] >= x[1], x[1:] <= 1, A[0, :2] @ x[1:] >= p[1]
    )
    for p.value, status in [
        ([1, 0.1], cp.OPTIMAL),
        ([-1, 0.1], cp.UNBOUNDED),
        ([2, 0.1], cp.OPTIMAL),
    ]:
        solve(problem)
        assert problem.status == status
    limited = minimise(cp.sum_squares(A[:, :3] @ x), cp.abs(x) <= 1, cp.sum(x) >= p[1])
    for p.value, status in ([0, 2.9], cp.OPTIMAL), ([0, 3.001], cp.INFEASIBLE):
        solve(limited)
        assert limited.status == status


def test_a_resumed_solve_reports_progress_and_can_be_refused():
    (problem, _, _), seen = built("kinks"), []
    solve(problem)
    assert is_resumed(solve(problem, callback=seen.append))
    assert seen[0].objective == pytest.approx(problem.value)
    assert not is_resumed(solve(problem, warm_start=False))


def test_steps_that_keep_failing_are_seldom_tried(monkeypatch):
    (problem, _, _), tries = built("kinks"), []
    monkeypatch.setattr(Resumption, "_steps", lambda *arguments: tries.append(1) or ())
    for _ in range(20):
        solve(problem)
        assert problem.status == cp.OPTIMAL
    assert 3 <= len(tries) <= 6


@pytest.mark.parametrize("target", [0.0, 0.5])
def test_a_last_answer_without_any_force_is_no_obstacle(target):
    x, p = cp.Variable(8), cp.Parameter()
    problem = minimise(cp.norm1(A @ (x - target)) * target, A @ x <= p)
    for p.value in 9.0, 10.0, 11.0:
        solve(problem)
        assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(0, abs=1e-9)
