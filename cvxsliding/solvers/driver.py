"""The one loop: it takes the methods' proposals, keeps the limits, and asks the judge."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.judge.judge import INACCURATE, OPTIMAL, Judge, Verdict
from cvxsliding.judge.tolerances import LEAST_WEIGHT
from cvxsliding.options import Options
from cvxsliding.program import Term
from cvxsliding.solvers.history import History
from cvxsliding.solvers.incumbent import Incumbent, Judged
from cvxsliding.solvers.infeasibility import Infeasibility
from cvxsliding.solvers.meter import Halt, Meter
from cvxsliding.solvers.proposals import (
    Candidate,
    Ending,
    FarkasCertificate,
    Proposal,
    Ray,
    Rejection,
    ResidualEstimate,
    Resumed,
)
from cvxsliding.solvers.repairs.answers import best_verdict
from cvxsliding.solvers.repairs.certificates import pruned_ray
from cvxsliding.solvers.stopping import LIMIT, Outcome, StopReason
from cvxsliding.splitting.split import Split

# After this many close points whose rounding error exceeds the tolerance, more steps will not help.
_MOST_ROUNDED_VERDICTS = 8
# Where they are cheap, a passing point gets this many more iterations to meet its linear rows to
# twelve digits. Users feed it to their next solve, and its origin may be far off.
_SPARE_ITERATIONS = 8
# They also serve to bring the dual residual down to this fraction of its allowance, about `tol`.
_POLISHED_DUAL_ERROR = 1e-2
# An estimated gap needs three more digits of the residual than a proven one, which cost a
# first-order method about this fraction of its work so far. A proof is worth as much.
_FRACTION_FOR_MORE_DIGITS = 0.6


class Driver:
    def __init__(self, split: Split, meter: Meter, options: Options, history: History) -> None:
        self.split = split
        self.judge = Judge(split.merged, options.tol)
        self.meter = meter
        self.options = options
        self.history = history
        self._incumbent = Incumbent(self.judge.tolerances.primal)
        self._infeasibility = Infeasibility(self.judge)
        self._has_sought_convexity = False
        self._rounded_verdicts = 0
        self._last_iteration = np.inf
        """This is set once a point has passed."""

    def relax(self, shifts: dict[Term, Array]) -> None:
        """Give the methods a model that has a solution. The judge keeps the program as it is."""
        self._incumbent.best(self._judged)  # while the nominees' model is still at hand
        self.split = self.split.relaxed(shifts)

    def use_convexity(self, modulus: float) -> None:
        """Let the judge rely on a proven modulus of strong convexity of f."""
        moduli = np.zeros(self.split.merged.size)
        moduli[self.split.presolve.live] = modulus
        self.judge = Judge(self.split.merged, self.options.tol, moduli)

    def run(self, route: Generator[Proposal, Rejection | None, object]) -> Outcome:
        try:
            self.meter.check_time()
            proposal = next(route)
            while not isinstance(reply := self._consider(proposal), Outcome):
                # A method that is halted may still name the point that it ends on.
                proposal = route.throw(Halt()) if self._limit_reached() else route.send(reply)
        except Halt:
            return self.stopped(self._limit_reached() or StopReason.MAX_ITERS)
        except StopIteration:
            return self._stalled()
        finally:
            route.close()
        return reply

    def moved(self, outcome: Outcome, x: Array) -> Outcome:
        """Move the outcome to a point nearby, if that earns the same status."""
        assert outcome.verdict
        verdict = best_verdict(self.judge, replace(outcome.verdict.answer, x=x))
        is_as_good = outcome.status in (verdict.status, LIMIT)
        return replace(outcome, verdict=verdict) if is_as_good else outcome

    def confirmed(self, outcome: Outcome, objective: float) -> Outcome:
        """Check the objective as the user wrote it, whose summands may cancel where ours do not."""
        assert outcome.verdict
        if outcome.status == LIMIT or self.options.epsilon:
            return outcome
        status = self.judge.confirmation(outcome.verdict, objective) or LIMIT
        if status == outcome.status:
            return outcome
        return replace(outcome, status=status, reason=StopReason.ROUNDING)

    def stopped(self, reason: StopReason) -> Outcome:
        """Return the outcome when a limit ends the solve."""
        if not (best := self._incumbent.best(self._judged)):
            return Outcome(LIMIT, reason=reason)
        return self.crossed_limits(best.candidate.x) or self._outcome(best, reason)

    def _stalled(self) -> Outcome:
        """Return the outcome when the methods have found neither a solution nor a certificate."""
        outcome = self.stopped(StopReason.STALL)
        if outcome.reason == StopReason.PASSED:
            return outcome
        best = self._incumbent.best(self._judged)
        crossings = self.split.crossings(best.candidate.x) if best else ()
        if proven := self._infeasibility.proven_narrowly(crossings):
            return proven
        if self._infeasibility.rough and not (best and best.verdict.errors.primal <= 1):
            return self._infeasibility.rough
        is_rounding = best and 1 < best.verdict.errors.rounding < np.inf
        return replace(outcome, reason=StopReason.ROUNDING) if is_rounding else outcome

    def _outcome(self, judged: Judged, reason: StopReason) -> Outcome:
        """Give the verdict's status, or `reason` why there is no better one."""
        candidate, status = judged.candidate, judged.verdict.status
        # With `epsilon`, the user has asked for that accuracy, and `tol` says nothing.
        if self.options.epsilon or (status != OPTIMAL and reason != StopReason.STALL):
            status = None
        return Outcome(
            status or LIMIT,
            judged.verdict,
            candidate.estimate.dual_residual,
            judged.duals[0],
            reason=StopReason.PASSED if status == OPTIMAL else reason,
        )

    def crossed_limits(self, x: Array) -> Outcome | None:
        """Presolve relaxes limits that cross. Whether they conflict depends on the sizes at x."""
        return self._infeasibility.proven(self.split.crossings(x))

    def _consider(self, proposal: Proposal) -> Outcome | Rejection | None:
        if outcome := self._overdue(proposal):
            return outcome
        match proposal:
            case Candidate():
                return self._on_candidate(proposal)
            case Resumed():
                return self._on_resumed(proposal)
            case Ending():
                return self._on_ending(proposal)
            case Ray():
                return self.crossed_limits(proposal.x) or self._on_ray(proposal)
            case FarkasCertificate():
                return self.crossed_limits(proposal.x) or self._on_certificate(proposal)
        self.history.add("search")
        return None

    @property
    def _steps(self) -> int:
        return len(self.history) + self.meter.newton_steps

    def _overdue(self, proposal: Proposal) -> Outcome | None:
        """End the extra steps after a point has passed, or after a rough certificate."""
        is_spare_step = isinstance(proposal, Candidate) and len(self.history) < self._last_iteration
        if self._last_iteration < np.inf and not is_spare_step:
            return self._stalled()
        if self._steps > self._infeasibility.deadline:
            outcome = self._stalled()
            if outcome.status not in (LIMIT, INACCURATE):
                return outcome
            self._infeasibility.forget_rough()
        return None

    def _on_candidate(self, candidate: Candidate) -> Outcome | Rejection | None:
        estimate = candidate.estimate
        if not (estimate.kkt_error <= 1 or candidate.wants_review):
            self._incumbent.nominate(candidate)
            self.history.add(candidate.phase, estimate)
            return None
        if outcome := self.crossed_limits(candidate.x):
            self.history.add(candidate.phase, estimate)
            return outcome
        judged = self._judged_with_any_proof(candidate)
        is_progress = self._incumbent.record(judged)
        verdict = judged.verdict
        if verdict.status == OPTIMAL and verdict.gap is not None:
            estimate = replace(estimate, objective=verdict.objective, gap=verdict.gap)
        self.history.add(candidate.phase, estimate)
        if verdict.status == OPTIMAL and not self.options.epsilon:
            if not candidate.is_second_order or self._is_polished(verdict):
                return self._outcome(judged, StopReason.PASSED)
            self._last_iteration = min(self._last_iteration, len(self.history) + _SPARE_ITERATIONS)
        if verdict.status == INACCURATE and verdict.errors.rounding > 1:
            self._rounded_verdicts += 1
        if self._rounded_verdicts >= _MOST_ROUNDED_VERDICTS:
            return self._stalled()
        return Rejection(verdict.errors.worst, is_progress)

    def _judged_with_any_proof(self, candidate: Candidate) -> Judged:
        """The first time that a first-order method's gap fails, look for strong convexity."""
        judged = self._judged(candidate)
        if (
            candidate.is_second_order
            or self._has_sought_convexity
            or judged.verdict.errors.gap <= 1
        ):
            return judged
        self._has_sought_convexity = True
        worth = _FRACTION_FOR_MORE_DIGITS * self.meter.tally.work
        if informed := self.judge.with_proven_convexity(worth):
            self.judge = informed
            return self._judged(candidate)
        return judged

    def _is_polished(self, verdict: Verdict) -> bool:
        if verdict.errors.dual > _POLISHED_DUAL_ERROR:
            return False
        is_within_any_weight = verdict.errors.primal <= LEAST_WEIGHT
        return is_within_any_weight or self.judge.is_feasible(verdict.answer.x)

    def _on_resumed(self, resumed: Resumed) -> Outcome | None:
        verdict = best_verdict(self.judge, resumed.answer)
        if verdict.status != OPTIMAL:
            return None
        residuals = verdict.primal_residual, resumed.dual_residual
        self.history.add("resumed", ResidualEstimate(verdict.objective, *residuals, 0, verdict.gap))
        return Outcome(OPTIMAL, verdict, resumed.dual_residual)

    def _on_certificate(self, proposal: FarkasCertificate) -> Outcome | None:
        certificate = self.split.farkas_certificate(proposal.x, proposal.duals)
        return self._infeasibility.consider(certificate, self._steps)

    def _on_ray(self, ray: Ray) -> Outcome | None:
        x, direction = self.split.ray(ray.x, ray.direction)
        status = self.judge.unboundedness(x, pruned_ray(self.judge.stacked, direction))
        return Outcome(status) if status else None

    def _on_ending(self, ending: Ending) -> Outcome:
        judged = self._judged(ending.candidate)
        epsilon = self.options.epsilon
        if not (ending.witness and epsilon):
            return self._outcome(judged, self._limit_reached() or StopReason.MAX_ITERS)
        verdict = self.judge.within(judged.verdict, self._judged(ending.witness).verdict, epsilon)
        status = OPTIMAL if ending.is_guaranteed else verdict.status or LIMIT
        reason = StopReason.PASSED if status == OPTIMAL else StopReason.SCHEDULE
        return replace(self._outcome(judged, reason), status=status, verdict=verdict)

    def _judged(self, candidate: Candidate) -> Judged:
        duals = candidate.duals()
        answer = self.split.answer(candidate.x, duals)
        return Judged(candidate, duals, best_verdict(self.judge, answer))

    def _limit_reached(self) -> StopReason | None:
        if self.history.is_stopped:
            return StopReason.CALLBACK
        if len(self.history) >= self.options.max_iters:
            return StopReason.MAX_ITERS
        return StopReason.TIME_LIMIT if self.meter.time_left < 0 else None
