"""The order of the Newton methods, which finish what a first-order method has left."""

import numpy as np

from cvxsliding.model.model import Model
from cvxsliding.solvers.base import Context, Proposals, Start
from cvxsliding.solvers.ipm.method import Barrier
from cvxsliding.solvers.routing.handover import Running, while_improving
from cvxsliding.solvers.routing.planning import CHEAP_WORK
from cvxsliding.solvers.routing.table import ROW_OF
from cvxsliding.solvers.semismooth.method import SemismoothNewton, ShortSemismoothNewton

# After one method has failed, the other may be planned to cost this many times as much.
_LAST_RESORT = 30
# Without progress, it may take this many times the work of the barrier's first path.
_SECOND_CHANCE = 8
# Semismooth steps that have outrun their plan go on until they cost this fraction of a barrier.
_PATIENCE = 0.2


def finish(model: Model, start: Start, context: Context, why: str) -> Proposals:
    """`why` says why the method before gave way."""
    planner = context.planner(model)
    if planner.best.work == np.inf:
        return
    is_near = ShortSemismoothNewton.applies(model, start, context)
    if is_near and planner.semismooth.dense.work <= 2 * planner.least_work:
        yield from ROW_OF[ShortSemismoothNewton].begin(model, start, context, why).iterate()
    if planner.best.barrier:
        yield from _barrier_first(model, start, context, why)
    else:
        yield from _multipliers_first(model, start, context, why)


def _barrier_first(model: Model, start: Start, context: Context, why: str) -> Proposals:
    planner = context.planner(model)
    planned_work = planner.best.work
    barrier = ROW_OF[Barrier].begin(model, start, context, why)
    assert isinstance(barrier, Barrier)
    start = yield from barrier.iterate()
    dense = planner.semismooth.dense
    is_affordable = dense.work <= max(_LAST_RESORT * planned_work, 100 * CHEAP_WORK)
    if is_affordable and planner.has_time_for(dense.step_work):
        second = ROW_OF[SemismoothNewton].begin(model, start, context, "the barrier stalled")
        # Without an interior no duals exist, and the second method needs them too.
        allowance = barrier.first_work * (1 if barrier.lacks_interior else _SECOND_CHANCE)
        yield from while_improving(Running(second.iterate()), context.meter, allowance)


def _multipliers_first(model: Model, start: Start, context: Context, why: str) -> Proposals:
    """Semismooth steps looked far cheaper. If they crawl or fail, the barrier still has a turn."""
    planner = context.planner(model)
    meter = context.meter
    plan = planner.best
    first_step = meter.newton_steps
    work_before = meter.work
    spent = 0.0
    why += ", the barrier would cost far more or does not fit"
    multipliers = ROW_OF[SemismoothNewton].begin(model, start, context, why)
    running = Running(multipliers.iterate())
    for proposal in running:
        yield proposal
        spent = (meter.newton_steps - first_step) * plan.step_work
        if spent > plan.work and planner.barrier and spent > _PATIENCE * planner.barrier.work:
            break
    other = planner.barrier
    is_affordable = other and other.work <= _LAST_RESORT * max(spent, plan.work)
    if other and is_affordable and planner.has_time_for(other.step_work):
        why = "the semismooth steps crawled"
        yield from ROW_OF[Barrier].begin(model, Start(start.x), context, why).iterate()
        yield from while_improving(running, meter, meter.work - work_before)
    else:
        yield from running.rest()
