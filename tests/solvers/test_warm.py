"""Newton steps from the last answer, when only Parameters have changed."""

import cvxpy as cp
import numpy as np
import pytest

from cvxsliding.solvers.warm.method import ResumedNewton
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

    def failing(*arguments):
        tries.append(1)
        yield from ()

    monkeypatch.setattr(ResumedNewton, "iterate", failing)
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


RISK = 0.01 * A[:8]
BOOKS = {
    "impact and leverage": lambda x, trade: (
        20 * cp.sum_squares(RISK @ x) + 1e-3 * cp.sum(cp.abs(trade) ** 1.5),
        [cp.norm1(x) <= 1.5, x <= 0.6],
    ),
    "a form and far limits": lambda x, trade: (
        20 * cp.quad_form(x, RISK.T @ RISK),
        [cp.norm1(trade) <= 0.5, x <= 1e20, x[0] >= -np.inf],
    ),
    "a target risk": lambda x, trade: (0, [cp.norm(RISK @ x) <= 0.02, cp.abs(x) <= 1]),
    "the worst scenarios": lambda x, trade: (cp.sum_largest(1e-3 * A @ x, 3), [x >= 0]),
    "entropy": lambda x, trade: (-1e-3 * cp.sum(cp.entr(x)), [x <= 0.2]),
    "an exponential cone": lambda x, trade: (1e-3 * cp.log_sum_exp(A @ x), [x >= -0.2]),
}


class Book:
    """A portfolio with a fee on its trades, which only the barrier's steps may resume."""

    def __init__(self, name, unit=1.0, **attributes):
        self.x = cp.Variable(8, **attributes)
        self.gains, self.held, self.fees = (cp.Parameter(8, nonneg=k == 2) for k in range(3))
        self.budget = cp.Parameter(value=1.0)
        shares = self.x / unit
        risk, limits = BOOKS[name](shares, shares - self.held)
        costs = risk + self.fees @ cp.abs(shares - self.held) - self.gains @ shares
        self.problem = minimise(costs, cp.sum(shares) == self.budget, *limits)
        self.rng, self.unit = np.random.default_rng(0), unit
        self.held.value, self.fees.value = np.full(8, 1 / 8), np.full(8, 5e-4)
        self.gains.value = 1e-3 * self.rng.standard_normal(8)

    def next_day(self):
        self.gains.value = 0.9 * self.gains.value + 4e-4 * self.rng.standard_normal(8)
        if self.x.value is not None:
            self.held.value = self.x.value / self.unit * self.rng.normal(1, 0.01, 8)

    def check(self, twin):
        """Solves, compares with Clarabel on the twin, and says whether the solve was resumed."""
        for name in "gains", "held", "fees", "budget":
            getattr(twin, name).value = getattr(self, name).value
        stats = solve(self.problem)
        twin.problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-9, tol_feas=1e-10)
        assert self.problem.status == twin.problem.status.removesuffix("_inaccurate")
        assert self.problem.value == pytest.approx(twin.problem.value, rel=1e-6, abs=1e-9)
        if self.problem.status == cp.OPTIMAL:
            ours, theirs = self.problem.constraints[0], twin.problem.constraints[0]
            assert ours.dual_value == pytest.approx(theirs.dual_value, rel=1e-2, abs=1e-6)
        return is_resumed(stats)


@pytest.fixture
def barrier_alone(monkeypatch):
    monkeypatch.setattr(ResumedNewton, "iterate", lambda *arguments: iter(()))


@pytest.mark.parametrize(("name", "unit"), [*((n, 1.0) for n in BOOKS), (next(iter(BOOKS)), 1e7)])
def test_barrier_steps_follow_a_changing_active_set(name, unit, barrier_alone):
    book, twin, untraded = Book(name, unit), Book(name), 0
    if "far limits" in name:
        twin.problem = minimise(twin.problem.objective.expr, *twin.problem.constraints[:2])
    book.check(twin)
    for _ in range(6):
        book.next_day()
        assert book.check(twin)
        assert book.problem.solver_stats.extra_stats.newton_steps <= 20
        trades = np.abs(book.x.value / unit - book.held.value)
        untraded += np.count_nonzero(trades <= 1e-15)
    assert untraded


def test_barrier_steps_leave_variables_exactly_on_their_bounds(barrier_alone):
    book, twin = (Book("impact and leverage", nonneg=True) for _ in range(2))
    book.gains.value = np.array([-2e-2] * 2 + [1e-3] * 6)
    book.check(twin)
    book.next_day()
    assert book.check(twin) and (book.x.value[:2] == 0).all()


def test_days_with_zeros_or_without_a_solution(barrier_alone):
    book, twin = (Book("impact and leverage") for _ in range(2))
    book.check(twin)
    for fees in np.arange(8) % 2 * 5e-4, np.zeros(8), np.full(8, 5e-4):
        book.next_day()
        book.fees.value = fees
        assert book.check(twin)
    book.gains.value, book.held.value = np.zeros((2, 8))
    book.check(twin)
    for book.budget.value, status in (1.501, cp.INFEASIBLE), (1.499, cp.OPTIMAL), (0, cp.OPTIMAL):
        book.check(twin)
        assert book.problem.status == status


def test_barrier_steps_follow_a_matrix_whose_pattern_changes(barrier_alone):
    x, matrix, rng = cp.Variable(8), cp.Parameter(A.shape), np.random.default_rng(0)
    problem = minimise(cp.norm1(matrix @ x - B), cp.norm1(x) <= 1)
    for day in range(4):
        matrix.value = A * (rng.random(A.shape) < 0.9) * (np.arange(30) != day)[:, None]
        twin = minimise(cp.norm1(matrix.value @ (z := cp.Variable(8)) - B), cp.norm1(z) <= 1)
        assert is_resumed(solve(problem)) == (day > 0)
        assert problem.value == pytest.approx(clarabel(twin), rel=1e-6)
