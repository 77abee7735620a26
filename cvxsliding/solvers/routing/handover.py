"""When a method gives way: by a forecast of the work that it still needs, or by a stall."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from cvxsliding.arrays import EPSILON
from cvxsliding.solvers.base import Iteration, Proposals
from cvxsliding.solvers.meter import Meter, OutOfWork
from cvxsliding.solvers.proposals import Candidate, Proposal, Rejection
from cvxsliding.solvers.routing.planning import Planner

SMALL = "the model is so small that a whole finish takes milliseconds"
SLOW = "at the measured rate of progress a Newton finish is cheaper"
# Sliding may spend this fraction of the cost of a small model's finish.
_SMALL_TRIAL = 0.25
# There more digits cost next to nothing, so sliding must prove this fraction of the tolerance.
SMALL_MODEL_GOAL = 1e-3
_FEWEST_ITERATIONS = 4
# In `while_improving`, the judge is asked for the error once this fraction of the work is left.
_LAST_PART = 0.3


class Running:
    """A method in progress, which a loop can leave and take up again."""

    def __init__(self, iteration: Iteration) -> None:
        self._iteration = iteration
        self._rejection: Rejection | None = None

    def __iter__(self) -> Iterator[Proposal]:
        while True:
            rejection, self._rejection = self._rejection, None
            try:
                yield self._iteration.send(rejection)
            except StopIteration:
                return

    def reply(self, rejection: Rejection | None) -> None:
        """Give the method this answer to its last proposal."""
        self._rejection = rejection

    def rest(self) -> Proposals:
        for proposal in self:
            self.reply((yield proposal))


@dataclass
class Forecast:
    """Extrapolates a linear rate of convergence, to compare the work left with the finish's."""

    planner: Planner
    is_small: bool
    least_fraction: float
    """The fraction of the finish's cost that is spent before any forecast."""
    _trail: list[tuple[float, float]] = field(default_factory=list)
    """The work spent and the least KKT error so far, after each outer iteration."""

    def note(self, work: float, kkt_error: float) -> None:
        least = self._trail[-1][1] if self._trail else np.inf
        self._trail.append((work, min(max(kkt_error, EPSILON), least)))

    def rescale(self, factor: float) -> None:
        """Keep the rate of progress so far when the goal is tightened."""
        self._trail = [(work, factor * kkt_error) for work, kkt_error in self._trail]

    def reason(self) -> str | None:
        """Return why the finish should take over now, or None."""
        trail, least_work = self._trail, self.planner.least_work
        spent, kkt_error = trail[-1]
        if len(trail) < _FEWEST_ITERATIONS or spent < self.least_fraction * least_work:
            return None
        if self.is_small and (kkt_error <= SMALL_MODEL_GOAL or spent > _SMALL_TRIAL * least_work):
            return SMALL
        earlier_spent, earlier_error = trail[len(trail) // 2 - 1]
        rate = np.log(earlier_error / kkt_error) / (spent - earlier_spent)
        remaining = max(np.log(kkt_error), 1.0) / rate if rate > 0 else np.inf
        remaining = max(remaining, spent / 3)
        if remaining < least_work:  # this spares the cost of planning
            return None
        plan = self.planner.best
        patience = 0.05 if plan.is_direct else 0.5
        return SLOW if spent >= patience * plan.work and remaining >= plan.work else None


def while_improving(running: Running, meter: Meter, allowance: float) -> Proposals:
    """Run a method that follows a failed one, until it takes this much work without progress."""
    meter.allow(allowance)
    is_reviewed = False
    try:
        for proposal in running:
            is_due = not is_reviewed and meter.work_left < _LAST_PART * allowance
            if is_due and isinstance(proposal, Candidate) and not proposal.estimate.kkt_error <= 1:
                is_reviewed = True
                rejection = yield replace(proposal, wants_review=True)
            else:
                rejection = yield proposal
                running.reply(rejection)
            if rejection and rejection.is_progress:
                meter.allow(allowance)
                is_reviewed = False
    except OutOfWork:
        pass
    finally:
        meter.allow(np.inf)
