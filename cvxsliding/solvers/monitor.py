"""What every algorithm shares: counters, limits, the history and the best point."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cvxsliding.arrays import Array
from cvxsliding.model.model import Duals
from cvxsliding.model.smooth import Tally
from cvxsliding.options import Options
from cvxsliding.solvers.stopping import FEASIBILITY_SHARE, Verdict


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
class Candidate:
    x: Array
    verdict: Verdict
    duals: Callable[[], Duals]
    """Lazy, because only the last candidate's are wanted."""


@dataclass
class Outcome:
    status: str
    candidate: Candidate | None = None


class Halt(Exception):
    """A limit is reached, or the callback has asked to stop."""


class Monitor:
    is_rough = False
    """Whether the result only guides a later, finer solve."""

    def __init__(
        self,
        options: Options,
        tally: Tally,
        started: float,
        sense: float = 1.0,
        observers: Sequence[Callable[[Progress], object]] = (),
        audit: Callable[[Candidate], bool] | None = None,
    ) -> None:
        self.options, self.tally, self.started, self.sense = options, tally, started, sense
        self.observers, self.audit = observers, audit
        self.deadline = started + (options.time_limit or float("inf"))
        self.inner_iters = self.newton_steps = 0
        self.history: list[Progress] = []
        self.best: Candidate | None = None
        self._asked_to_stop = False

    def check_time(self) -> None:
        if time.perf_counter() > self.deadline:
            raise Halt

    def count_inner_steps(self, count: int) -> None:
        self.inner_iters += count
        self.check_time()

    def begin_iteration(self) -> None:
        if self._asked_to_stop or len(self.history) >= self.options.max_iters:
            raise Halt
        self.check_time()

    def offer(self, candidate: Candidate) -> None:
        if self.best is None or self._merit(candidate) <= self._merit(self.best):
            self.best = candidate

    def _merit(self, candidate: Candidate) -> tuple[float, float]:
        verdict = candidate.verdict
        if not abs(verdict.objective) < float("inf"):
            return float("inf"), 0.0
        return max(verdict.primal_residual, FEASIBILITY_SHARE * self.options.tol), verdict.objective

    def record(self, candidate: Candidate, phase: str) -> None:
        """End an outer iteration."""
        self.offer(candidate)
        verdict = candidate.verdict
        progress = Progress(
            len(self.history) + 1,
            phase,
            self.sense * verdict.objective,
            verdict.gap,
            verdict.primal_residual,
            verdict.dual_residual,
            self.tally.gradients,
            self.inner_iters,
            self.newton_steps,
            time.perf_counter() - self.started,
        )
        self.history.append(progress)
        for observer in self.observers:
            self._asked_to_stop |= bool(observer(progress))

    def accepts(self, candidate: Candidate) -> bool:
        return candidate.verdict.shortfall <= 1 and (self.audit is None or self.audit(candidate))
