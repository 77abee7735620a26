"""The published algorithms as a method: their constants, their horizon and their candidates.

The iterations are in `loops.py`, and their parameters in `schedules.py`. With the option `epsilon`
a run lasts for the theorem's horizon. Without it, the duality gap of `gap.py` ends the run.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.model.model import Model
from cvxsliding.solvers.base import Context, Iteration, Method, Start
from cvxsliding.solvers.meter import Halt, Meter
from cvxsliding.solvers.proposals import Candidate, Ending
from cvxsliding.solvers.published.constants import Constants
from cvxsliding.solvers.published.gap import GapTest
from cvxsliding.solvers.published.loops import Oracles, rf_assgs, rf_sgs
from cvxsliding.solvers.published.oracles import ExactOracle, SampledOracle
from cvxsliding.solvers.published.schedules import AssgsSchedule, SgsSchedule

# Inner counts grow geometrically, so a run with no horizon or time limit needs this bound.
MOST_INNER_STEPS = 500_000
# The tolerance of the solve that checks a schedule run with the user's own constants.
_WITNESS_TOL = 1e-9


class PublishedRun(Method[Model]):
    """One run of "rf_sgs" or "rf_assgs"."""

    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        return context.options.algorithm != "auto"

    def __init__(self, model: Model, start: Start, context: Context) -> None:
        super().__init__(model, start, context)
        self.options = options = context.options
        self.constants = Constants(model)
        for loss in model.f.losses:
            loss.forgo_gram()  # so that a gradient costs what it does in the paper
        self.constants.require_bounded_duals()
        proven = self.constants.proven_convexity(enough=options.mu)
        if options.mu is None:
            self.constants.require_strong_convexity()
        self.proven_mu = proven.of_f
        """The modulus of f on which the judge may rely. It never rests on the user's word."""
        self.convexity = proven.with_total(options.mu, model.chi) if options.mu else proven
        self.is_mu_proven = (options.mu or 0.0) <= proven.mu
        self.L = options.L or self.constants.smoothness - min(self.convexity.of_f, proven.of_f)
        self.oracle = ExactOracle(model.h)
        if options.batch_size:
            self.oracle = SampledOracle(model.h, options.batch_size, options.seed)
        best_known = proven if self.is_mu_proven else self.convexity
        self.test = GapTest(model, best_known, options.tol, options.algorithm, self.is_mu_proven)
        is_open_ended = options.epsilon is None and options.time_limit is None
        self.most_inner_steps = MOST_INNER_STEPS if is_open_ended else np.inf
        self._latest: Candidate | None = None
        """The candidate at the x_low of the current outer iteration."""

    def _gradient(self, x_low: Array) -> Array:
        """Return f's gradient at x_low, and test the gap there while it is at hand."""
        value, gradient = self.model.f.evaluate(x_low)[0]
        dual_steps = 1 if self.options.epsilon else 5
        self._latest = self.test.candidate(x_low, value, gradient, dual_steps)
        return gradient

    def _on_inner_step(self) -> None:
        self.meter.check_time()
        if self.meter.inner_iters >= self.most_inner_steps:
            raise Halt
        self.meter.inner_iters += 1

    def _iterates(self, first: Candidate, gap: float) -> Iterator[Array]:
        """Return the algorithm's x_bar, one by one, given a bound on the first point's error."""
        options, constants = self.options, self.constants
        mu = self.convexity.mu
        chi = self.model.chi
        parts = Oracles(self._gradient, self.oracle, chi, self.convexity, self._on_inner_step)
        sigma = self.oracle.sigma() if options.sigma is None else options.sigma
        if options.algorithm == "rf_sgs":
            sgs = SgsSchedule(self.L, mu)
            horizon = None
            if options.epsilon is not None:
                horizon = sgs.horizon(options.epsilon, options.delta0 or gap, constants.M, sigma)
            return islice(rf_sgs(parts, sgs, first.x), horizon)
        delta0 = options.delta0 or AssgsSchedule.initial_bound(gap, self.L, mu)
        epsilon = options.epsilon or options.tol * (abs(first.estimate.objective) + gap)
        schedule = AssgsSchedule(self.L, mu, delta0, epsilon, *constants.smoothing, sigma)
        horizon = schedule.horizon if options.epsilon else None
        return islice(rf_assgs(parts, schedule, first.x), horizon)

    @property
    def rests_on_given_constants(self) -> bool:
        """Whether an exact schedule relies on a constant that only the user vouches for."""
        options = self.options
        is_unproven = bool(options.L or options.delta0) or not self.is_mu_proven
        return is_unproven and not options.batch_size

    def _candidate_at(self, x_bar: Array, dual_steps: int) -> Candidate:
        return self.test.candidate(x_bar, *self.model.f.evaluate(x_bar)[0], dual_steps)

    def _proposal(self, x_bar: Array) -> Candidate:
        """Return the candidate for an outer iteration, which is mostly that of its x_low.

        Only x_bar, the paper's output, is put to the judge, and with `epsilon` only at the end.
        A test of x_bar costs another gradient, so it waits until x_low has passed.
        """
        assert self._latest is not None
        if self.options.epsilon:
            return replace(self._latest, estimate=replace(self._latest.estimate, kkt_error=np.inf))
        if self._latest.estimate.kkt_error <= 1:
            return self._candidate_at(x_bar, dual_steps=5)
        return self._latest

    def iterate(self) -> Iteration:
        """Yield a candidate for each outer iteration, and then the last x_bar as an `Ending`."""
        options = self.options
        first = self.test.first_candidate(self.start.x)
        x_bar = first.x
        is_complete = True
        try:
            iterates = self._iterates(first, max(self.test.gap, TINY))
            if not options.epsilon and first.estimate.kkt_error <= 1:
                yield first
            for following in iterates:
                if not np.isfinite(following).all():
                    raise Halt
                x_bar = following
                yield self._proposal(x_bar)
        except Halt:
            is_complete = False
        last = self._candidate_at(x_bar, dual_steps=100)
        if not is_complete:
            yield Ending(last)
        elif self.rests_on_given_constants:
            # The theorem holds only if those constants do, so the optimum is found independently.
            yield Ending(last, self._solution(last) or self.test.witness or last)
        else:
            yield Ending(last, self.test.witness or last, is_guaranteed=not options.batch_size)
        return self.start.after(last)

    def _solution(self, near: Candidate) -> Candidate | None:
        """Solve by the default algorithm, outside the counts of this run."""
        meter = Meter(self.meter.tally, self.meter.started, self.options.time_limit)
        context = replace(self.context, tol=_WITNESS_TOL, meter=meter)
        for proposal in context.solve_part(self.model, Start(near.x), context, is_exact=True):
            if isinstance(proposal, Candidate) and proposal.estimate.kkt_error <= 1:
                return proposal
        return None
