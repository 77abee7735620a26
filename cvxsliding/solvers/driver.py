"""The one loop: it takes the methods' proposals, keeps the limits, and asks the judge."""

import time
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.judge.judge import INACCURATE, OPTIMAL, Judge, Verdict
from cvxsliding.model.blocks import Block
from cvxsliding.options import Options
from cvxsliding.program import Answer, Term
from cvxsliding.solvers.candidates import Candidate, Conflict, Ending, Gauge, Proposal, Ray
from cvxsliding.solvers.meter import Halt, Meter
from cvxsliding.solvers.stopping import StopReason
from cvxsliding.splitting.split import Split

LIMIT = "user_limit"

# After this many verdicts that only rounding kept from passing, more steps will not help.
_MOST_HIDDEN_VERDICTS = 8
# A method that finds a conflict within the tolerance this often is diverging along it.
_MOST_NARROW_CONFLICTS = 3
_MOST_EASINGS = 4
# After a rough certificate, the methods may take this many times their steps to find a sharp one.
# Linear constraints that conflict always have one, so there the search goes on to the end.
_PATIENCE_FOR_A_PROOF = 4
# Four more digits of the residual cost about this share of the first six. A measurement that
# makes them needless is worth as much.
_SHARE_FOR_MORE_DIGITS = 0.6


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
    easing: dict[Term, Array] = field(default_factory=dict)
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
        self._best: Candidate | None = None
        self._closest: Candidate | None = None
        self._hidden: list[Outcome] = []
        self._is_stopped = False
        self._narrow_conflicts = self._easings = 0
        self._narrow: list[Answer] = []
        self._rough: tuple[Outcome, float] | None = None
        """What a rough certificate has shown, and the step from which that stands."""

    def ease(self, shifts: dict[Term, Array]) -> None:
        """Give the methods a model that has a solution. The judge keeps the program as it is."""
        self.split = self.split.eased(shifts)
        self._best = self._closest = None
        self._narrow_conflicts, self._easings = 0, self._easings + 1

    def run(self, proposals: Generator[Proposal, None, None]) -> Outcome:
        try:
            self.meter.check_time()
            proposal = next(proposals)
            while not (outcome := self._consider(proposal)):
                # A method that is halted may still name the point that it ends on.
                proposal = proposals.throw(Halt()) if self._is_at_limit() else next(proposals)
        except Halt:
            return replace(self._best_effort(), reason=self._limit_reached())
        except StopIteration:
            return replace(self._give_up(), reason=StopReason.STALL)
        finally:
            proposals.close()
        return outcome

    def resume(self, answers: Iterable[tuple[Answer, float]]) -> Outcome | None:
        """Answers to the merged program, with their dual residuals. The first optimal one ends."""
        for answer, residual in answers:
            if (verdict := self.judge.optimality(answer)).status == OPTIMAL:
                gauge = Gauge(verdict.objective, verdict.primal_residual, residual, 0, verdict.gap)
                self._announce(gauge, "resumed")
                return Outcome(OPTIMAL, verdict, residual)
        return None

    def moved(self, outcome: Outcome, x: Array) -> Outcome:
        """At a point next to the one that was judged, if that earns the same status."""
        assert outcome.verdict
        verdict = self.judge.optimality(replace(outcome.verdict.answer, x=x))
        return (
            replace(outcome, verdict=verdict)
            if outcome.status in (verdict.status, LIMIT)
            else outcome
        )

    def confirmed(self, outcome: Outcome, objective: float) -> Outcome:
        """Given the objective as the user wrote it, whose summands may cancel where ours do not."""
        assert outcome.verdict
        if outcome.status != OPTIMAL or self.options.epsilon:
            return outcome
        return replace(outcome, status=self.judge.confirmation(outcome.verdict, objective))

    def interrupted(self) -> Outcome:
        return replace(self._judged(self._best), status=LIMIT) if self._best else Outcome(LIMIT)

    def _best_effort(self) -> Outcome:
        """The outcome once no more proposals will come."""
        if self._best is None or self._closest is None:
            return Outcome(LIMIT)
        if outcome := self.crossed_limits(self._best.x):
            return outcome
        outcomes = [self._judged(self._best), *self._hidden]
        if self._closest is not self._best and self._closest.judged_shortfall is None:
            outcomes.append(self._judged(self._closest))
        passed = [outcome for outcome in outcomes if outcome.status != LIMIT]
        return min(passed or outcomes[:1], key=lambda one: (one.status != OPTIMAL, _shortfall(one)))

    def _give_up(self) -> Outcome:
        """Where the methods have found neither a solution nor a proof that there is none."""
        outcome = self._best_effort()
        if outcome.status != LIMIT:
            return outcome
        crossings = self.split.crossings(self._best.x) if self._best else ()
        for certificate in (*self._narrow, *crossings):
            if status := self.judge.narrow_infeasibility(certificate):
                return Outcome(status)
        violation = outcome.verdict.primal_residual if outcome.verdict else np.inf
        return (
            self._rough[0]
            if self._rough and violation > self.judge.tolerances.feasibility
            else outcome
        )

    def crossed_limits(self, x: Array) -> Outcome | None:
        """Presolve relaxes limits that cross. Whether they conflict depends on the sizes at x."""
        for certificate in self.split.crossings(x):
            if status := self.judge.infeasibility(certificate)[0]:
                return Outcome(status, certificate=certificate)
        return None

    @property
    def _steps(self) -> int:
        return len(self.history) + self.meter.newton_steps

    def _consider(self, proposal: Proposal) -> Outcome | None:
        if self._rough and self._steps > self._rough[1]:
            if (ending := self._give_up()).status != LIMIT:
                return ending
            self._rough = None
        if isinstance(proposal, Candidate):
            return self._on_candidate(proposal)
        if isinstance(proposal, Ending):
            return self._on_ending(proposal)
        if outcome := self.crossed_limits(proposal.x):
            return outcome
        return self._on_ray(proposal) if isinstance(proposal, Ray) else self._on_conflict(proposal)

    def _on_candidate(self, candidate: Candidate) -> Outcome | None:
        gauge = candidate.gauge
        self._rank(candidate)
        if not gauge.shortfall <= 1:
            self._announce(gauge, candidate.phase)
            return None
        outcome = self.crossed_limits(candidate.x) or self._judged(candidate)
        if (verdict := outcome.verdict) and verdict.gap is not None:
            gauge = replace(gauge, objective=verdict.objective, gap=verdict.gap)
        self._announce(gauge, candidate.phase)
        if outcome.status not in (INACCURATE, LIMIT):
            return outcome
        candidate.judged_shortfall = _shortfall(outcome)
        if outcome.status == INACCURATE:
            self._hidden.append(outcome)
        return self._best_effort() if len(self._hidden) >= _MOST_HIDDEN_VERDICTS else None

    def _on_conflict(self, conflict: Conflict) -> Outcome | None:
        certificate = self.split.conflict(conflict.x, conflict.duals)
        status, easing = self.judge.infeasibility(certificate)
        if status:
            return Outcome(status, certificate=certificate)
        if not (self._rough or easing) and (status := self.judge.rough_infeasibility(certificate)):
            patience = _PATIENCE_FOR_A_PROOF if self.judge.layout.is_curved.any() else np.inf
            self._rough = Outcome(status), patience * max(self._steps, 1)
        self._narrow_conflicts += bool(easing)
        self._narrow += [certificate] * bool(easing and len(self._narrow) < _MOST_NARROW_CONFLICTS)
        is_due = self._narrow_conflicts >= _MOST_NARROW_CONFLICTS and self._easings < _MOST_EASINGS
        return Outcome(LIMIT, easing=easing) if easing and is_due else None

    def _on_ray(self, ray: Ray) -> Outcome | None:
        status = self.judge.unboundedness(*self.split.ray(ray.x, ray.direction))
        return Outcome(status) if status else None

    def _on_ending(self, ending: Ending) -> Outcome:
        outcome, epsilon = self._judged(ending.candidate), self.options.epsilon
        witness = ending.witness and self._judged(ending.witness).verdict
        if not (witness and epsilon and outcome.verdict):
            return outcome
        verdict = self.judge.within(outcome.verdict, witness, epsilon)
        status = OPTIMAL if ending.is_guaranteed else verdict.status or LIMIT
        return replace(outcome, status=status, verdict=verdict)

    def _judged(self, candidate: Candidate) -> Outcome:
        duals, spare_work = candidate.duals(), _SHARE_FOR_MORE_DIGITS * self.meter.tally.work
        verdict = self.judge.optimality(self.split.answer(candidate.x, duals), spare_work)
        # With `epsilon`, the user has asked for that accuracy, and `tol` says nothing.
        status = LIMIT if self.options.epsilon else verdict.status or LIMIT
        return Outcome(status, verdict, candidate.gauge.dual_residual, duals[0])

    def _is_at_limit(self) -> bool:
        is_used_up = len(self.history) >= self.options.max_iters or self.meter.time_left < 0
        return self._is_stopped or is_used_up

    def _limit_reached(self) -> StopReason:
        if self._is_stopped:
            return StopReason.CALLBACK
        is_used_up = len(self.history) >= self.options.max_iters
        return StopReason.MAX_ITERS if is_used_up else StopReason.TIME_LIMIT

    def _rank(self, candidate: Candidate) -> None:
        if self._best is None or self._merit(candidate) <= self._merit(self._best):
            self._best = candidate
        if self._closest is None or candidate.gauge.shortfall <= self._closest.gauge.shortfall:
            self._closest = candidate

    def _announce(self, gauge: Gauge, phase: str) -> None:
        meter = self.meter
        progress = Progress(
            len(self.history) + 1,
            phase,
            self.sense * gauge.objective,
            gauge.gap,
            gauge.primal_residual,
            gauge.dual_residual,
            meter.tally.gradients,
            meter.inner_iters,
            meter.newton_steps,
            time.perf_counter() - meter.started,
        )
        self.history.append(progress)
        for observer in self.observers:
            self._is_stopped |= bool(observer(progress))

    def _merit(self, candidate: Candidate) -> tuple[float, float]:
        """The less infeasible of two points is the better, and of two feasible ones the lower."""
        gauge = candidate.gauge
        if not np.isfinite(gauge.objective + gauge.primal_residual):
            return np.inf, 0.0
        return max(gauge.primal_residual, self.judge.tolerances.feasibility), gauge.objective


def _shortfall(outcome: Outcome) -> float:
    return outcome.verdict.shortfall if outcome.verdict else np.inf
