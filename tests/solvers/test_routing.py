"""The order of the second-order methods, and how long they are given."""

import time

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import nnls

from cvxsliding.frontend.parsing.parser import ParseCache, parse
from cvxsliding.model.smooth import Tally
from cvxsliding.options import Options
from cvxsliding.solvers.driver import Driver
from cvxsliding.solvers.history import History
from cvxsliding.solvers.ipm.method import Barrier
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import Candidate, FarkasCertificate, ResidualEstimate, SearchStep
from cvxsliding.solvers.routing import planning
from cvxsliding.splitting.split import Split


@pytest.fixture
def crawling(monkeypatch):
    """Sums of exponentials are so alike that the set of positive weights keeps changing."""
    monkeypatch.setattr(planning, "_SEMISMOOTH_RISK", 0)
    monkeypatch.setattr(planning, "CHEAP_WORK", 0)
    decays = np.exp(-np.outer(np.linspace(0, 5, 200), np.geomspace(0.05, 50, 100)))
    seen = decays[:, [20, 60]].sum(axis=1) + np.random.default_rng(1).normal(0, 1e-3, 200)
    weights = cp.Variable(100, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.norm(decays @ weights - seen)))
    return problem, nnls(decays, seen, maxiter=10_000)[1]


def test_the_barrier_takes_over_from_semismooth_steps_that_crawl(crawling):
    problem, optimum = crawling
    problem.solve(method="rf_sliding")

    stats = problem.solver_stats.extra_stats
    phases = [row.phase for row in stats.history]
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(optimum, rel=1e-6)
    assert phases.index("newton") < phases.index("barrier")
    assert stats.newton_steps < 150


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_semismooth_steps_go_on_after_a_barrier_that_fails(crawling, monkeypatch):
    def give_up(barrier):
        barrier.meter.spend(barrier.plan.work)
        yield SearchStep()
        return barrier.start

    monkeypatch.setattr(Barrier, "iterate", give_up)
    problem = crawling[0]
    problem.solve(method="rf_sliding")
    phases = [row.phase for row in problem.solver_stats.extra_stats.history]
    assert "newton" in phases[phases.index("search") :]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_rough_conflict_of_linear_rows_does_not_end_the_search_for_a_proof():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [np.ones((2, 2)) @ x == [1, 2]])
    split = Split(parse(problem, ParseCache()).program)
    (block,), point = split.model.nonsmooth, np.full(2, 0.5)

    def proposals(tilts):
        for tilt in tilts:
            duals = {block: np.array([1, -1 - tilt])}, np.zeros(2)
            yield Candidate(
                point, lambda duals=duals: duals, ResidualEstimate(0.5, 1, 1, np.inf), "barrier"
            )
            yield FarkasCertificate(point, duals)

    def status(tilts):
        meter = Meter(Tally(), time.perf_counter(), None)
        return Driver(split, meter, Options(), History(meter)).run(proposals(tilts)).status

    assert status([1e-8] * 20) == cp.INFEASIBLE_INACCURATE
    assert status([1e-8] * 20 + [0.0]) == cp.INFEASIBLE
