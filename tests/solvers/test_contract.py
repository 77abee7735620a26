"""Every method in the table, alone, on each of one list of problems to which it applies."""

import functools
import re
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxsliding
from cvxsliding.frontend.entry import solve as solve_module
from cvxsliding.options import Options
from cvxsliding.solvers.base import Context, Start
from cvxsliding.solvers.cache import SolveCache
from cvxsliding.solvers.first_order import smooth_norms
from cvxsliding.solvers.ipm.method import Barrier
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import Candidate, Proposal
from cvxsliding.solvers.routing import route
from cvxsliding.solvers.routing.table import METHODS, Role
from cvxsliding.solvers.semismooth.method import ShortSemismoothNewton
from cvxsliding.solvers.working_set import proximal_newton, restricted_sliding
from tests.helpers import clarabel, minimise, regression, solve

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

TALL, WIDE = regression(60, 12), regression(60, 520)
SPARSE = np.eye(520)[:3].sum(axis=0)
SAMPLE = np.cov(TALL[0][:, :5].T)


def fit(data, x):
    return data[0] @ x - data[1]


# Each takes a Parameter near 1, so that it can be solved again.
PROBLEMS = {
    "fused ridge": lambda a, x: minimise(cp.sum_squares(fit(TALL, x)) + a * cp.tv(x)),
    "long norm": lambda a, x: minimise(cp.norm(fit(TALL, x)) + 0.1 * a * cp.tv(x)),
    "projection": lambda a, x: minimise(cp.sum_squares(x - 1), TALL[0][:3] @ x <= -a),
    "entropy": lambda a, x: minimise(-cp.sum(cp.entr(x)), TALL[0][:2] @ x == a),
    "smooth": lambda a, w: minimise(cp.sum(cp.logistic(fit(WIDE, w))) + a * cp.sum_squares(w)),
    "lasso": lambda a, w: minimise(cp.sum_squares(fit(WIDE, w)) + 800 * a * cp.norm1(w)),
    "pursuit": lambda a, w: minimise(cp.norm1(w), WIDE[0] @ w == a * (WIDE[0] @ SPARSE)),
    "covariance": lambda a, X: minimise(
        cp.trace(SAMPLE @ X) - cp.log_det(X) + a * cp.sum(cp.abs(X))
    ),
}
VARIABLES = {
    "x": lambda: cp.Variable(12),
    "w": lambda: cp.Variable(520),
    "X": lambda: cp.Variable((5, 5), symmetric=True),
}


def built(name, value=1.0):
    build = PROBLEMS[name]
    variable = VARIABLES[build.__code__.co_varnames[1]]()
    return build(cp.Parameter(pos=True, value=value), variable)


@functools.cache
def optimum(name):
    return clarabel(built(name))


def context_of(model):
    meter = Meter(model.f.tally, time.perf_counter())
    return Context(Options(), 1e-6, meter, SolveCache(), route.part_route, print)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """The fast paths wait for sizes at which the reference would be slow."""
    monkeypatch.setattr(smooth_norms, "_FEWEST_LINES", 1)
    monkeypatch.setattr(proximal_newton, "_FEWEST_ENTRIES", 1)
    monkeypatch.setattr(restricted_sliding, "_SMALLEST_MATRIX", 1)


class DoesNotApply(Exception):
    pass


def near_the_solution(model, start, context):
    near = (one for one in Barrier(model, start, context).iterate() if isinstance(one, Candidate))
    return start.after(next(one for one in near if one.estimate.kkt_error <= 10))


def alone(method, model, start, context):
    """A route that holds one method to its contract."""
    if method is ShortSemismoothNewton:
        start = near_the_solution(model, start, context)
    if not method.applies(model, start, context):
        raise DoesNotApply
    given = start.x.copy()
    running = method(model, start, context)
    iteration, reply, work = running.iterate(), None, 0.0
    while True:
        try:
            proposal = iteration.send(reply)
        except StopIteration as ending:
            assert isinstance(ending.value, Start)
            return
        assert isinstance(proposal, Proposal)
        assert work <= running.work < np.inf
        np.testing.assert_array_equal(start.x, given)
        work = running.work
        reply = yield proposal


def solved_alone(row, name, monkeypatch):
    problem = built(name)
    with monkeypatch.context() as patch:
        if row.role is Role.PUBLISHED:
            solve(problem, algorithm="rf_assgs", tol=1e-3)
            return problem
        if row.role is Role.RESUME:
            problem.parameters()[0].value = 1.01
            solve(problem)
            problem.parameters()[0].value = 1.0
        patch.setattr(solve_module, "resumed_route", lambda *arguments: (none for none in ()))
        taken = "resumed_route" if row.role is Role.RESUME else "default_route"
        patch.setattr(solve_module, taken, functools.partial(alone, row.method))
        phases = {one.phase for one in solve(problem, max_iters=2000).history}
        assert row.role is not Role.RESUME or phases == {"resumed"}
    return problem


@pytest.mark.parametrize("row", METHODS, ids=lambda row: row.name)
def test_a_method_solves_each_problem_to_which_it_applies(row, monkeypatch):
    """A general method may run out of iterations on one problem that the route would give away."""
    statuses = []
    for name in PROBLEMS:
        try:
            problem = solved_alone(row, name, monkeypatch)
        except (DoesNotApply, cvxsliding.UnsupportedProblemError):
            continue
        statuses.append(problem.status)
        if problem.status == cp.OPTIMAL:
            accuracy = 2e-3 if row.role is Role.PUBLISHED else 2e-6
            assert problem.value == pytest.approx(optimum(name), rel=accuracy), name
    assert cp.OPTIMAL in statuses, "add a problem to which this method applies"
    may_miss = row.role in (Role.SLIDING, Role.FINISH) and row.method is not Barrier
    assert len(statuses) - statuses.count(cp.OPTIMAL) <= may_miss


@pytest.mark.parametrize("name", PROBLEMS)
def test_explain_and_verbose_give_the_same_first_method(name, capsys):
    explanation = cvxsliding.explain(built(name))
    solve(built(name), verbose=True)
    shown = re.findall("^Method: .*", capsys.readouterr().out, re.MULTILINE)
    assert shown[0] == f"Method: {explanation.method}, because {explanation.reason}."
    assert shown[0] in str(explanation)
    assert explanation.method in {row.name for row in METHODS}


def test_verbose_says_why_sliding_gave_way(capsys):
    solve(minimise(cp.norm1(fit(TALL, cp.Variable(12)))), verbose=True)
    shown = re.findall("^Method: .*", capsys.readouterr().out, re.MULTILINE)
    assert "gradient sliding" in shown[0]
    assert "interior-point" in shown[-1] and "so small" in shown[-1]


def test_the_architecture_page_names_only_paths_that_exist():
    root = Path(__file__).parents[2]
    page = (root / "docs" / "architecture.md").read_text()
    package = root / "cvxsliding"
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", page)
    assert len(paths) > 30
    assert [path for path in paths if not any(package.glob("**/" + path.rstrip("/")))] == []


def test_the_architecture_page_lists_every_method():
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text().lower()
    assert [row.name for row in METHODS if f"| {row.name.lower()} |" not in page] == []
