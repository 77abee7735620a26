"""The best point of a solve so far, by the judge."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxsliding.judge.judge import Verdict
from cvxsliding.model.model import Duals
from cvxsliding.solvers.proposals import Candidate

# An error that has fallen by this factor earns a method more work.
_PROGRESS = 4.0


@dataclass(frozen=True)
class Judged:
    candidate: Candidate
    duals: Duals
    verdict: Verdict


class Incumbent:
    """Judging every iterate would cost too much, and the methods' own residuals do not compare.

    So each phase nominates its last point and its best ones by its own measures. Those are judged
    when the solve ends, beside the points that were judged on the way.
    """

    def __init__(self, primal_tolerance: float) -> None:
        self._measures: tuple[Callable[[Candidate], tuple[float, ...]], ...] = (
            lambda one: (
                max(one.estimate.primal_residual, primal_tolerance),
                one.estimate.objective,
            ),
            lambda one: (one.estimate.kkt_error,),
            lambda one: (),
        )
        self._nominees: dict[tuple[str, int], Candidate] = {}
        self._best: Judged | None = None
        self._least_error = np.inf

    def nominate(self, candidate: Candidate) -> None:
        is_finite = np.isfinite(candidate.estimate.objective + candidate.estimate.primal_residual)
        for number, measure in enumerate(self._measures):
            rival = self._nominees.get((candidate.phase, number))
            if rival is None or (is_finite and not measure(rival) < measure(candidate)):
                self._nominees[candidate.phase, number] = candidate

    def record(self, judged: Judged) -> bool:
        """Keep the point if it is the best so far, and return whether it is clear progress."""
        verdict, best = judged.verdict, self._best
        if best is None or verdict.rank <= best.verdict.rank:
            self._best = judged
        # A small error at a far worse objective sets no standard.
        is_far_lower = best and verdict.ceiling + abs(verdict.ceiling) / 10 < best.verdict.ceiling
        is_progress = bool(is_far_lower) or verdict.errors.worst < self._least_error / _PROGRESS
        if is_progress:
            self._least_error = verdict.errors.worst
        return is_progress

    def best(self, judge: Callable[[Candidate], Judged]) -> Judged | None:
        for candidate in {id(one): one for one in self._nominees.values()}.values():
            self.record(judge(candidate))
        self._nominees.clear()
        return self._best
