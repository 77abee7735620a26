"""The proximal Newton method on working sets, for a sparse minimiser of f(x) + chi(x).

Each iteration spends one gradient on all the columns. Its working set S is the support of x, and
the columns that violate the optimality conditions most. With the damped Hessian H of f,

    d = argmin gradient'd + d'Hd / 2 + chi(x + d) subject to d = 0 outside S,    x <- x + t d,

where d comes from coordinate descent or FISTA, and t from Armijo's backtracking.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cvxsliding.arrays import TINY, Array, fill_zeros
from cvxsliding.jit import repays_loading
from cvxsliding.judge.tolerances import ROUNDING
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.model import Model
from cvxsliding.operators.base import CALL_WORK
from cvxsliding.solvers.base import Context, DescentMethod, Start
from cvxsliding.solvers.first_order.data_terms import DataTerms
from cvxsliding.solvers.proposals import Candidate
from cvxsliding.solvers.residuals import PrimalDualPoint, ResidualEstimator
from cvxsliding.solvers.working_set.blocks import BlockPenalty, CoordinateBlocks
from cvxsliding.solvers.working_set.coordinate_descent import CoordinateDescent
from cvxsliding.solvers.working_set.fista import FISTA
from cvxsliding.solvers.working_set.quadratic import RestrictedQuadratic

# Smaller data is factorised sooner than it is swept.
_FEWEST_ENTRIES = 20_000
# This many columns may enter at once, or twice as many as are in the support.
_FIRST_SIZE = 250
# Columns whose gradient is within this factor of making them move come along.
_MARGIN = 1.1
# A prox step this short finds the subgradient of chi that best cancels the gradient.
SHORT_STEP = 0.01
# The forcing term is the fraction of the residual that a subproblem may leave. It is the first
# while many columns enter, then the second, or the third if f is quadratic.
_ROUGH_FORCING, _FINE_FORCING, _QUADRATIC_FORCING = 0.1, 0.01, 1e-7
# If at most this fraction of the support enters, it seldom brings others from beyond the margin.
_FEW_ENTERING = 0.1
# The last subproblem aims at this fraction of the tolerance, where the judge has a short proof.
_FINAL_TOL_FRACTION = 0.02
# The judge is asked at most this much later for the sake of that proof.
_WORTH_A_PROOF = 100.0
# A step is taken if it gains this fraction of what the linearised losses predict.
_ARMIJO_FRACTION = 0.1
_MOST_HALVINGS = 30
# The method hands over after this many iterations that fail to halve its residual.
_PATIENCE = 8
# Sweeps save about this fraction of FISTA's work: none on near-orthogonal columns, most on others.
_SAVED_BY_SWEEPS = 0.5


class ProximalNewton(DescentMethod):
    """The outer loop, which chooses the working sets and the step lengths."""

    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        """Take smooth terms on large data, under kinks, bounds or 2-norms of small groups."""
        chi = model.chi
        operators = [block.operator for block in DataTerms.blocks_of(model)]
        return (
            model.size > _FIRST_SIZE
            and sum(operator.stored for operator in operators) >= _FEWEST_ENTRIES
            and all(operator.has_columns for operator in operators)
            and DataTerms.applies(model)
            and bool(chi.blocks or chi.has_lower or chi.has_upper)
            and CoordinateBlocks.applies(chi)
        )

    def __init__(self, model: Model, start: Start, context: Context) -> None:
        super().__init__(model, start, context)
        self.x = start.x
        self.data = DataTerms(model, start.x)
        self.blocks = CoordinateBlocks(model.chi)
        self._pool = context.cache.column_pool(self.data.blocks)
        self.metric = model.chi.compatible(fill_zeros(self.data.diagonal() + model.f.ridge))
        self._step = SHORT_STEP / self.metric
        self._prox = model.chi.prox_map(self._step)
        self._estimator = ResidualEstimator(model, Blocks([], model.size), self.metric, self.tol)
        self.dual_residual = np.zeros(model.size)
        """The Lagrangian's gradient at the last candidate."""

    def candidates(self) -> Iterator[Candidate]:
        f = self.model.f
        least = np.inf
        stalled = 0
        while stalled < _PATIENCE and np.isfinite(self.data.value):
            self.meter.check_time()
            # q is the linear and ridge part of f.
            q_gradient = f.cost + f.ridge * (self.x - f.centre)
            gradient = q_gradient + self.data.gradient()
            self._work += self.data.work + 300 * CALL_WORK + 30 * len(gradient)
            forward = self.x - self._step * gradient
            backward = self._prox(forward)
            candidate = self._candidate(q_gradient, forward, backward)
            yield candidate

            scores = (backward - self.x) ** 2 * self.metric
            support = self.blocks.support(self.x)
            index, penalty = self.blocks.restricted(self._working_set(gradient, scores, support))
            if not (len(index) and self._pool.make_room(index)):
                return
            forcing = self._forcing_term(scores, support, candidate.estimate.kkt_error)
            goal = (forcing / SHORT_STEP) ** 2 * scores[index].sum()
            if not self._newton_step(index, penalty, q_gradient[index], gradient[index], goal):
                return
            stalled += 1
            if scores.sum() < least / 4:
                least = scores.sum()
                stalled = 0

    def _candidate(self, q_gradient: Array, forward: Array, backward: Array) -> Candidate:
        """Return x as a candidate, given the two halves of a short forward-backward step."""
        x, model, f = self.x, self.model, self.model.f
        value = f.constant + (f.cost @ (x + f.centre) + q_gradient @ (x - f.centre)) / 2
        value += self.data.value + model.chi.value(x)
        self.dual_residual = (x - backward) / self._step
        point = PrimalDualPoint(x, np.zeros(0), np.zeros(0), value, self.dual_residual, 1)
        estimate = self._estimator.estimate(point)
        if estimate.kkt_error <= 1 and model.chi.blocks and not f.ridge.all():
            # The judge's proof compares the largest residual with the slope of the penalty.
            slope = np.abs((forward - backward) / self._step).max()
            allowed = self._estimator.tolerances.gap * slope + TINY
            unproven = np.abs(self.dual_residual).max() / allowed
            kkt_error = np.clip(unproven, estimate.kkt_error, _WORTH_A_PROOF * estimate.kkt_error)
            estimate = replace(estimate, kkt_error=float(kkt_error))
        duals = partial(model.duals, self.data.duals_of_h, forward, self._step)
        return Candidate(x, duals, estimate, "sweeps")

    def _working_set(self, gradient: Array, scores: Array, support: Array) -> Array:
        """Return which columns are in the support, or in the best-scoring blocks outside it."""
        moves = self._prox(self.x - _MARGIN * self._step * gradient) - self.x
        scores = self.blocks.block_means(scores + moves * moves * self.metric) * ~support
        positive = scores[scores > 0]
        room = max(_FIRST_SIZE, 2 * int(np.count_nonzero(support)))
        threshold = np.partition(positive, -room)[-room] if len(positive) > room else TINY
        return support | (scores >= threshold)

    def _forcing_term(self, scores: Array, support: Array, kkt_error: float) -> float:
        """Return the subproblem's relative tolerance, which is tight only if its model is good."""
        if not kkt_error > 1:
            return _FINE_FORCING
        forcing = _QUADRATIC_FORCING if self.data.is_quadratic else _FINE_FORCING
        if np.count_nonzero(scores[~support]) > _FEW_ENTERING * np.count_nonzero(support):
            forcing = _ROUGH_FORCING
        return max(forcing, _FINAL_TOL_FRACTION / kkt_error)

    def _solve_subproblem(
        self, quadratic: RestrictedQuadratic, penalty: BlockPenalty, metric: Array, goal: float
    ) -> Array:
        """Return its minimiser. Dense columns take FISTA until loading the sweeps is repaid."""
        has_sweeps = repays_loading(0.0) or not self._pool.is_dense
        solver = (CoordinateDescent if has_sweeps else FISTA)(quadratic, penalty, metric)
        target = solver.solve(goal, self.meter.count_inner_steps)
        self._work += solver.work
        if not has_sweeps:
            repays_loading(_SAVED_BY_SWEEPS * solver.work)
        return target

    def _newton_step(
        self, index: Array, penalty: BlockPenalty, q_gradient: Array, gradient: Array, goal: float
    ) -> bool:
        """Take one damped Newton step on the working set, and return whether x has moved."""
        origin = self.x[index]
        ridge = self.model.f.ridge[index]
        columns = self._pool.columns(index)
        weights = self.data.curvature()
        if not np.isfinite(weights.sum()):  # as under the norm of a residual that is zero
            return False
        no_schur = np.zeros((len(index), 0))
        quadratic = RestrictedQuadratic(columns, weights, ridge, origin, gradient, no_schur)
        target = self._solve_subproblem(quadratic, penalty, self.metric[index], goal)
        move = target - origin
        image = quadratic.image(move)
        predicted = gradient @ move + penalty.change(origin, target)
        rounding = ROUNDING * (abs(self.data.value) + np.abs(self.data.y) @ np.abs(self.data.z))
        for halvings in range(_MOST_HALVINGS):
            t = 0.5**halvings
            point = origin + t * move if halvings else target
            change = penalty.change(origin, point) + t * move @ (q_gradient + t * ridge * move / 2)
            if self.data.try_move(t * image, _ARMIJO_FRACTION * t * predicted + rounding - change):
                self.x = self.x.copy()
                self.x[index] = point
                return bool(move.any())
        return False
