"""Sparse solutions under any smooth loss: Newton's metric outside, coordinate sweeps inside.

Each outer iteration spends one gradient on all the columns, picks those that are in use or want
to be, and minimises chi plus the quadratic model of f on them alone.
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
from cvxsliding.solvers.working_set.blocks import CoordinateBlocks, Penalty
from cvxsliding.solvers.working_set.coordinate_descent import CoordinateDescent
from cvxsliding.solvers.working_set.fista import FISTA
from cvxsliding.solvers.working_set.quadratic import RestrictedQuadratic

# Smaller data is factorised sooner than it is swept.
_FEWEST_ENTRIES = 20_000
# This many columns may enter at once, or twice as many as are in use.
_FIRST_SIZE = 250
# Columns whose gradient is within this factor of making them move come along.
_FORESIGHT = 1.1
# A prox step this short finds the subgradient of chi that best cancels the gradient.
_SHORT_STEP = 0.01
# What the sweeps leave of the residual while many columns are entering, and after that where the
# quadratic model is only near f or is f.
_ROUGH, _FINER, _FINEST = 0.1, 0.01, 1e-7
# Of those in use. So few seldom bring others after them that foresight has not seen.
_FEW_ENTERING = 0.1
# The last sweeps aim this far below the tolerance, where the judge has a short proof.
_SPARE = 0.02
# The judge is asked at most this much later for the sake of that proof.
_WORTH_A_PROOF = 100.0
# A step is taken if it gains this share of what the linearised losses promise.
_SUFFICIENT_GAIN = 0.1
_MOST_HALVINGS = 30
# The method gives way after this many iterations that fail to halve its residual.
_PATIENCE = 8
# About this share of the work of prox steps: none on columns near orthogonal, most on others.
_SAVED_BY_SWEEPS = 0.5


class ProximalNewton(DescentMethod):
    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        """Whether chi holds columns still, one by one or in small round groups, under data."""
        chi, operators = model.chi, [block.operator for block in DataTerms.blocks_of(model)]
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
        self.x = x = start.x
        self.fits, self.cells = DataTerms(model, x), CoordinateBlocks(model.chi)
        self.pool = context.cache.column_pool(self.fits.blocks)
        self.metric = model.chi.compatible(fill_zeros(self.fits.diagonal() + model.f.ridge))
        self._step = _SHORT_STEP / self.metric
        self._prox = model.chi.prox_map(self._step)
        self._estimator = ResidualEstimator(model, Blocks([], model.size), self.metric, self.tol)
        self._work, self.residual = 0.0, np.zeros(len(x))
        """The Lagrangian's gradient at the last candidate."""

    @property
    def work(self) -> float:
        return self._work

    def candidates(self) -> Iterator[Candidate]:
        f, least, waited = self.model.f, np.inf, 0
        while waited < _PATIENCE and np.isfinite(self.fits.value):
            self.meter.check_time()
            pull = f.cost + f.ridge * (self.x - f.centre)
            gradient = pull + self.fits.gradient()
            self._work += self.fits.work + 300 * CALL_WORK + 30 * len(pull)
            shifted = self.x - self._step * gradient
            near = self._prox(shifted)
            yield (candidate := self._candidate(pull, shifted, near))

            wishes = (near - self.x) ** 2 * self.metric
            in_use = self.cells.in_use(self.x)
            index, penalty = self._working_set(gradient, wishes, in_use)
            if not (len(index) and self.pool.make_room(index)):
                return
            share = self._share(wishes, in_use, candidate.estimate.kkt_error)
            goal = (share / _SHORT_STEP) ** 2 * wishes[index].sum()
            if not self._advance(index, penalty, pull[index], gradient[index], goal):
                return
            is_better = wishes.sum() < least / 4
            least, waited = (wishes.sum(), 0) if is_better else (least, waited + 1)

    def _candidate(self, pull: Array, shifted: Array, near: Array) -> Candidate:
        x, model, f = self.x, self.model, self.model.f
        value = f.constant + (f.cost @ (x + f.centre) + pull @ (x - f.centre)) / 2
        value += self.fits.value + model.chi.value(x)
        nothing, self.residual = np.zeros(0), (x - near) / self._step
        estimate = self._estimator.estimate(
            PrimalDualPoint(x, nothing, nothing, value, self.residual, 1)
        )
        if estimate.kkt_error <= 1 and model.chi.blocks and not f.ridge.all():
            # The judge's proof compares the largest residual with the slope of the penalty.
            slope = np.abs((shifted - near) / self._step).max()
            unproven = np.abs(self.residual).max() / (self._estimator.tolerances.gap * slope + TINY)
            kkt_error = np.clip(unproven, estimate.kkt_error, _WORTH_A_PROOF * estimate.kkt_error)
            estimate = replace(estimate, kkt_error=float(kkt_error))
        duals = partial(model.duals, self.fits.duals_of_h, shifted, self._step)
        return Candidate(x, duals, estimate, "sweeps")

    def _working_set(self, gradient: Array, wishes: Array, in_use: Array) -> tuple[Array, Penalty]:
        moves = self._prox(self.x - _FORESIGHT * self._step * gradient) - self.x
        scores = self.cells.pooled(wishes + moves * moves * self.metric) * ~in_use
        hopeful, room = scores[scores > 0], max(_FIRST_SIZE, 2 * int(np.count_nonzero(in_use)))
        least = np.partition(hopeful, -room)[-room] if len(hopeful) > room else TINY
        return self.cells.restricted(in_use | (scores >= least))

    def _share(self, wishes: Array, in_use: Array, kkt_error: float) -> float:
        """Solving the model finely pays only as far as the model is right."""
        entering = np.count_nonzero(wishes[~in_use])
        share = _FINEST if self.fits.is_quadratic else _FINER
        share = _ROUGH if entering > _FEW_ENTERING * np.count_nonzero(in_use) else share
        return max(share, _SPARE / kkt_error) if kkt_error > 1 else _FINER

    def _minimised(
        self, quadratic: RestrictedQuadratic, penalty: Penalty, metric: Array, goal: float
    ) -> Array:
        """Dense columns do without the compiled sweeps until loading them is repaid."""
        has_sweeps = repays_loading(0.0) or not self.pool.is_dense
        loop = (CoordinateDescent if has_sweeps else FISTA)(quadratic, penalty, metric)
        target = loop.solve(goal, self.meter.count_inner_steps)
        self._work += loop.work
        if not has_sweeps:
            repays_loading(_SAVED_BY_SWEEPS * loop.work)
        return target

    def _advance(
        self, index: Array, penalty: Penalty, pull: Array, gradient: Array, goal: float
    ) -> bool:
        """One damped Newton step on the working set. Whether it moved."""
        origin, ridge, fits = self.x[index], self.model.f.ridge[index], self.fits
        columns, weights = self.pool.columns(index), fits.curvature()
        if not np.isfinite(weights.sum()):  # as under the norm of a residual that is zero
            return False
        quadratic = RestrictedQuadratic(columns, weights, ridge, origin, gradient)
        target = self._minimised(quadratic, penalty, self.metric[index], goal)
        move = target - origin
        image, promised = quadratic.image(move), gradient @ move + penalty.change(origin, target)
        rounding = ROUNDING * (abs(fits.value) + np.abs(fits.y) @ np.abs(fits.z))
        for halvings in range(_MOST_HALVINGS):
            share = 0.5**halvings
            point = origin + share * move if halvings else target
            rise = penalty.change(origin, point) + share * move @ (pull + share * ridge * move / 2)
            allowed = _SUFFICIENT_GAIN * share * promised + rounding - rise
            if fits.try_move(share * image, allowed):
                self.x = self.x.copy()
                self.x[index] = point
                return bool(move.any())
        return False
