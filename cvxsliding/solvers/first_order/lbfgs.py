"""A model that is all smooth: limited-memory BFGS steps, in a metric taken from the data."""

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
from cvxsliding.solvers.proposals import Candidate
from cvxsliding.solvers.residuals import PrimalDualPoint, ResidualEstimator

# Below both of these, true Newton steps cost little more, and give more digits.
_FEWEST_ENTRIES, _FEWEST_COLUMNS = 100_000, 500
_REMEMBERED_STEPS = 10
# A step is taken if it gains this share of what the slope at its start promises.
_SUFFICIENT_GAIN = 1e-4
_MOST_TRIALS = 30
# Where a step meets no curvature, the next is this much longer.
_GROWTH = 4.0


class LBFGS(DescentMethod):
    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        chi, losses = model.chi, model.f.losses
        if model.nonsmooth or chi.has_lower or chi.has_upper or not losses:
            return False
        entries = sum(loss.block.operator.stored for loss in losses)
        return bool(entries >= _FEWEST_ENTRIES or model.size >= _FEWEST_COLUMNS)

    def __init__(self, model: Model, start: Start, context: Context) -> None:
        super().__init__(model, start, context)
        self.x = x = start.x
        self._diagonal = _diagonal(model.f, x)
        self._metric = GramMetric(model.f, self._diagonal)
        self._estimator = ResidualEstimator(model, model.h, self._diagonal, self.tol)
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_REMEMBERED_STEPS)
        """Steps, the changes of the gradient along them, and the products of the two."""
        self._length = 1.0
        self._other_work, self._gradient_work_before = 0.0, model.f.tally.work

    @property
    def work(self) -> float:
        return self._other_work + self.model.f.tally.work - self._gradient_work_before

    def candidates(self) -> Iterator[Candidate]:
        ((value, gradient),) = self.model.f.evaluate(self.x)
        nothing, flattest = np.zeros(0), 1.0
        while np.isfinite(value):
            x = self.x
            estimate = self._estimator.estimate(
                PrimalDualPoint(x, nothing, nothing, value, gradient, flattest)
            )
            yield Candidate(x, lambda: ({}, np.zeros(len(self.x))), estimate, "quasi-newton")

            self._other_work += 150 * CALL_WORK + (25 + 4 * len(self._pairs)) * len(x)
            self._other_work += self._metric.improve(self.work)
            found = self._search(value, gradient, -self._inverse_hessian_times(gradient))
            if found is None:
                break
            step, change = self.x - x, found[1] - gradient
            value, gradient = found
            if (product := float(step @ change)) > 0:
                self._pairs.append((step, change, product))
                flattest = min(flattest, product / (step @ (self._diagonal * step)))
            else:
                self._pairs.clear()
                self._length *= _GROWTH

    def _inverse_hessian_times(self, gradient: Array) -> Array:
        """By the two-loop recursion."""
        vector, shares = gradient.copy(), []
        for step, change, product in reversed(self._pairs):
            shares.append(step @ vector / product)
            vector -= shares[-1] * change
        if self._pairs:
            _, change, product = self._pairs[-1]
            self._length = product / (change @ self._metric.solve(change))
        vector = self._length * self._metric.solve(vector)
        for step, change, product in self._pairs:
            vector += (shares.pop() - change @ vector / product) * step
        return vector

    def _search(self, value: float, gradient: Array, move: Array) -> tuple[float, Array] | None:
        """Moves x, and returns f's value and gradient there. None if no step gains anything."""
        for _ in range(_MOST_TRIALS):
            self.meter.check_time()
            point, slope = self.x + move, float(gradient @ move)
            if not slope < 0 or np.array_equal(point, self.x):
                return None
            ((new_value, new_gradient),) = self.model.f.evaluate(point)
            rise, end_slope = new_value - value, float(new_gradient @ move)
            if (
                abs(rise) <= ROUNDING * abs(value) * np.sqrt(len(point))
                or end_slope <= 0 < rise < np.inf
            ):
                rise = (slope + end_slope) / 2  # slopes keep the digits that values lose
            if rise <= _SUFFICIENT_GAIN * slope:
                self.x = point
                return new_value, new_gradient
            vertex = slope / (2 * (slope - rise))  # of the parabola through what is known
            move = move * (min(vertex, 0.5) if vertex > 0.01 else 0.1)
        return None


def _diagonal(f: Smooth, x: Array) -> Array:
    """Of a bound on f's Hessian. A loss that has no bound counts with its curvature at x."""
    diagonal = f.diagonal
    for block in (loss.block for loss in f.losses if not loss.is_quadratic):
        if not np.isfinite(block.function.smoothness()).all():
            bends = curvature_bound(block, block.image_or_offset(x))
            diagonal = diagonal + block.operator.squares.adjoint(bends)
    return fill_zeros(diagonal)
