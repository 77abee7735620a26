"""The one loop: it takes the methods' proposals, keeps the limits, and asks the judge."""

import time
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.judge.certificates import NARROW, ROUGH, WIDE, Standard
from cvxsliding.judge.judge import INACCURATE, OPTIMAL, Judge, Verdict
from cvxsliding.judge.tolerances import LEAST_WEIGHT
from cvxsliding.model.blocks import Block
from cvxsliding.options import Options
from cvxsliding.program import Answer, Term
from cvxsliding.solvers.incumbent import Incumbent, Judged
from cvxsliding.solvers.meter import Halt, Meter
from cvxsliding.solvers.proposals import (
    Candidate,
    Ending,
    FarkasCertificate,
    Proposal,
    Ray,
    ResidualEstimate,
    SearchStep,
)
from cvxsliding.solvers.repairs.answers import best_verdict
from cvxsliding.solvers.repairs.certificates import pruned_certificate, pruned_ray, relaxation
from cvxsliding.solvers.stopping import StopReason
from cvxsliding.splitting.split import Split

LIMIT = "user_limit"

# After this many close points whose rounding error exceeds the tolerance, more steps will not help.
_MOST_ROUNDED_VERDICTS = 8
# Where they are cheap, a passing point gets this many more iterations to meet its linear rows to
# twelve digits. Users feed it to their next solve, and its origin may be far off.
_SPARE_ITERATIONS = 8
# An estimated gap needs three more digits of the residual than a proven one, which cost a
# first-order method about this fraction of its work so far. A proof is worth as much.
_SHARE_FOR_MORE_DIGITS = 0.6
# A method that finds a conflict within the tolerance this often is diverging along it.
_MOST_NARROW_CONFLICTS = 3
_MOST_RELAXATIONS = 4
# After a rough certificate, the methods may take this many times their steps to find a sharp one.
# Linear constraints that conflict always have one, so there the search goes on to the end.
_PATIENCE_FOR_A_PROOF = 4
# However early the rough one came, a whole search for a certificate must fit in.
_STEPS_OF_A_SEARCH = 40


@dataclass(frozen=True)
class Progress:
    """The state after one outer iteration. Counts and time are cumulative."""

    iteration: int
    phase: str
    objective: float
    gap: float | None
    primal_residual: float
    dual_residual: float
    gradient_evals: int
    inner_iters: int
    newton_steps: int
    time: float


@dataclass
class Outcome:
    status: str
    verdict: Verdict | None = None
    dual_residual: float | None = None
    duals: dict[Block, Array] = field(default_factory=dict)
    """The model's own, for the next start."""
    relaxation_shifts: dict[Term, Array] = field(default_factory=dict)
    """If constraints conflict by less than the tolerance, the change that would end that."""
    certificate: Answer | None = None
    """The duals that prove an infeasible model so."""
    reason: StopReason = StopReason.PASSED


