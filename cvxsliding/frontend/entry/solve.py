"""One solve of one problem: parse, resume or split, drive the methods, and write back."""

import time
import weakref

import cvxpy as cp
import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.errors import Refusal
from cvxsliding.frontend.entry.explain import describe, refusal_error
from cvxsliding.frontend.parsing.parser import ParseCache, parse
from cvxsliding.frontend.writing import results
from cvxsliding.frontend.writing.domains import moved_inside
from cvxsliding.frontend.writing.point import UserPoint
from cvxsliding.judge.judge import OPTIMAL
from cvxsliding.model.smooth import Tally
from cvxsliding.options import Options
from cvxsliding.program import Answer
from cvxsliding.reporting.progress import ProgressTable
from cvxsliding.reporting.stats import SlidingStats
from cvxsliding.solvers.base import Context, Start
from cvxsliding.solvers.cache import SolveCache
from cvxsliding.solvers.driver import Driver
from cvxsliding.solvers.history import History
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.published.run import PublishedRun
from cvxsliding.solvers.routing.route import default_route, part_route, resumed_route
from cvxsliding.solvers.routing.table import ROW_OF
from cvxsliding.solvers.stopping import LIMIT, Outcome, StopReason
from cvxsliding.splitting.split import Split

# The caches lie beside the problems, not on them, so that problems still pickle.
_CACHES: weakref.WeakKeyDictionary[cp.Problem, SolveCache] = weakref.WeakKeyDictionary()


