"""Runs a published algorithm: its constants, its stopping rule and its status."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.model.model import Model
from cvxsliding.options import Options
from cvxsliding.solvers.auto import solve_auto
from cvxsliding.solvers.monitor import Candidate, Halt, Monitor, Outcome
from cvxsliding.solvers.published.constants import Constants
from cvxsliding.solvers.published.loops import Parts, rf_assgs, rf_sgs
from cvxsliding.solvers.published.oracles import ExactOracle, SampledOracle
from cvxsliding.solvers.published.schedules import AssgsSchedule, SgsSchedule
from cvxsliding.solvers.sliding.dual_loop import DualLoop
from cvxsliding.solvers.stopping import FEASIBILITY_SHARE, NEGLIGIBLE, ROUNDING, Verdict

# Inner counts grow geometrically, so a run with no horizon or time limit needs this bound.
MOST_INNER_STEPS = 500_000


class GapTest:
    """The lower bound from f's strongly convex minorant at x, and a dual point for h."""

    def __init__(self, model: Model, mu: float, tol: float) -> None:
        self.model, self.mu, self.tol = model, mu, tol
        self.dual = DualLoop(model.h, model.chi, np.ones(model.size), np.zeros(model.h.size))
        self.lower, self._reference = -np.inf, 0.0

    def judge(self, x: Array, value: float, gradient: Array, dual_steps: int) -> Candidate:
        h, mu = self.model.h, self.mu
        u, shifted = self.dual.solve(x - gradient / mu, mu, None, dual_steps, lambda count: None)
        y, move = self.dual.y, u - x
        # Every h with a bounded Y here is positively homogeneous, so its J is zero.
        summands = np.array([value, gradient @ move, mu / 2 * move @ move, y @ h.image(u)])
        self.lower = max(self.lower, summands.sum() - ROUNDING * np.abs(summands).sum())
        objective = value + sum(block.value(x) for block in h.blocks)
        self._reference = self._reference or abs(objective)
        gap = max(objective - self.lower, 0.0) + ROUNDING * abs(objective)
        allowed = max(self.tol * abs(objective), NEGLIGIBLE * self._reference)
        residual = np.linalg.norm(move) / (np.linalg.norm(x) + np.linalg.norm(u) + TINY)
        violation = self.model.chi.violation(x)
        verdict = Verdict(
            objective=float(objective),
            gap=float(gap),
            primal_residual=violation,
            dual_residual=float(residual),
            shortfall=max(gap / (allowed + TINY), violation / (FEASIBILITY_SHARE * self.tol)),
            allowed=allowed,
            is_proven=True,
            curvature=mu,
        )
        step = np.full(len(x), 1 / mu)
        return Candidate(x, verdict, lambda: self.model.duals(y, shifted, step))


def first_gap(model: Model, test: GapTest, start: Array) -> Candidate:
    """The feasible point nearest to the start, with a bound on its error."""
    x = model.chi.prox_map(np.ones(model.size))(start)
    return test.judge(x, *model.f.evaluate(x)[0], dual_steps=20)


def solve_published(model: Model, monitor: Monitor, start: Array) -> Outcome:
    return _Run(model, monitor).solve(start)


