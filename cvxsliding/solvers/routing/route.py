"""Which method runs when: the roles of `table.py` in their order, and then `finish.py`."""

from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from cvxsliding.judge.stacked import StackedProgram
from cvxsliding.model.model import Model
from cvxsliding.model.smooth import Tally
from cvxsliding.options import Options
from cvxsliding.solvers.base import Context, Proposals, Start
from cvxsliding.solvers.cache import SolveCache
from cvxsliding.solvers.first_order.sliding import AdaptiveSliding
from cvxsliding.solvers.ipm.lifting import TooManyUnknownsError
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import Candidate, Proposal, Rejection
from cvxsliding.solvers.routing.finish import finish
from cvxsliding.solvers.routing.handover import (
    SMALL,
    SMALL_MODEL_GOAL,
    Forecast,
    Running,
    while_improving,
)
from cvxsliding.solvers.routing.planning import CHEAP_WORK
from cvxsliding.solvers.routing.table import METHODS, ROW_OF, Role, Row, chosen

# The fraction of the finish's cost that each role spends before any forecast. Fast paths and ADMM
# gain most of their digits in their last steps, so early forecasts are too gloomy.
_SLIDING_FRACTION = 0.05
_FAST_PATH_FRACTION = 1.0
_SPECTRAL_FRACTION = 0.3
# After a failed finish, ADMM needs a few hundred steps just to find its scaling.
_LEAST_ADMM_WORK = 4 * CHEAP_WORK
# A first-order method that the judge has rejected this often is stuck at its rounding error.
_MOST_REJECTIONS = 4
# A resumed method that has offered this many answers in vain will not get there.
_MOST_RESUMED_ANSWERS = 2


def resumed_route(stacked: StackedProgram, start: Start, context: Context) -> Proposals:
    """Nothing makes these methods converge from afar, so each is tried less often if it fails."""
    for row in METHODS:
        if row.role is Role.RESUME and row.method.applies(stacked, start, context):
            backoff = context.cache.warm.backoffs[row.method]
            if backoff.begin():
                with suppress(np.linalg.LinAlgError, TooManyUnknownsError):
                    answers = row.begin(stacked, start, context).iterate()
                    yield from islice(answers, _MOST_RESUMED_ANSWERS)
                backoff.fail()


def default_route(model: Model, start: Start, context: Context) -> Proposals:
    if spectral := chosen(Role.SPECTRAL, model, start, context):
        yield from _spectral_then_finish(spectral, model, start, context)
        return
    if opening := chosen(Role.OPENING, model, start, context):
        start = yield from opening.begin(model, start, context).iterate()
    if fast_path := chosen(Role.FAST_PATH, model, start, context):
        forecast = Forecast(context.planner(model), False, _FAST_PATH_FRACTION)
        start, why = yield from _supervised(fast_path, forecast, model, start, context)
        if why:
            yield from finish(model, start, context, why)
        else:
            yield from _slide(model, start, context, least_fraction=_FAST_PATH_FRACTION)
        return
    if screening := chosen(Role.SCREENING, model, start, context):
        start = yield from screening.begin(model, start, context).iterate()
    yield from sliding_route(model, start, context)


def sliding_route(model: Model, start: Start, context: Context) -> Proposals:
    planner = context.planner(model)
    is_small = planner.least_work <= CHEAP_WORK
    if is_small and model.h.has_constraints and not start.duals and planner.best.barrier:
        # From a cold start, sliding would not meet such constraints in the time of a whole finish.
        yield from finish(model, Start(start.x), context, SMALL)
    else:
        yield from _slide(model, start, context, is_small)


def part_route(model: Model, start: Start, context: Context, is_exact: bool = False) -> Proposals:
    """Solve a model that a method has derived. Only an exact solve hands over for being small."""
    context = replace(context, announce=lambda name, reason: None)
    return (sliding_route if is_exact else _slide)(model, start, context)


