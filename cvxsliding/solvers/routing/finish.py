"""The order of the second-order methods."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from cvxsliding.arrays import clip
from cvxsliding.model.model import Model
from cvxsliding.solvers.ipm.method import Barrier
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import Candidate, Proposal
from cvxsliding.solvers.routing.planning import CHEAP_WORK, Planner
from cvxsliding.solvers.routing.stalls import while_improving
from cvxsliding.solvers.semismooth.certificates import conflicts, side_searches
from cvxsliding.solvers.semismooth.multipliers import MultiplierMethod
from cvxsliding.solvers.semismooth.stacked_model import StackedModel
from cvxsliding.solvers.semismooth.whitening import make_finish

_ROUNDS_BEFORE_DOUBT = 12
# A point whose errors are below this is a good start for semismooth steps.
_NEAR = 1e-4
# After one method has failed, the other may cost this many times as much.
_LAST_RESORT = 30
# Without progress, it may take this many times the work of the barrier's first path.
_SECOND_CHANCE = 8
# Semismooth steps that have outrun their plan go on until they have cost this share of a barrier.
_PATIENCE = 0.2


def finish_proposals(
    model: Model, planner: Planner, meter: Meter, tol: float, start: Candidate | None
) -> Iterator[Proposal]:
    """Without a start, the planner must have a barrier."""
    dense, best = planner.semismooth.dense, planner.best
    if best.work == np.inf:
        return
    if start and start.estimate.kkt_error * tol < _NEAR and dense.work <= 2 * planner.least_work:
        yield from _from_near(make_finish(model, planner.semismooth, meter, tol), start)
    if not best.barrier:
        yield from _multipliers_then_barrier(model, planner, meter, tol, start)
        return
    barrier = Barrier(best.barrier, meter, tol)
    yield from barrier.proposals(start)
    is_affordable = dense.work <= max(_LAST_RESORT * best.work, 100 * CHEAP_WORK)
    if is_affordable and planner.has_time_for(dense.step_work):
        starts = filter(None, (start, barrier.best))
        start = min(starts, key=lambda one: one.estimate.kkt_error, default=None)
        finish = make_finish(model, planner.semismooth, meter, tol)
        proposals = _by_multipliers(model, finish, start)
        chance = 1 if barrier.lacks_interior else _SECOND_CHANCE
        yield from while_improving(proposals, meter, chance * barrier.first_work)


def _multipliers_then_barrier(
    model: Model, planner: Planner, meter: Meter, tol: float, start: Candidate | None
) -> Iterator[Proposal]:
    """Semismooth steps looked far cheaper. If they crawl or fail, the barrier still has a turn."""
    plan, first_step, spent = planner.best, meter.newton_steps, 0.0
    first_work = meter.work
    proposals = _by_multipliers(model, make_finish(model, planner.semismooth, meter, tol), start)
    for proposal in proposals:
        yield proposal
        spent = (meter.newton_steps - first_step) * plan.step_work
        if spent > plan.work and planner.barrier and spent > _PATIENCE * planner.barrier.work:
            break
    other = planner.barrier
    is_affordable = other and other.work <= _LAST_RESORT * max(spent, plan.work)
    if other and is_affordable and planner.has_time_for(other.step_work):
        yield from Barrier(other, meter, tol).proposals()
        proposals = while_improving(proposals, meter, meter.work - first_work)
    yield from proposals


def _from_near(finish: StackedModel, start: Candidate) -> Iterator[Candidate]:
    """A barrier cannot use a good start, but a few semismooth steps may."""
    x, y = finish.coordinates(start.x, start.duals())
    for state in islice(MultiplierMethod(finish, most_steps=4).rounds(x, y, 1e3), 4):
        yield state.candidate
        if not state.is_solved:
            break


def _by_multipliers(
    model: Model, finish: StackedModel, start: Candidate | None
) -> Iterator[Proposal]:
    chi, sizes, is_near = finish.model.chi, finish.model.scales.sizes, False
    x, y = clip(np.zeros(model.size), chi.lower, chi.upper), np.zeros(finish.blocks.size)
    if start and np.isfinite(start.estimate.objective):
        given = finish.coordinates(start.x, start.duals())
        is_near = start.estimate.kkt_error * finish.tol < _NEAR
        if is_near or (np.abs(given[0]) < 1e3 * sizes).all():
            x, y = given
    is_checked = False
    for number, state in enumerate(MultiplierMethod(finish).rounds(x, y, 1e3 if is_near else 10.0)):
        yield state.candidate
        yield from conflicts(finish, state)
        is_far = (np.abs(state.x) > 1e5 * sizes).any()
        if not is_checked and (is_far or number >= _ROUNDS_BEFORE_DOUBT):
            is_checked = True
            yield from side_searches(model, finish.meter)
