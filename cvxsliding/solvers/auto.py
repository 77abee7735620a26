"""The default algorithm: sliding, and a Newton finish when that is predicted to be cheaper."""

from itertools import islice

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.model.blocks import Block
from cvxsliding.model.model import Model
from cvxsliding.solvers.monitor import Candidate, Monitor, Outcome
from cvxsliding.solvers.newton.barrier.method import barrier_candidates, has_barrier
from cvxsliding.solvers.newton.certificates import (
    has_descending_ray,
    is_feasible,
    proves_infeasible,
)
from cvxsliding.solvers.newton.finish import Finish
from cvxsliding.solvers.newton.multipliers import MultiplierMethod
from cvxsliding.solvers.newton.planning import CHEAP_WORK, Planner
from cvxsliding.solvers.newton.whitening import make_finish
from cvxsliding.solvers.sliding.outer_loop import AdaptiveSliding

# Where more digits cost next to nothing, the test is passed with this much to spare.
_SPARE = 1e-3
_FEWEST_SLIDING_ITERATIONS = 4
_ROUNDS_BEFORE_DOUBT = 12


def solve_auto(
    model: Model, monitor: Monitor, x: Array, duals: dict[Block, Array], is_part: bool = False
) -> Outcome:
    planner = Planner(model, monitor.check_time)
    is_small = planner.least_work <= CHEAP_WORK and not is_part
    sliding = AdaptiveSliding(model, monitor, x, duals)
    affordable = 0.02 * planner.least_work / sliding.inner.step_work
    sliding.most_inner_steps = int(min(max(affordable, 3), sliding.most_inner_steps))
    trail: list[tuple[float, float]] = []
    for candidate in sliding.iterates():
        monitor.record(candidate, "sliding")
        verdict = candidate.verdict
        is_sharp = verdict.is_proven and verdict.shortfall <= _SPARE
        if (is_sharp or not is_small) and monitor.accepts(candidate):
            return Outcome("optimal", candidate)
        trail.append((sliding.work, min(verdict.shortfall, trail[-1][1] if trail else np.inf)))
        if not np.isfinite(verdict.objective) or _finish_is_cheaper(trail, planner, is_small):
            break
    del sliding  # the finish needs the memory
    outcome = _finish(make_finish(model, planner, monitor), candidate)
    if outcome.status == "user_limit" and verdict.is_proven and monitor.accepts(candidate):
        return Outcome("optimal", candidate)
    return outcome


def _finish_is_cheaper(trail: list[tuple[float, float]], planner: Planner, is_small: bool) -> bool:
    """From the work spent and the least shortfall so far, after each outer iteration."""
    spent, shortfall = trail[-1]
    if len(trail) < _FEWEST_SLIDING_ITERATIONS or spent < 0.05 * planner.least_work:
        return False
    if is_small and (shortfall <= _SPARE or spent > planner.least_work / 4):
        return True
    earlier_spent, earlier_shortfall = trail[len(trail) // 2 - 1]
    rate = np.log(earlier_shortfall / shortfall) / (spent - earlier_spent)
    remaining = max(np.log(shortfall), 1.0) / rate if rate > 0 else np.inf
    if max(remaining, spent / 3) < planner.least_work:
        return False
    plan = planner.best
    patience = 0.05 if plan.is_direct else 0.5
    return spent >= patience * plan.work and max(remaining, spent / 3) >= plan.work


def _finish(finish: Finish, start: Candidate) -> Outcome:
    monitor, model = finish.monitor, finish.model
    x, y = finish.coordinates(start.x, start.duals())
    is_near = start.verdict.shortfall * monitor.options.tol < 1e-4
    is_sane = is_near or (np.abs(x) < 1e3 * model.scales.sizes).all()
    if not (is_sane and np.isfinite(start.verdict.objective)):
        x, y = clip(np.zeros(model.size), model.chi.lower, model.chi.upper), np.zeros(len(y))
    if has_barrier(finish):
        if is_near:  # a barrier cannot use a good start, but a few semismooth steps may
            for state in islice(MultiplierMethod(finish, most_steps=4).rounds(x, y, 1e3), 4):
                monitor.record(state.candidate, "newton")
                if monitor.accepts(state.candidate):
                    return Outcome("optimal", state.candidate)
                if not state.is_solved:
                    break
        for candidate in islice(barrier_candidates(finish, x), 6):
            monitor.record(candidate, "barrier")
            if monitor.accepts(candidate):
                return Outcome("optimal", candidate)
            if candidate.verdict.shortfall < start.verdict.shortfall or not is_near:
                start, is_near = candidate, True
                x, y = finish.coordinates(candidate.x, candidate.duals())
    is_checked = False
    for number, state in enumerate(MultiplierMethod(finish).rounds(x, y, 1e3 if is_near else 10.0)):
        monitor.record(state.candidate, "newton")
        if monitor.accepts(state.candidate):
            return Outcome("optimal", state.candidate)
        if proves_infeasible(finish, state):
            return Outcome("infeasible")
        is_far = (np.abs(state.x) > 1e5 * model.scales.sizes).any()
        if not is_checked and (is_far or number >= _ROUNDS_BEFORE_DOUBT):
            is_checked = True
            if status := _certified_status(model, monitor):
                return Outcome(status)
    return Outcome("user_limit")


def _certified_status(model: Model, monitor: Monitor) -> str | None:
    """The status of a model without a solution, if that can be shown."""
    feasible = is_feasible(model, monitor)
    if feasible is False:
        return "infeasible"
    return "unbounded" if feasible and has_descending_ray(model, monitor) else None