class _Run:
    def __init__(self, model: Model, monitor: Monitor) -> None:
        self.model, self.monitor, self.options = model, monitor, monitor.options
        options, self.constants = monitor.options, Constants(model)
        for loss in model.f.losses:
            loss.may_use_gram = False  # so that a gradient costs what it does in the paper
        self.constants.require_bounded_duals()
        is_evident = options.mu is not None and options.mu <= self.constants.structural_mu
        if not is_evident:
            self.constants.require_strong_convexity()
        self.proven_mu = self.constants.structural_mu if is_evident else self.constants.mu
        self.mu = options.mu or self.proven_mu
        self.L = options.L or self.constants.smoothness - min(self.mu, self.proven_mu)
        self.oracle = ExactOracle(model.h)
        if options.batch_size:
            self.oracle = SampledOracle(model.h, options.batch_size, options.seed)
        self.test = GapTest(model, self.proven_mu, options.tol)
        is_open_ended = options.epsilon is None and options.time_limit is None
        self.most_inner_steps = MOST_INNER_STEPS if is_open_ended else np.inf

    def _gradient(self, x_low: Array) -> Array:
        """The gap is tested at x_low, where the gradient is needed anyway."""
        self.monitor.begin_iteration()
        value, gradient = self.model.f.evaluate(x_low)[0]
        self.latest = self.test.judge(x_low, value, gradient, 1 if self.options.epsilon else 5)
        return gradient

    def _on_inner_step(self) -> None:
        self.monitor.check_time()
        if self.monitor.inner_iters >= self.most_inner_steps:
            raise Halt
        self.monitor.inner_iters += 1

    def _iterates(self, first: Candidate) -> Iterator[Array]:
        options, constants, gap = self.options, self.constants, max(first.verdict.gap or 0.0, TINY)
        parts = Parts(self._gradient, self.oracle, self.model.chi, self.mu, self._on_inner_step)
        sigma = self.oracle.sigma() if options.sigma is None else options.sigma
        if options.algorithm == "rf_sgs":
            sgs = SgsSchedule(self.L, self.mu)
            iterates = rf_sgs(parts, sgs, first.x)
            if options.epsilon is None:
                return iterates
            return islice(
                iterates, sgs.horizon(options.epsilon, options.delta0 or gap, constants.M, sigma)
            )
        delta0 = options.delta0 or AssgsSchedule.initial_bound(gap, self.L, self.mu)
        epsilon = options.epsilon or options.tol * (abs(first.verdict.objective) + gap)
        schedule = AssgsSchedule(self.L, self.mu, delta0, epsilon, *constants.smoothing, sigma)
        horizon = schedule.horizon if options.epsilon else None
        return islice(rf_assgs(parts, schedule, first.x), horizon)

    def solve(self, start: Array) -> Outcome:
        monitor, options = self.monitor, self.options
        self.latest = first_gap(self.model, self.test, start)
        monitor.offer(self.latest)
        x_bar, is_complete = self.latest.x, True
        try:
            for x_bar in self._iterates(self.latest):
                monitor.record(self.latest, options.algorithm)
                if not np.isfinite(x_bar).all():
                    return Outcome("user_limit")
                if options.epsilon is None and monitor.accepts(self.latest):
                    return Outcome("optimal", self._within_bounds(self.latest))
        except Halt:
            is_complete = False
        last = self.test.judge(x_bar, *self.model.f.evaluate(x_bar)[0], dual_steps=100)
        if not is_complete:
            status = (
                "optimal" if options.epsilon is None and monitor.accepts(last) else "user_limit"
            )
        else:
            status = "optimal" if self._is_within_epsilon(last) else "optimal_inaccurate"
        return Outcome(status, self._within_bounds(last))

    def _within_bounds(self, candidate: Candidate) -> Candidate:
        """An average of feasible points can miss a bound by rounding."""
        return replace(candidate, x=clip(candidate.x, self.model.chi.lower, self.model.chi.upper))

    def _is_within_epsilon(self, last: Candidate) -> bool:
        options, verdict = self.options, last.verdict
        assert options.epsilon is not None and verdict.gap is not None
        if verdict.gap <= options.epsilon or options.batch_size:
            return verdict.gap <= options.epsilon
        if options.L is None and options.mu is None and options.delta0 is None:
            return True  # by the theorem
        # The theorem holds only if the user's constants do, so the optimum is found independently.
        checker = Monitor(Options(tol=1e-9), self.monitor.tally, self.monitor.started)
        checker.deadline = self.monitor.deadline
        outcome = solve_auto(self.model, checker, last.x, {})
        if outcome.status != "optimal" or outcome.candidate is None:
            return False
        return verdict.objective - outcome.candidate.verdict.objective <= options.epsilon