def _slide(
    model: Model,
    start: Start,
    context: Context,
    is_small: bool = False,
    least_fraction: float = _SLIDING_FRACTION,
) -> Proposals:
    forecast = Forecast(context.planner(model), is_small, least_fraction)
    start, why = yield from _supervised(ROW_OF[AdaptiveSliding], forecast, model, start, context)
    yield from finish(model, start, context, why or "sliding could not go on")


def _supervised(
    row: Row, forecast: Forecast, model: Model, start: Start, context: Context
) -> Generator[Proposal, Rejection | None, tuple[Start, str | None]]:
    """Run a first-order method. Return where it ended, and why if the finish is to take over."""
    method = row.begin(model, start, context)
    strictness = 1.0
    rejections = 0
    for candidate in method.iterate():
        assert isinstance(candidate, Candidate)
        start = start.after(candidate)
        estimate = candidate.estimate
        kkt_error = estimate.kkt_error * strictness
        is_ready = not forecast.is_small or _is_sharp(candidate, kkt_error, context.tol)
        offered = replace(estimate, kkt_error=kkt_error if is_ready else np.inf)
        rejection = yield replace(candidate, estimate=offered)
        if rejection:
            # The judge sees more than the estimate: ask again when that difference is made up.
            missing = min(max(rejection.kkt_error, 1.5), 1e4)
            factor = 1.5 * missing / max(kkt_error, 1e-4)
            strictness *= factor
            forecast.rescale(factor)
            rejections += 1
        forecast.note(method.work, estimate.kkt_error * strictness)
        if rejections >= _MOST_REJECTIONS or not np.isfinite(estimate.objective):
            return start, f"{row.name} stalled"
        if why := forecast.reason():
            return start, why
    return start, None


def _is_sharp(candidate: Candidate, kkt_error: float, tol: float) -> bool:
    """Return whether the point is proven to be as exact as the finish would make it."""
    gap, objective = candidate.estimate.gap, candidate.estimate.objective
    is_proven = gap is not None and gap <= SMALL_MODEL_GOAL * tol * abs(objective)
    return gap == 0 or (is_proven and kkt_error <= SMALL_MODEL_GOAL)


def _spectral_then_finish(row: Row, model: Model, start: Start, context: Context) -> Proposals:
    """The method goes on where the finish does not fit, and after the finish if that fails."""
    planner = context.planner(model)
    meter = context.meter
    forecast = Forecast(planner, planner.least_work <= CHEAP_WORK, _SPECTRAL_FRACTION)
    method = row.begin(model, start, context)
    running = Running(method.iterate())
    why = None
    for proposal in running:
        if isinstance(proposal, Candidate):
            start = start.after(proposal)
            forecast.note(method.work, proposal.estimate.kkt_error)
            why = SMALL if forecast.is_small else forecast.reason()
            if forecast.is_small or (why and planner.best.is_direct):
                break
        running.reply((yield proposal))
    work_before = meter.work
    if start.candidate:
        yield from finish(model, start, context, why or f"{row.name} stalled")
    if meter.work > work_before:
        context.announce(row.name, "the finish stalled")
        yield from while_improving(running, meter, max(planner.best.work, _LEAST_ADMM_WORK))
    else:
        yield from running.rest()


class _Announced(Exception):
    """This stops a route at its first choice."""


def first_choice(model: Model, options: Options) -> tuple[str, str]:
    """Return the method that a cold solve begins with, and the reason."""

    def announce(name: str, reason: str) -> None:
        raise _Announced(name, reason)

    start = Start(np.clip(np.zeros(model.size), model.chi.lower, model.chi.upper))
    context = Context(options, options.tol, Meter(Tally(), 0.0), SolveCache(), part_route, announce)
    try:
        next(default_route(model, start, context))
    except _Announced as choice:
        return choice.args
    raise AssertionError("every route announces a method before its first proposal")
