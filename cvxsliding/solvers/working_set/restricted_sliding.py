"""A working-set method around sliding, for a sparse minimiser of f(x) + chi(x).

Each round spends one gradient on all the columns, and tests x on the whole problem. Its working
set S is the support of x, and the columns that a short prox-gradient step moves farthest from zero.

    x <- argmin f(x) + chi(x) subject to x = 0 outside S

That smaller model takes a route of its own, which begins with sliding.
"""

from collections.abc import Generator
from dataclasses import replace
from functools import partial

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.model.losses import LeastSquares, Linearisation, QuadraticFormLoss
from cvxsliding.model.model import Model
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.explicit import Dense
from cvxsliding.solvers.base import Context, Iteration, Method, Start
from cvxsliding.solvers.first_order.sliding import sliding_metric
from cvxsliding.solvers.proposals import Candidate
from cvxsliding.solvers.residuals import PrimalDualPoint, ResidualEstimator
from cvxsliding.solvers.working_set.proximal_newton import SHORT_STEP
from cvxsliding.solvers.working_set.restricted_model import restricted_model
from cvxsliding.solvers.working_set.support import solve_on_support

_SMALLEST_MATRIX = 200_000
_FIRST_SIZE = 100
# A working set holds at most this fraction of the columns. They are copied, so it bounds memory.
_LARGEST_FRACTION = 0.3
# Columns whose gradient is within this factor of making them nonzero come along. The first set
# looks farther, since along a path it serves the next solves too.
_FIRST_MARGIN, _MARGIN = 1.2, 1.05
_MOST_ROUNDS = 30
# With this many nonzeros for each new one, the support counts as nearly known.
_KEPT_PER_ENTERING = 3
_GRADIENTS_OF_A_FINE_SOLVE = 50
_ROUGH_TOL = 0.1
# A fine solve that comes down to this tolerance looks whether its set lacks a column.
_MIDWAY_TOL = 0.01
# A fine solve aims at this fraction of the tolerance: its estimate is more hopeful than the judge.
_FINE_TOL_FRACTION = 0.2


