"""The default algorithm: sliding, and a Newton finish when that is predicted to be cheaper."""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.solvers.adaptive import AdaptiveSliding
from cvxsliding.solvers.barrier import BarrierMethod
from cvxsliding.solvers.certificates import is_descending_ray, proves_infeasible
from cvxsliding.solvers.finish import Finish
from cvxsliding.solvers.monitor import Candidate, Monitor, Outcome
from cvxsliding.solvers.newton import MultiplierMethod
from cvxsliding.solvers.planning import CHEAP_WORK, Planner
from cvxsliding.splitting.blocks import Block, Blocks
from cvxsliding.splitting.model import Model
from cvxsliding.splitting.proximable import Proximable
from cvxsliding.splitting.smooth import Smooth

# Where more digits cost next to nothing, the test is passed with this much to spare.
_SPARE = 1e-3
_FEWEST_SLIDING_ITERATIONS = 4


def solve_auto(
    model: Model, monitor: Monitor, x: Array, duals: dict[Block, Array], is_part: bool = False
) -> Outcome:
    planner = Planner(model, monitor.check_time)
    is_small = planner.least_work <= CHEAP_WORK and not is_part
    sliding = AdaptiveSliding(model, monitor, x, duals)
    affordable = 0.02 * planner.least_work / sliding.inner.step_work
    sliding.most_inner_steps = int(clip(affordable, 3, sliding.most_inner_steps))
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
    outcome = _finish(Finish(model, planner, monitor), candidate)
    if outcome.status == "user_limit" and verdict.is_proven and monitor.accepts(candidate):
        return Outcome("optimal", candidate)
    if outcome.status == "unbounded" or (
        outcome.status == "user_limit" and model.h.has_constraints
    ):
        feasibility = _feasibility(model, monitor)
        if feasibility != "optimal":
            return Outcome(feasibility)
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
    x, y = start.x, finish.stacked_duals(start.duals())
    is_near = start.verdict.shortfall * monitor.options.tol < 1e-4
    if not (
        np.isfinite(start.verdict.objective)
        and (is_near or (np.abs(x) < 1e3 * model.scales.sizes).all())
    ):
        x, y = clip(np.zeros(model.size), model.chi.lower, model.chi.upper), np.zeros(len(y))
    if finish.blocks.is_piecewise and finish.is_direct and not is_near:
        for attempt, candidate in enumerate(BarrierMethod(finish).candidates(x)):
            monitor.record(candidate, "barrier")
            if monitor.accepts(candidate):
                return Outcome("optimal", candidate)
            x, y, is_near = candidate.x, finish.stacked_duals(candidate.duals()), True
            if attempt == 3:
                break
    passed = None
    for step in MultiplierMethod(finish).rounds(x, y, 1e3 if is_near else 10.0):
        monitor.record(step.candidate, "newton")
        if monitor.accepts(step.candidate):
            return Outcome("optimal", step.candidate)
        if proves_infeasible(finish, step.x, step.z, step.y):
            return Outcome("infeasible")
        if is_descending_ray(finish, step.move):
            return Outcome("unbounded")
    return Outcome("user_limit", passed)


def _feasibility(model: Model, monitor: Monitor) -> str:
    """The status of the constraints alone."""
    constraints = [block for block in model.nonsmooth if block.function.is_constraint]
    if not constraints:
        return "optimal"
    zeros = np.zeros(model.size)
    nothing = Smooth(0.0, zeros, zeros, zeros, [])
    bare = Model(
        nothing, Blocks(constraints, model.size), Proximable(model.chi.lower, model.chi.upper)
    )
    quiet = Monitor(replace(monitor.options, callback=None), nothing.tally, monitor.started)
    finish = Finish(bare, Planner(bare, quiet.check_time), quiet)
    try:
        for step in MultiplierMethod(finish).rounds(zeros, np.zeros(finish.blocks.size), 10.0):
            if step.candidate.verdict.primal_residual <= 1e-9:
                return "optimal"
            if proves_infeasible(finish, step.x, step.z, step.y):
                return "infeasible"
    finally:
        monitor.newton_steps += quiet.newton_steps
    return "user_limit"