class Solve:
    def __init__(self, problem: cp.Problem, options: Options, unit: float | None = None) -> None:
        """`unit` is what the objective's error is relative to, if not its own value."""
        started = time.perf_counter()
        self.problem = problem
        self.options = options
        self.cache = _CACHES.setdefault(problem, SolveCache(ParseCache()))
        self.parsed = parse(problem, self.cache.parse)
        self.parsed.program.unit = unit
        self.meter = Meter(Tally(), started, options.time_limit)
        split = Split(self.parsed.program, options.algorithm != "auto", self.meter.tally)
        self.table = ProgressTable() if options.verbose else None
        observers = [observer for observer in (self.table, options.callback) if observer]
        history = History(self.meter, observers, self.parsed.tree.sense)
        self.driver = Driver(split, self.meter, options, history)
        self.start = Start(np.zeros(0))
        """This is replaced once the program has been split."""
        self.setup_time = time.perf_counter() - started

    @property
    def split(self) -> Split:
        return self.driver.split

    def run(self) -> float:
        if self.options.verbose:
            print(describe(Split(self.parsed.program, self.options.algorithm != "auto")))
        if outcome := self._resumed():
            return self._report(outcome)
        self._split()
        try:
            outcome = self._default() if self.options.algorithm == "auto" else self._published()
        except KeyboardInterrupt:
            self._report(self.driver.stopped(StopReason.INTERRUPT))
            raise
        except Refusal as refusal:
            raise refusal_error(refusal, self.options.algorithm) from None
        return self._report(outcome)

    def _context(self) -> Context:
        announce = self.table.announce if self.table else lambda name, reason: None
        return Context(self.options, self.options.tol, self.meter, self.cache, part_route, announce)

    def _resumed(self) -> Outcome | None:
        if self.options.algorithm != "auto" or not self.options.warm_start:
            return None
        route = resumed_route(self.driver.judge.stacked, Start(self._given_x()), self._context())
        outcome = self.driver.run(route)
        return outcome if outcome.status == OPTIMAL else None

    def _split(self) -> None:
        started = time.perf_counter()
        self.cache.hand_over(self.split.model.f)
        self.start = self._start()
        self.setup_time += time.perf_counter() - started

    def _default(self) -> Outcome:
        while True:
            outcome = self.driver.run(default_route(self.split.model, self.start, self._context()))
            if not outcome.relaxation:
                return outcome
            self.driver.relax(outcome.relaxation)
            self.cache.drop_working_set()
            self.start = self._start()

    def _published(self) -> Outcome:
        if outcome := self.driver.crossed_limits(self.start.x):
            return outcome
        run = ROW_OF[PublishedRun].begin(self.split.model, self.start, self._context())
        assert isinstance(run, PublishedRun)
        self.driver.use_convexity(run.proven_mu)
        return self.driver.run(run.iterate())

    def _given_x(self) -> Array:
        x = np.zeros(self.parsed.program.size)
        if self.cache.x is not None and len(self.cache.x) == len(x):
            x = self.cache.x.copy()  # for the epigraph variables, which the user cannot set
        for slot in self.parsed.slots:
            slot.read_start(x)
        return x

    def _start(self) -> Start:
        x = np.zeros(self.parsed.program.size)
        duals = {}
        if self.options.warm_start:
            x = self._given_x()
            blocks = self.split.model.nonsmooth
            if [len(block.offset) for block in blocks] == [len(y) for y in self.cache.duals]:
                duals = dict(zip(blocks, self.cache.duals, strict=True))
        return Start(self.split.start(x), duals)

    def _remember(self, outcome: Outcome) -> None:
        """Keep a good answer as the next start."""
        cache, verdict = self.cache, outcome.verdict
        cache.x, cache.duals = None, []
        if verdict and np.isfinite(verdict.errors.worst):
            cache.x = verdict.answer.x
            cache.duals = [
                outcome.duals.get(block, np.zeros(len(block.offset)))
                for block in (self.split.model.nonsmooth if outcome.duals else [])
            ]
        # What sliding solves alone, it also solves again.
        is_resumable = outcome.status == OPTIMAL and self.meter.newton_steps > 0
        last = verdict.answer if verdict and is_resumable else None
        cache.warm.remember(self.split.merged, last)

    def _answer(self, outcome: Outcome) -> Answer | None:
        """Return the answer to the program as parsed."""
        if outcome.verdict:
            return self.split.unmerged(outcome.verdict.answer)
        if outcome.certificate:
            return self.split.unmerged(outcome.certificate)
        if outcome.status == LIMIT:  # stopped before the first iteration ended
            return self.split.unmerged(self.split.answer(self.start.x))
        return None

    def _as_written(self, outcome: Outcome) -> tuple[Outcome, float]:
        """Return the outcome that holds for the user's own expressions too, and their value."""
        judge, sense = self.driver.judge, self.parsed.tree.sense
        if not outcome.verdict:
            if outcome.status != LIMIT:
                return outcome, sense * (-np.inf if outcome.status == cp.UNBOUNDED else np.inf)
            start = UserPoint(self.parsed, self.split.answer(self.start.x).x)
            return outcome, results.reported_value(start)
        point = UserPoint(self.parsed, outcome.verdict.answer.x)
        if (x := moved_inside(point, judge.implied.lower, judge.implied.upper)) is not None:
            outcome = self.driver.moved(outcome, x)
        assert outcome.verdict
        if outcome.verdict.answer.x is not point.x:
            point = UserPoint(self.parsed, outcome.verdict.answer.x)
        value = results.reported_value(point, outcome.verdict.objective)
        if not self.parsed.is_approximate:
            outcome = self.driver.confirmed(outcome, sense * value)
        return outcome, value

    def _report(self, outcome: Outcome) -> float:
        outcome, value = self._as_written(outcome)
        meter, verdict = self.meter, outcome.verdict
        stats = SlidingStats(
            self.options.algorithm,
            meter.tally.gradients,
            meter.inner_iters,
            meter.newton_steps,
            verdict.gap if verdict else None,
            verdict.primal_residual if verdict else None,
            outcome.dual_residual,
            tuple(self.driver.history.rows),
            outcome.reason.value,
        )
        self._remember(outcome)
        answer = self._answer(outcome)
        seconds = time.perf_counter() - meter.started
        times = self.setup_time, seconds - self.setup_time
        value = results.store(
            self.problem, self.parsed, outcome.status, answer, stats, times, value
        )
        if self.table:
            self.table.summarise(outcome.status, value, stats, seconds)
        return value
