"""How a solve ends when it cannot pass the stopping test."""

import time

import cvxpy as cp
import numpy as np
import pytest

from cvxsliding.frontend.parsing.parser import ParseCache, parse
from cvxsliding.model.smooth import Tally
from cvxsliding.options import Options
from cvxsliding.solvers.driver import Driver
from cvxsliding.solvers.history import History
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import Candidate, ResidualEstimate
from cvxsliding.splitting.split import Split
from tests.helpers import lasso, minimise, solve

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def unambiguous_measurement(order):
    """Telling quantum states apart without error leaves the matrices no interior."""
    weights = np.arange(1.0, order + 1) / np.arange(1.0, order + 1).sum()
    states = np.sqrt(weights) * np.exp(2j * np.pi * np.outer(range(order), range(order)) / order)
    effects = [cp.Variable((order, order), hermitian=True) for _ in range(order + 1)]
    limits, success = [sum(effects) == np.eye(order), *(one >> 0 for one in effects)], 0
    for i, state in enumerate(states):
        chances = [cp.real(state.conj() @ effect @ state) for effect in effects[:order]]
        limits += [chance == 0 for j, chance in enumerate(chances) if j != i]
        success += chances[i] / order
    return cp.Problem(cp.Maximize(success), limits), order * weights.min()


@pytest.mark.parametrize("order", [3, 4])
def test_a_model_without_an_interior_ends_soon_and_near(order):
    problem, optimum = unambiguous_measurement(order)
    stats = solve(problem)
    assert stats.stop_reason in ("passed", "stall")
    assert len(stats.history) < 1500 and stats.newton_steps < 600
    assert problem.value == pytest.approx(
        optimum, rel=1e-5 if problem.status == "optimal" else 0.05
    )


@pytest.mark.parametrize("budget", [0.0, 1e-12])
def test_a_budget_of_zero_in_cones_ends_soon(budget):
    x, t = cp.Variable(3), cp.Variable(2)
    cones = cp.PowCone3D(x[0], x[1], t[0], 0.4), cp.ExpCone(t[1], 1, x[2] + 1)
    problem = cp.Problem(cp.Maximize(cp.sum(t)), [*cones, cp.sum(x) <= budget])
    assert solve(problem).newton_steps < 400
    assert problem.value == pytest.approx(0, abs=1e-6)


def test_the_callback_can_end_a_search_for_a_certificate():
    problem = cp.Problem(cp.Maximize(cp.log(cp.Variable())))
    stats = solve(problem, callback=lambda row: row.phase == "search")
    assert (problem.status, stats.stop_reason) == (cp.USER_LIMIT, "callback")
    assert [row.phase for row in stats.history].index("search") == len(stats.history) - 1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("later_phase", ["barrier", "newton"])
def test_the_best_point_is_the_best_by_the_judge(later_phase):
    x = cp.Variable(2)
    split = Split(parse(minimise(cp.sum(x), cp.norm(x - 3) <= 1), ParseCache()).program)

    def candidate(point, phase, residual, kkt_error):
        estimate = ResidualEstimate(sum(point), residual, 1.0, kkt_error)
        return Candidate(np.array(point), lambda: ({}, np.zeros(2)), estimate, phase)

    def proposals():
        yield candidate([2.5, 2.5], "barrier", 1e-3, 1.0)
        yield candidate([-1e7, -1e7], later_phase, 0.0, 2.0)
        yield candidate([3.0, 3.0], later_phase, 0.0, 3.0)

    meter = Meter(Tally(), time.perf_counter(), None)
    outcome = Driver(split, meter, Options(), History(meter)).run(proposals())
    assert (outcome.status, outcome.verdict.objective) == (cp.USER_LIMIT, 5.0)


def interrupt(row):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, "passed"),
        ({"max_iters": 1}, "max_iters"),
        ({"time_limit": 1e-9}, "time_limit"),
        ({"callback": lambda row: True}, "callback"),
    ],
)
def test_the_statistics_name_the_limit(options, reason):
    assert solve(lasso()[0], **options).stop_reason == reason


def test_an_interrupt_is_recorded():
    problem = lasso()[0]
    with pytest.raises(KeyboardInterrupt):
        solve(problem, callback=interrupt)
    assert problem.solver_stats.extra_stats.stop_reason == "interrupt"


def test_rounding_is_told_apart_from_a_stall():
    x = cp.Variable()
    problem = minimise(cp.norm1(x - (2.0**37 + np.arange(3))))
    assert (solve(problem).stop_reason, problem.status) == ("rounding", cp.OPTIMAL_INACCURATE)
    assert solve(cp.Problem(cp.Maximize(cp.log(x)))).stop_reason == "stall"


@pytest.mark.parametrize("excess", [40.0, 1e4])
def test_every_infeasible_ending_has_its_certificate(excess):
    t = cp.Variable(2)
    early, late = cp.sum(t) <= 1.7e9, cp.sum(t) >= 1.7e9 + excess
    solve(problem := minimise(0, early, late, t >= 1e8))
    assert problem.status == cp.INFEASIBLE
    assert (early.dual_value, late.dual_value) == pytest.approx((1, 1), rel=1e-4)