class Driver:
    def __init__(
        self,
        split: Split,
        judge: Judge,
        meter: Meter,
        options: Options,
        observers: Sequence[Callable[[Progress], object]] = (),
        sense: float = 1.0,
    ) -> None:
        self.split, self.judge, self.meter, self.options = split, judge, meter, options
        self.observers, self.sense = observers, sense
        self.history: list[Progress] = []
        self._incumbent = Incumbent(judge.tolerances.primal)
        self._last_estimate = ResidualEstimate(np.nan, np.nan, np.nan, np.inf)
        self._is_stopped = self._has_measured = False
        self._last_iteration = np.inf
        """This is set once a point has passed."""
        self._rounded_verdicts = self._narrow_conflicts = self._relaxations = 0
        self._narrow: list[Answer] = []
        self._rough: tuple[Outcome, float] | None = None
        """What a rough certificate has shown, and the step from which that stands."""

    def relax(self, shifts: dict[Term, Array]) -> None:
        """Give the methods a model that has a solution. The judge keeps the program as it is."""
        self._incumbent.best(self._judged)  # while the nominees' model is still at hand
        self.split = self.split.relaxed(shifts)
        self._narrow_conflicts, self._relaxations = 0, self._relaxations + 1

    def run(self, proposals: Generator[Proposal, None, None]) -> Outcome:
        try:
            self.meter.check_time()
            proposal = next(proposals)
            while not (outcome := self._consider(proposal)):
                # A method that is halted may still name the point that it ends on.
                proposal = proposals.throw(Halt()) if self._limit_reached() else next(proposals)
        except Halt:
            return self.stopped(self._limit_reached() or StopReason.MAX_ITERS)
        except StopIteration:
            return self._stalled()
        finally:
            proposals.close()
        return outcome

    def resume(self, answers: Iterable[tuple[Answer, float]]) -> Outcome | None:
        """Answers to the merged program, with their dual residuals. The first optimal one ends."""
        for answer, residual in answers:
            if (verdict := best_verdict(self.judge, answer)).status == OPTIMAL:
                estimate = ResidualEstimate(
                    verdict.objective, verdict.primal_residual, residual, 0, verdict.gap
                )
                self._announce(estimate, "resumed")
                return Outcome(OPTIMAL, verdict, residual)
        return None

    def moved(self, outcome: Outcome, x: Array) -> Outcome:
        """At a point next to the one that was judged, if that earns the same status."""
        assert outcome.verdict
        verdict = best_verdict(self.judge, replace(outcome.verdict.answer, x=x))
        is_as_good = outcome.status in (verdict.status, LIMIT)
        return replace(outcome, verdict=verdict) if is_as_good else outcome

    def confirmed(self, outcome: Outcome, objective: float) -> Outcome:
        """Given the objective as the user wrote it, whose summands may cancel where ours do not."""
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
        if found := self._infeasible([*self._narrow, *crossings], NARROW):
            return found
        if self._rough and not (best and best.verdict.errors.primal <= 1):
            return self._rough[0]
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
        return self._infeasible(self.split.crossings(x), WIDE)

    def _infeasible(self, certificates: Iterable[Answer], standard: Standard) -> Outcome | None:
        for certificate in certificates:
            pruned = pruned_certificate(self.judge, certificate)
            if status := self.judge.infeasibility(pruned, standard).status:
                return Outcome(status, certificate=pruned)
        return None

    @property
    def _steps(self) -> int:
        return len(self.history) + self.meter.newton_steps

    def _consider(self, proposal: Proposal) -> Outcome | None:
        if self._last_iteration < np.inf and not (
            isinstance(proposal, Candidate) and len(self.history) < self._last_iteration
        ):
            return self._stalled()
        if self._rough and self._steps > self._rough[1]:
            if (ending := self._stalled()).status not in (LIMIT, INACCURATE):
                return ending
            self._rough = None
        if isinstance(proposal, SearchStep):
            self._announce(self._last_estimate, "search")
            return None
        if isinstance(proposal, Candidate):
            return self._on_candidate(proposal)
        if isinstance(proposal, Ending):
            return self._on_ending(proposal)
        if outcome := self.crossed_limits(proposal.x):
            return outcome
        return self._on_ray(proposal) if isinstance(proposal, Ray) else self._on_conflict(proposal)

    def _on_candidate(self, candidate: Candidate) -> Outcome | None:
        estimate = candidate.estimate
        if not (estimate.kkt_error <= 1 or candidate.wants_review):
            self._incumbent.nominate(candidate)
            self._announce(estimate, candidate.phase)
            return None
        if outcome := self.crossed_limits(candidate.x):
            self._announce(estimate, candidate.phase)
            return outcome
        judged = self._judged(candidate)
        if judged.verdict.errors.gap > 1 and not (candidate.is_second_order or self._has_measured):
            self._has_measured = True
            worth = _SHARE_FOR_MORE_DIGITS * self.meter.tally.work
            if informed := self.judge.with_proven_convexity(worth):
                self.judge = informed
                judged = self._judged(candidate)
        candidate.is_progress = self._incumbent.record(judged)
        verdict = judged.verdict
        if verdict.status == OPTIMAL and verdict.gap is not None:
            estimate = replace(estimate, objective=verdict.objective, gap=verdict.gap)
        self._announce(estimate, candidate.phase)
        if verdict.status == OPTIMAL and not self.options.epsilon:
            if not candidate.is_second_order or self._is_exactly_feasible(verdict):
                return self._outcome(judged, StopReason.PASSED)
            self._last_iteration = min(self._last_iteration, len(self.history) + _SPARE_ITERATIONS)
        candidate.judged_shortfall = verdict.errors.worst
        self._rounded_verdicts += verdict.status == INACCURATE and verdict.errors.rounding > 1
        return self._stalled() if self._rounded_verdicts >= _MOST_ROUNDED_VERDICTS else None

    def _is_exactly_feasible(self, verdict: Verdict) -> bool:
        is_within_any_weight = verdict.errors.primal <= LEAST_WEIGHT
        return is_within_any_weight or self.judge.is_feasible(verdict.answer.x)

    def _on_conflict(self, conflict: FarkasCertificate) -> Outcome | None:
        certificate = self.split.conflict(conflict.x, conflict.duals)
        certificate = pruned_certificate(self.judge, certificate)
        test = self.judge.infeasibility(certificate, WIDE)
        if test.status:
            return Outcome(test.status, certificate=certificate)
        relaxation_shifts = relaxation(self.judge.stacked, test)
        is_open = not (self._rough or relaxation_shifts)
        if is_open and (status := self.judge.infeasibility(certificate, ROUGH).status):
            rough = Outcome(status, certificate=certificate, reason=StopReason.STALL)
            patience = _PATIENCE_FOR_A_PROOF if self.judge.stacked.is_curved.any() else np.inf
            self._rough = rough, patience * max(self._steps, _STEPS_OF_A_SEARCH)
        self._narrow_conflicts += bool(relaxation_shifts)
        if test.ratio > 0 and len(self._narrow) < _MOST_NARROW_CONFLICTS:
            self._narrow.append(certificate)
        is_due = (
            self._narrow_conflicts >= _MOST_NARROW_CONFLICTS
            and self._relaxations < _MOST_RELAXATIONS
        )
        return (
            Outcome(LIMIT, relaxation_shifts=relaxation_shifts)
            if relaxation_shifts and is_due
            else None
        )

    def _on_ray(self, ray: Ray) -> Outcome | None:
        x, direction = self.split.ray(ray.x, ray.direction)
        status = self.judge.unboundedness(x, pruned_ray(self.judge.stacked, direction))
        return Outcome(status) if status else None

    def _on_ending(self, ending: Ending) -> Outcome:
        judged, epsilon = self._judged(ending.candidate), self.options.epsilon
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
        if self._is_stopped:
            return StopReason.CALLBACK
        if len(self.history) >= self.options.max_iters:
            return StopReason.MAX_ITERS
        return StopReason.TIME_LIMIT if self.meter.time_left < 0 else None

    def _announce(self, estimate: ResidualEstimate, phase: str) -> None:
        meter, self._last_estimate = self.meter, estimate
        progress = Progress(
            len(self.history) + 1,
            phase,
            self.sense * estimate.objective,
            estimate.gap,
            estimate.primal_residual,
            estimate.dual_residual,
            meter.tally.gradients,
            meter.inner_iters,
            meter.newton_steps,
            time.perf_counter() - meter.started,
        )
        self.history.append(progress)
        for observer in self.observers:
            self._is_stopped |= bool(observer(progress))