class WorkingSetSliding(Method[Model]):
    """A sequence of restricted solves, which ends once the solution turns out not to be sparse."""

    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        """Take a model where chi alone makes zeros, and f's cost is dense matrices in memory."""
        chi, losses = model.chi, model.f.losses
        if model.h or chi.order or chi.differences or chi.budget or chi.domain_stages:
            return False
        if any(isinstance(loss, QuadraticFormLoss) for loss in losses):
            return False
        arguments = [loss.block.term.argument for loss in losses if loss.block.term]
        cores = [chain.core for argument in arguments for chain in argument.chains]
        return (
            _LARGEST_FRACTION * model.size >= _FIRST_SIZE
            and all(isinstance(core, Dense) for core in cores)
            and sum(core.stored for core in cores) >= _SMALLEST_MATRIX
            and bool(chi.blocks or chi.has_lower or chi.has_upper)
            and all(
                not block.offset.any()
                and (block.function.width == 1 or block.function.is_sign_symmetric)
                for block in chi.blocks
            )
        )

    def __init__(self, model: Model, start: Start, context: Context) -> None:
        super().__init__(model, start, context)
        self._metric = sliding_metric(model)
        self._estimator = ResidualEstimator(model, model.h, self._metric, self.tol)
        self._step = SHORT_STEP / self._metric
        self._prox = model.chi.prox_map(self._step)
        self._fine_tol = _FINE_TOL_FRACTION * self.tol
        self._last: tuple[Array, Linearisation] | None = None

    def iterate(self) -> Iteration:
        x = self.model.chi.feasible(self.start.x, self._metric)
        size = max(_FIRST_SIZE, self.model.size // 20)
        for count in range(_MOST_ROUNDS):
            whole, is_entering = self._candidate(x)
            rejection = yield whole
            if rejection:
                optimism = min(whole.estimate.kkt_error / rejection.kkt_error, 1.0)
                self._fine_tol *= max(optimism / 4, 1e-4)

            nonzeros, entering = int(np.count_nonzero(x)), int(np.count_nonzero(is_entering))
            size = max(size, 2 * nonzeros)
            columns = self._working_set(x, is_entering, size, _MARGIN if count else _FIRST_MARGIN)
            if not 0 < len(columns) <= _LARGEST_FRACTION * self.model.size:
                break
            # While many columns are missing, a rough solution finds them as well as a fine one.
            is_rough = entering > nonzeros + 10
            is_support_known = nonzeros > 0 and nonzeros >= _KEPT_PER_ENTERING * entering
            solved = yield from self._solve_restricted(whole, columns, is_rough, is_support_known)
            if solved is None:
                break
            x = solved
            if is_rough:
                size *= 2
        return Start(x, self.start.duals)

    def _linearised(self, x: Array) -> Linearisation:
        """Return the value and gradient of f on all the columns, and keep them for the same x."""
        if self._last is None or x is not self._last[0]:
            self._last = x, self.model.f.evaluate(x)[0]
        return self._last[1]

    def _candidate(self, x: Array) -> tuple[Candidate, Array]:
        """Return x as a candidate for the whole model, and which zeros a prox step would move."""
        chi = self.model.chi
        value, gradient = self._linearised(x)
        forward = x - self._step * gradient
        backward = self._prox(forward)
        subgradient = (forward - backward) / self._step
        penalty = chi.value(x)
        gap = abs(penalty - chi.value(backward) - subgradient @ (x - backward))
        empty = np.zeros(0)
        point = PrimalDualPoint(x, empty, empty, value + penalty, gradient + subgradient, 1.0, gap)
        estimate = self._estimator.estimate(point, fresh=True)
        duals = partial(chi.duals, forward, self._step)
        return Candidate(x, duals, estimate, "all columns"), (x == 0) & (backward != 0)

    def _working_set(self, x: Array, is_entering: Array, size: int, margin: float) -> Array:
        """Return the cached columns if they serve, or else about the `size` best-scoring ones."""
        cached = self.context.cache.working_set
        if cached and _covers(cached[0], is_entering | (x != 0)):
            return cached[0]
        is_zero = x == 0
        trial = self._prox(x - self._step * self._linearised(x)[1] * np.where(is_zero, margin, 1.0))
        scores = np.where(is_zero, np.abs(trial) * np.sqrt(self._metric), np.inf)
        is_chosen = scores > 0
        if is_chosen.sum() > size:
            is_chosen &= scores >= np.partition(scores, -size)[-size]
        for stage in self.model.chi.groups:
            if stage.block.function.groups > 1:  # a group enters as a whole
                is_chosen[stage.columns] = stage.block.function.pooled(is_chosen[stage.columns])
        return np.flatnonzero(is_chosen)

    def _solve_restricted(
        self, whole: Candidate, columns: Array, is_rough: bool, is_support_known: bool
    ) -> Generator[Candidate, object, Array | None]:
        """Yield a restricted solve's progress as that of the whole, and return its solution.

        A fine solve ends early if a column is seen to be missing midway. A failure returns None.
        """
        part = restricted_model(self.model, columns, self.context.cache)
        start = whole.x[columns]
        _expect_gradients(part.f, _GRADIENTS_OF_A_FINE_SOLVE if is_support_known else 0)
        if is_support_known:
            start = solve_on_support(part, self.meter, start, _GRADIENTS_OF_A_FINE_SOLVE)
        tol = max(_ROUGH_TOL, self.tol) if is_rough else self._fine_tol
        midway = 0.0 if is_rough else _MIDWAY_TOL / tol
        least = np.nan
        for proposal in self.context.solve_part(part, Start(start), replace(self.context, tol=tol)):
            if not isinstance(proposal, Candidate):
                return None
            x = np.zeros(self.model.size)
            x[columns] = proposal.x
            # Its gap bounds only the restricted optimum.
            estimate = replace(proposal.estimate, kkt_error=np.inf, gap=None)
            yield Candidate(x, whole.duals, estimate, proposal.phase)
            kkt_error = proposal.estimate.kkt_error
            if kkt_error <= 1:
                return x
            if kkt_error <= midway < least:
                if self._lacks_a_column(columns, x):
                    return x
                _expect_gradients(part.f, _GRADIENTS_OF_A_FINE_SOLVE)
            least = np.fmin(least, kkt_error)
        return None

    def _lacks_a_column(self, columns: Array, x: Array) -> bool:
        """Return whether a short prox step from x makes a nonzero outside these columns."""
        moved = self._prox(x - self._step * self._linearised(x)[1])
        return bool(np.count_nonzero(moved[columns]) < np.count_nonzero(moved))


def _covers(columns: Array, is_needed: Array) -> bool:
    """Return whether an earlier working set holds all that is needed, and not too much else."""
    needed = np.count_nonzero(is_needed)
    holds_all = np.count_nonzero(is_needed[columns]) == needed
    return bool(holds_all and len(columns) <= 2 * needed + _FIRST_SIZE)


def _expect_gradients(f: Smooth, gradients: int) -> None:
    """Tell f how many gradients lie ahead. A Gram matrix pays only if the working set lasts."""
    for loss in f.losses:
        if isinstance(loss, LeastSquares):
            loss.expect(gradients)
