"""Runs a published algorithm: its constants, its schedule and its duality gap."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.judge.tolerances import RESOLUTION, ROUNDING
from cvxsliding.model.model import Model
from cvxsliding.options import Options
from cvxsliding.solvers.candidates import Candidate, Ending, Gauge
from cvxsliding.solvers.meter import Halt, Meter
from cvxsliding.solvers.published.constants import Constants
from cvxsliding.solvers.published.loops import Parts, rf_assgs, rf_sgs
from cvxsliding.solvers.published.oracles import ExactOracle, SampledOracle
from cvxsliding.solvers.published.schedules import AssgsSchedule, SgsSchedule
from cvxsliding.solvers.sliding.dual_loop import DualLoop

# Inner counts grow geometrically, so a run with no horizon or time limit needs this bound.
MOST_INNER_STEPS = 500_000


class GapTest:
    """The lower bound from f's strongly convex minorant at x, and a dual point for h."""

    def __init__(self, model: Model, mu: float, tol: float, phase: str = "") -> None:
        self.model, self.mu, self.tol, self.phase = model, mu, tol, phase
        self.dual = DualLoop(model.h, model.chi, np.ones(model.size), np.zeros(model.h.size))
        self.lower = -np.inf
        self.witness: Candidate | None = None
        """The candidate that gave `lower`."""

    def candidate(self, x: Array, value: float, gradient: Array, dual_steps: int) -> Candidate:
        h, chi, mu = self.model.h, self.model.chi, self.mu
        u, shifted = self.dual.solve(x - gradient / mu, mu, None, dual_steps, lambda count: None)
        y, move = self.dual.y, u - x
        # Every h with a bounded Y here is positively homogeneous, so its J is zero.
        summands = np.array(
            [value, gradient @ move, mu / 2 * move @ move, y @ h.image(u), chi.value(u)]
        )
        lower = summands.sum() - ROUNDING * np.abs(summands).sum()
        objective = float(value + sum(block.value(x) for block in h.blocks) + chi.value(x))
        gap = max(objective - max(lower, self.lower), 0.0) + ROUNDING * abs(objective)
        allowed = max(self.tol * abs(objective), RESOLUTION**2 * mu * (x @ x))
        residual = float(np.linalg.norm(move) / (np.linalg.norm(x) + np.linalg.norm(u) + TINY))
        gauge = Gauge(objective, chi.violation(x), residual, gap / (allowed + TINY), float(gap))
        duals = partial(self.model.duals, y, shifted, np.full(len(x), 1 / mu))
        # An average of feasible points can miss a bound by rounding.
        candidate = Candidate(clip(x, chi.lower, chi.upper), duals, gauge, self.phase)
        if lower > self.lower:
            self.lower, self.witness = lower, candidate
        return candidate


def first_gap(model: Model, test: GapTest, start: Array) -> Candidate:
    """The feasible point nearest to the start, with a bound on its error."""
    x = model.chi.prox_map(np.ones(model.size))(start)
    return test.candidate(x, *model.f.evaluate(x)[0], dual_steps=20)


class PublishedRun:
    def __init__(self, model: Model, meter: Meter, options: Options) -> None:
        self.model, self.meter, self.options = model, meter, options
        self.constants = Constants(model)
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
        self.test = GapTest(model, self.proven_mu, options.tol, options.algorithm)
        is_open_ended = options.epsilon is None and options.time_limit is None
        self.most_inner_steps = MOST_INNER_STEPS if is_open_ended else np.inf

    def _gradient(self, x_low: Array) -> Array:
        """The gap is tested at x_low, where the gradient is needed anyway."""
        value, gradient = self.model.f.evaluate(x_low)[0]
        self.latest = self.test.candidate(x_low, value, gradient, 1 if self.options.epsilon else 5)
        return gradient

    def _on_inner_step(self) -> None:
        self.meter.check_time()
        if self.meter.inner_iters >= self.most_inner_steps:
            raise Halt
        self.meter.inner_iters += 1

    def _iterates(self, first: Candidate) -> Iterator[Array]:
        options, constants, gap = self.options, self.constants, max(first.gauge.gap or 0.0, TINY)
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
        epsilon = options.epsilon or options.tol * (abs(first.gauge.objective) + gap)
        schedule = AssgsSchedule(self.L, self.mu, delta0, epsilon, *constants.smoothing, sigma)
        horizon = schedule.horizon if options.epsilon else None
        return islice(rf_assgs(parts, schedule, first.x), horizon)

    @property
    def rests_on_given_constants(self) -> bool:
        options = self.options
        return not options.batch_size and any((options.L, options.mu, options.delta0))

    def candidates(self, start: Array) -> Generator[Candidate, None, Ending]:
        """With `epsilon`, the judge is asked only at the end of the schedule."""
        options = self.options
        self.latest = first_gap(self.model, self.test, start)
        x_bar, is_complete = self.latest.x, True
        try:
            for following in self._iterates(self.latest):
                if not np.isfinite(following).all():
                    raise Halt
                x_bar, gauge = following, self.latest.gauge
                shortfall = np.inf if options.epsilon else gauge.shortfall
                yield replace(self.latest, gauge=replace(gauge, shortfall=shortfall))
        except Halt:
            is_complete = False
        last = self.test.candidate(x_bar, *self.model.f.evaluate(x_bar)[0], dual_steps=100)
        if not is_complete:
            return Ending(last)
        is_guaranteed = not (options.batch_size or self.rests_on_given_constants)
        return Ending(last, self.test.witness or last, is_guaranteed)
