"""One solve of one problem, and what it keeps for the next."""

import time
import weakref
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.errors import InfeasibleError, Refusal
from cvxsliding.frontend import results
from cvxsliding.frontend.context import Reusable
from cvxsliding.frontend.explain import describe, refusal_error
from cvxsliding.frontend.parser import parse
from cvxsliding.model.blocks import Block
from cvxsliding.model.smooth import Smooth
from cvxsliding.options import Options
from cvxsliding.reporting.progress import ProgressTable
from cvxsliding.reporting.stats import SlidingStats
from cvxsliding.solvers.monitor import Candidate, Halt, Monitor, Outcome
from cvxsliding.solvers.published.run import solve_published
from cvxsliding.solvers.sliding.working_set import solve_default
from cvxsliding.splitting.split import Split


@dataclass
class _Memory:
    reusable: Reusable = field(default_factory=Reusable)
    f: Smooth | None = None
    x: Array | None = None
    duals: list[Array] = field(default_factory=list)


# Kept beside the problems, not on them, so that they still pickle.
_MEMORIES: weakref.WeakKeyDictionary[cp.Problem, _Memory] = weakref.WeakKeyDictionary()


class Solve:
    def __init__(self, problem: cp.Problem, options: Options) -> None:
        self.problem, self.options, self.started = problem, options, time.perf_counter()
        self.memory = _MEMORIES.setdefault(problem, _Memory())
        self.parsed = parse(problem, self.memory.reusable)
        self.table = ProgressTable() if options.verbose else None

    def run(self) -> float:
        options = self.options
        try:
            self.split = Split(self.parsed.program, as_published=options.algorithm != "auto")
        except InfeasibleError:
            self.setup_time = time.perf_counter() - self.started
            return self._report(Outcome(cp.INFEASIBLE), SlidingStats(options.algorithm))
        model = self.split.model
        if self.memory.f:
            model.f.inherit(self.memory.f)
        self.memory.f = model.f
        if options.verbose:
            print(describe(self.split))
        observers = [observer for observer in (self.table, options.callback) if observer]
        audit = self._audit if self.parsed.has_epigraph_variables else None
        sense = self.parsed.tree.sense
        monitor = Monitor(options, model.f.tally, self.started, sense, observers, audit)
        self.start, duals = self._start()
        self.setup_time = time.perf_counter() - self.started
        try:
            if options.algorithm == "auto":
                outcome = solve_default(model, monitor, self.start, duals)
            else:
                outcome = solve_published(model, monitor, self.start)
        except Halt:
            outcome = Outcome(cp.USER_LIMIT)
        except KeyboardInterrupt:
            self._conclude(Outcome(cp.USER_LIMIT), monitor)
            raise
        except Refusal as refusal:
            raise refusal_error(refusal, options.algorithm) from None
        return self._conclude(outcome, monitor)

    def _start(self) -> tuple[Array, dict[Block, Array]]:
        x, duals = np.zeros(self.parsed.program.size), {}
        if self.options.warm_start:
            if self.memory.x is not None and len(self.memory.x) == len(x):
                x = self.memory.x.copy()  # for the epigraph variables, which the user cannot set
            for slot in self.parsed.slots:
                slot.read_start(x)
            blocks = self.split.model.nonsmooth
            if [len(block.offset) for block in blocks] == [len(y) for y in self.memory.duals]:
                duals = dict(zip(blocks, self.memory.duals, strict=True))
        chi = self.split.model.chi
        return clip(x[self.split.live], chi.lower, chi.upper), duals

    def _audit(self, candidate: Candidate) -> bool:
        """Epigraph variables are only nearly tight, so check the model as the user wrote it."""
        x = self.split.answer(candidate.x, candidate.duals()).x
        verdict = candidate.verdict
        excess = self.parsed.tree.sense * results.objective_at(self.parsed, x) - verdict.objective
        return (
            excess <= verdict.allowed
            and results.worst_violation(self.parsed, x) <= self.options.tol
        )

    def _conclude(self, outcome: Outcome, monitor: Monitor) -> float:
        if outcome.status == cp.USER_LIMIT and outcome.candidate is None:
            outcome = Outcome(outcome.status, monitor.best)
        monitor.best = None  # a cycle, which would keep the Newton matrices in memory
        verdict = outcome.candidate.verdict if outcome.candidate else None
        stats = SlidingStats(
            self.options.algorithm,
            monitor.tally.gradients,
            monitor.inner_iters,
            monitor.newton_steps,
            verdict.gap if verdict else None,
            verdict.primal_residual if verdict else None,
            verdict.dual_residual if verdict else None,
            tuple(monitor.history),
        )
        return self._report(outcome, stats)

    def _report(self, outcome: Outcome, stats: SlidingStats) -> float:
        answer, memory = None, self.memory
        memory.x, memory.duals = None, []
        if outcome.candidate:
            duals = outcome.candidate.duals()
            answer = self.split.answer(outcome.candidate.x, duals)
            if np.isfinite(outcome.candidate.verdict.shortfall):
                memory.x = answer.x
                memory.duals = [duals[0][block] for block in self.split.model.nonsmooth]
        elif outcome.status == cp.USER_LIMIT:  # stopped before the first iteration ended
            answer = self.split.answer(self.start, ({}, np.zeros(len(self.start))))
        seconds = time.perf_counter() - self.started
        times = self.setup_time, seconds - self.setup_time
        value = results.store(self.problem, self.parsed, outcome.status, answer, stats, times)
        if self.table:
            self.table.summarise(outcome.status, value, stats, seconds)
        return value
