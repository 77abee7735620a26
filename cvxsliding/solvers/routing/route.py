"""Which method runs when. The default: sliding, and a Newton finish once that looks cheaper."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.model.blocks import Block
from cvxsliding.model.model import Model
from cvxsliding.solvers import dual_newton
from cvxsliding.solvers.admm import method as alternating
from cvxsliding.solvers.cache import SolveCache
from cvxsliding.solvers.first_order.sliding import AdaptiveSliding
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import Candidate, Ending, Proposal
from cvxsliding.solvers.published.run import PublishedRun
from cvxsliding.solvers.routing.choice import MakeLoop, OuterLoop, special_loop
from cvxsliding.solvers.routing.finish import finish_proposals
from cvxsliding.solvers.routing.planning import CHEAP_WORK, Planner
from cvxsliding.solvers.routing.stalls import while_improving
from cvxsliding.solvers.working_set import restricted_sliding as working_set

Proposals = Generator[Proposal, None, None]

# Where more digits cost next to nothing, sliding must prove this share of the tolerance.
_SPARE = 1e-3
_FEWEST_SLIDING_ITERATIONS = 4
# These loops gain most of their digits in their last steps, so early forecasts are too gloomy.
_LEAST_SHARE_OF_A_SPECIAL_LOOP = 1.0
_LEAST_SHARE_OF_ALTERNATING = 0.3
# After a failed finish, ADMM needs a few hundred steps just to find its scaling.
_LEAST_ALLOWANCE = 4 * CHEAP_WORK
# Sliding that the judge has turned down this often is stuck at what its arithmetic can show.
_MOST_REFUSALS = 4
# The tolerance of the solve that checks a schedule run with the user's own constants.
_WITNESS_TOL = 1e-9


def default_route(
    model: Model, meter: Meter, tol: float, x: Array, duals: dict[Block, Array], kept: SolveCache
) -> Proposals:
    if alternating.applies(model):
        yield from _alternate_then_finish(model, meter, tol, x, duals)
        return
    if dual_newton.applies(model):
        yield from dual_newton.DualNewton(model, meter, tol).iterates(x, duals)
    special = special_loop(model, x, kept)
    if not special and working_set.applies(model):
        solve_part = partial(_slide_then_finish, meter=meter, duals={}, is_part=True)
        x = yield from working_set.on_working_sets(model, meter, tol, x, kept, solve_part)
    yield from _slide_then_finish(model, x, tol, meter=meter, duals=duals, special=special)


def published_route(run: PublishedRun, x: Array) -> Proposals:
    ending = yield from run.candidates(x)
    if ending.witness and run.rests_on_given_constants:
        # The theorem holds only if those constants do, so the optimum is found independently.
        ending = Ending(ending.candidate, _witness(run, ending.candidate) or ending.witness)
    yield ending


def _witness(run: PublishedRun, start: Candidate) -> Candidate | None:
    meter = Meter(run.meter.tally, run.meter.started, run.options.time_limit)
    for proposal in _slide_then_finish(run.model, start.x, _WITNESS_TOL, meter=meter, duals={}):
        if isinstance(proposal, Candidate) and proposal.estimate.kkt_error <= 1:
            return proposal
    return None


def _alternate_then_finish(
    model: Model, meter: Meter, tol: float, x: Array, duals: dict[Block, Array]
) -> Proposals:
    """Alternating directions go on where the finish does not fit, and after it if it fails."""
    planner = Planner(model, meter)
    handover = _Handover(planner, planner.least_work <= CHEAP_WORK, _LEAST_SHARE_OF_ALTERNATING)
    method = alternating.ADMM(model, meter, tol, x, duals)
    proposals: Iterator[Proposal] = method.iterates()
    last = None
    for proposal in proposals:
        if isinstance(proposal, Candidate):
            last = proposal
            handover.note(method.work, last.estimate.kkt_error)
            if handover.is_small or (handover.is_due() and planner.best.is_direct):
                break
        yield proposal
    first_work = meter.work
    if last:
        yield from finish_proposals(model, planner, meter, tol, last)
    if meter.work > first_work:
        proposals = while_improving(proposals, meter, max(planner.best.work, _LEAST_ALLOWANCE))
    yield from proposals


def _slide_then_finish(
    model: Model,
    x: Array,
    tol: float,
    *,
    meter: Meter,
    duals: dict[Block, Array],
    is_part: bool = False,
    special: MakeLoop | None = None,
) -> Proposals:
    planner = Planner(model, meter)
    is_small = planner.least_work <= CHEAP_WORK and not is_part and special is None
    handover = _Handover(planner, is_small)
    if handover.is_small and model.h.has_constraints and not duals and planner.best.barrier:
        # From a cold start, sliding would not meet such constraints in the time of a whole finish.
        yield from finish_proposals(model, planner, meter, tol, None)
        return
    last = None
    if special:
        handover = replace(handover, least_share=_LEAST_SHARE_OF_A_SPECIAL_LOOP)
        last = yield from _slide(special(model, meter, tol, x), handover, tol)
    if not handover.has_come:
        general = partial(AdaptiveSliding, finish_work=planner.least_work)
        last = yield from _slide(
            general(model, meter, tol, last.x if last else x, duals), handover, tol
        )
    assert last is not None
    yield from finish_proposals(model, planner, meter, tol, last)


def _slide(
    sliding: OuterLoop, handover: "_Handover", tol: float
) -> Generator[Candidate, None, Candidate | None]:
    """Returns the last candidate, and frees the memory of sliding for the finish."""
    strictness, refusals, candidate = 1.0, 0, None
    handover.forget()
    for candidate in sliding.iterates():
        estimate = candidate.estimate
        kkt_error = estimate.kkt_error * strictness
        is_sharp = estimate.gap is not None and estimate.gap <= _SPARE * tol * abs(
            estimate.objective
        )
        is_ready = not handover.is_small or (is_sharp and kkt_error <= _SPARE) or estimate.gap == 0
        offered = replace(
            candidate, estimate=replace(estimate, kkt_error=kkt_error if is_ready else np.inf)
        )
        yield offered
        if offered.judged_shortfall is not None:
            # The judge sees more than the gauge: ask again when that difference is made up.
            missing = min(max(offered.judged_shortfall, 1.5), 1e4)
            factor = 1.5 * missing / max(kkt_error, 1e-4)
            strictness *= factor
            kkt_error, refusals = estimate.kkt_error * strictness, refusals + 1
            handover.rescale(factor)
        handover.note(sliding.work, kkt_error)
        if refusals >= _MOST_REFUSALS or not np.isfinite(estimate.objective) or handover.is_due():
            handover.has_come = True
            break
    return candidate


@dataclass
class _Handover:
    """Forecasts what sliding still needs from its progress so far, to compare with the finish."""

    planner: Planner
    is_small: bool
    least_share: float = 0.05
    """Of the finish's cost, to be spent before any forecast."""
    has_come: bool = False
    trail: list[tuple[float, float]] = field(default_factory=list)
    """The work spent and the least shortfall so far, after each outer iteration."""

    def note(self, work: float, kkt_error: float) -> None:
        kkt_error = max(kkt_error, EPSILON)  # the forecast takes its logarithm
        self.trail.append((work, min(kkt_error, self.trail[-1][1] if self.trail else np.inf)))

    def forget(self) -> None:
        self.trail.clear()

    def rescale(self, factor: float) -> None:
        """Keep the rate of progress so far when the goal is tightened."""
        self.trail = [(work, factor * kkt_error) for work, kkt_error in self.trail]

    def is_due(self) -> bool:
        trail, planner = self.trail, self.planner
        spent, kkt_error = trail[-1]
        if len(trail) < _FEWEST_SLIDING_ITERATIONS or spent < self.least_share * planner.least_work:
            return False
        if self.is_small and (kkt_error <= _SPARE or spent > planner.least_work / 4):
            return True
        earlier_spent, earlier_shortfall = trail[len(trail) // 2 - 1]
        rate = np.log(earlier_shortfall / kkt_error) / (spent - earlier_spent)
        remaining = max(np.log(kkt_error), 1.0) / rate if rate > 0 else np.inf
        if max(remaining, spent / 3) < planner.least_work:
            return False
        plan = planner.best
        patience = 0.05 if plan.is_direct else 0.5
        return spent >= patience * plan.work and max(remaining, spent / 3) >= plan.work
