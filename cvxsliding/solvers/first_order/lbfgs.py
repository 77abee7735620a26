"""Limited-memory BFGS (L-BFGS) for  min f(x),  where the whole model is smooth.

    x_new = x - t H grad f(x)

H is the inverse Hessian that the last ten steps s and changes of the gradient y imply, starting
from gamma M^-1, with M from `gram_metric.py` and gamma = s'y / y'M^-1 y. The step length t is found
by Armijo backtracking with quadratic interpolation.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from cvxsliding.arrays import Array, fill_zeros
from cvxsliding.judge.tolerances import ROUNDING
from cvxsliding.model.model import Model
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.base import CALL_WORK
from cvxsliding.solvers.base import Context, DescentMethod, Start
from cvxsliding.solvers.first_order.data_terms import curvature_bound
from cvxsliding.solvers.first_order.gram_metric import GramMetric
from cvxsliding.solvers.first_order.step_rule import SmoothPoint
from cvxsliding.solvers.proposals import Candidate
from cvxsliding.solvers.residuals import PrimalDualPoint, ResidualEstimator

# Below both of these, true Newton steps cost little more, and give more digits.
_FEWEST_ENTRIES, _FEWEST_COLUMNS = 100_000, 500
_REMEMBERED_STEPS = 10
# A step is taken if it gains this fraction of what the slope at its start promises.
_ARMIJO_FRACTION = 1e-4
_MOST_TRIALS = 30
# Where a step meets no curvature, the next is this much longer.
_GROWTH = 4.0


class LBFGS(DescentMethod):
    """It takes large models with no nonsmooth term and no bound."""

    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        chi, losses = model.chi, model.f.losses
        if model.nonsmooth or chi.has_lower or chi.has_upper or not losses:
            return False
        entries = sum(loss.block.operator.stored for loss in losses)
        return bool(entries >= _FEWEST_ENTRIES or model.size >= _FEWEST_COLUMNS)

    def __init__(self, model: Model, start: Start, context: Context) -> None:
        super().__init__(model, start, context)
        self._diagonal = _diagonal(model.f, start.x)
        self._metric = GramMetric(model.f, self._diagonal)
        self._estimator = ResidualEstimator(model, model.h, self._diagonal, self.tol)
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_REMEMBERED_STEPS)
        """The latest triples (s, y, s'y)."""
        self._gamma = 1.0
        self._gradient_work_before = model.f.tally.work

    @property
    def work(self) -> float:
        return self._work + self.model.f.tally.work - self._gradient_work_before

    def candidates(self) -> Iterator[Candidate]:
        x = self.start.x
        current = SmoothPoint(x, *self.model.f.evaluate(x)[0])
        empty = np.zeros(0)
        least_curvature = 1.0
        while np.isfinite(current.value):
            x, gradient = current.x, current.gradient
            point = PrimalDualPoint(x, empty, empty, current.value, gradient, least_curvature)
            estimate = self._estimator.estimate(point)
            yield Candidate(x, lambda: ({}, np.zeros(self.model.size)), estimate, "quasi-newton")

            self._work += 150 * CALL_WORK + (25 + 4 * len(self._pairs)) * len(x)
            self._work += self._metric.improve(self.work)
            new = self._line_search(current, -self._inverse_hessian_times(gradient))
            if new is None:
                break
            current = new
            step, change = new.x - x, new.gradient - gradient
            product = float(step @ change)
            if product > 0:
                self._pairs.append((step, change, product))
                least_curvature = min(least_curvature, product / (step @ (self._diagonal * step)))
            else:
                self._pairs.clear()
                self._gamma *= _GROWTH

    def _inverse_hessian_times(self, gradient: Array) -> Array:
        """Return H times the gradient, by the two-loop recursion."""
        vector = gradient.copy()
        alphas = []
        for step, change, product in reversed(self._pairs):
            alphas.append(step @ vector / product)
            vector -= alphas[-1] * change
        if self._pairs:
            _, change, product = self._pairs[-1]
            self._gamma = product / (change @ self._metric.solve(change))
        vector = self._gamma * self._metric.solve(vector)
        for step, change, product in self._pairs:
            vector += (alphas.pop() - change @ vector / product) * step
        return vector

    def _line_search(self, current: SmoothPoint, move: Array) -> SmoothPoint | None:
        """Return the first point that passes Armijo's test, or None if no step gains anything."""
        for _ in range(_MOST_TRIALS):
            self.meter.check_time()
            x = current.x + move
            slope = float(current.gradient @ move)
            if not slope < 0 or np.array_equal(x, current.x):
                return None
            new = SmoothPoint(x, *self.model.f.evaluate(x)[0])
            rise = new.value - current.value
            end_slope = float(new.gradient @ move)
            is_rounding = abs(rise) <= ROUNDING * abs(current.value) * np.sqrt(len(x))
            if is_rounding or end_slope <= 0 < rise < np.inf:
                rise = (slope + end_slope) / 2  # slopes keep the digits that values lose
            if rise <= _ARMIJO_FRACTION * slope:
                return new
            vertex = slope / (2 * (slope - rise))  # of the parabola through what is known
            move = move * (min(vertex, 0.5) if vertex > 0.01 else 0.1)
        return None


def _diagonal(f: Smooth, x: Array) -> Array:
    """Return the diagonal of a bound on f's Hessian. A loss with none gives its curvature at x."""
    diagonal = f.diagonal
    for block in (loss.block for loss in f.losses if not loss.is_quadratic):
        if not np.isfinite(block.function.smoothness()).all():
            curvature = curvature_bound(block, block.image_or_offset(x))
            diagonal = diagonal + block.operator.squares.adjoint(curvature)
    return fill_zeros(diagonal)
