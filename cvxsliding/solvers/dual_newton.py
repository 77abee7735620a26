"""Projected Newton steps on the dual, for a separable, strictly convex objective under few rows.

It solves  min f(x) + chi(x) + h(Kx + c),  where h is piecewise linear, so that its duals lie in a
box. Entropy weights, entropic transport and network utility have this form. Given the duals y, each
variable follows by itself, so the only system is one in the rows:

    x(y) = argmin_x  f(x) + chi(x) + <y, Kx + c> + |x - centre|_W^2 / 2
    (K H^-1 K' + damping) dy = K x(y) + c,    on the duals that are not held at a bound,

where H is the diagonal Hessian of that minimisation. This is Bertsekas's projected Newton method.
The proximal term, centred at the last x, keeps x(y) finite for any y.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import EPSILON, Array, Matrix, add_up, clip, dense, fill_zeros, join
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.model.model import Model
from cvxsliding.operators.base import PANEL_ENTRIES, SPARSE_DENSITY
from cvxsliding.solvers.base import Context, Iteration, Method, Start
from cvxsliding.solvers.first_order.inner.base import dual_box
from cvxsliding.solvers.proposals import Candidate
from cvxsliding.solvers.residuals import PrimalDualPoint, ResidualEstimator

_MOST_ROWS, _MOST_ENTRIES = 2000, 2e7
# Newton's method that has not arrived by then is crawling along a face, or has no solution to find.
_MOST_STEPS = 60
_MOST_TRIALS = 30
# W is this multiple of the model's metric at first, and at least.
_FIRST_PROXIMAL_WEIGHT, _LEAST_PROXIMAL_WEIGHT = 1e-4, 1e-8
# After a full step, W and the damping are multiplied by this.
_DECAY = 0.03
# These fractions of the system's diagonal are added to it, for rows that depend on each other.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-6, 1e-12


@dataclass(frozen=True)
class _DualPoint:
    """Duals, the x that minimises the Lagrangian for them, and that minimum with its gradient."""

    y: Array
    shifted: Array
    x: Array
    value: float
    gradient: Array


class _ProximalDual:
    """The dual function for one centre and one weight of the proximal term."""

    def __init__(self, model: Model, rows: Matrix, centre: Array, weight: float) -> None:
        self._model = model
        self._rows = rows
        self._centre = centre
        self._weights = weight * model.scales.metric
        self.step = 1 / (model.f.ridge + self._weights)
        self._prox = model.chi.prox_map(self.step)

    def at(self, y: Array) -> _DualPoint:
        f = self._model.f
        x_gradient = f.cost + f.ridge * (self._centre - f.centre) + y @ self._rows
        shifted = self._centre - self.step * x_gradient
        x = self._prox(shifted)
        image = self._rows @ x + self._model.h.offset
        proximal_term = self._weights @ (x - self._centre) ** 2 / 2
        value = _separable_value(self._model, x) + proximal_term + y @ image
        return _DualPoint(y, shifted, x, value, image)

    def inverse_hessian(self, x: Array) -> Array:
        """Return the diagonal of H^-1, which is zero for a variable at a kink or a bound."""
        prox_derivative = self._model.chi.is_free(x).astype(float)
        for stage in self._model.chi.domain_stages:
            prox_derivative[stage.columns] = stage.sensitivity(x, self.step)
        return prox_derivative * self.step


class DualNewton(Method[Model]):
    """Each step forms and solves one dense system, whose size is the number of rows."""

    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        f, h, chi = model.f, model.h, model.chi
        widths = [stage.block.function.width for stage in chi.domain_stages]
        if f.losses or not widths or max(widths) > 1:
            return False
        is_curved = f.ridge > 0
        is_curved[join([stage.columns for stage in chi.domain_stages])] = True
        return (
            bool(is_curved.all())
            and not (chi.groups or chi.order or chi.differences or chi.budget)
            and 0 < h.size <= min(_MOST_ROWS, model.size)
            and h.operator.stored <= _MOST_ENTRIES
            and all(isinstance(g, Piecewise) and not g.is_smooth for g, _ in h)
        )

    def __init__(self, model: Model, start: Start, context: Context) -> None:
        super().__init__(model, start, context)
        self._lower, self._upper = dual_box(model.h)
        rows = model.h.operator.matrix()
        is_sparse = model.h.operator.stored < SPARSE_DENSITY * model.h.size * model.size
        self._rows = sp.csr_array(rows) if is_sparse else dense(rows)
        self._estimator = ResidualEstimator(model, model.h, model.scales.metric, self.tol)

    def iterate(self) -> Iteration:
        """Yield a candidate for each Newton step.

        If the steps fail they have crawled along a face, so the start is returned as it was.
        """
        x, duals = self.start.x, self.start.duals
        y = join([duals.get(block, np.zeros(len(block.offset))) for block in self.model.h.blocks])
        if not y.any():
            x, y = self._cold_start()
        weight = _FIRST_PROXIMAL_WEIGHT
        damping = _FIRST_DAMPING
        for _ in range(_MOST_STEPS):
            dual = _ProximalDual(self.model, self._rows, x, weight)
            now = self._evaluate(dual, y)
            direction = self._direction(now.y, now.gradient, dual.inverse_hessian(now.x), damping)
            found = self._line_search(dual, now, direction)
            if found is None:
                break
            now, length = found
            self.meter.newton_steps += 1
            yield self._candidate(now, dual.step)
            x, y = now.x, now.y
            weight = max(weight * (_DECAY if length >= 1 else 0.5), _LEAST_PROXIMAL_WEIGHT)
            damping *= _DECAY if length >= 1 else 4 / length
            damping = min(max(damping, _LEAST_DAMPING), 1.0)
        return self.start

    def _cold_start(self) -> tuple[Array, Array]:
        """Return a point of the usual size, and the duals of the quadratic model there."""
        f, chi = self.model.f, self.model.chi
        x = f.centre.copy()
        gradient, hessian = f.cost.copy(), f.ridge.copy()
        for stage in chi.domain_stages:
            block, columns = stage.block, stage.columns
            z = self.model.scales.image_sizes[block]
            x[columns] = (z - block.offset) / stage.scale
            gradient[columns] += stage.scale * block.function.subgradient(z)
            hessian[columns] += stage.scale**2 * block.function.hessian(z).diagonal
        gradient += f.ridge * (x - f.centre)
        image = self._rows @ (x - gradient / hessian) + self.model.h.offset
        y = self._direction(np.zeros(len(image)), image, 1 / hessian, _FIRST_DAMPING)
        return clip(x, chi.lower, chi.upper), y

    def _evaluate(self, dual: _ProximalDual, y: Array) -> _DualPoint:
        """Return the dual function at the projection of y onto its box, and count the step."""
        self.meter.count_inner_steps(1)
        return dual.at(clip(y, self._lower, self._upper))

    def _direction(
        self, y: Array, gradient: Array, inverse_hessian: Array, damping: float
    ) -> Array:
        """Return Newton's direction. Duals that a gradient step would take to a bound go there."""
        system = _gram(self._rows, np.sqrt(inverse_hessian))
        diagonal = fill_zeros(system.diagonal())
        target = y + gradient / diagonal
        direction = clip(target, self._lower, self._upper) - y
        free = (target > self._lower) & (target < self._upper)
        system = system[np.ix_(free, free)] + np.diag(damping * diagonal[free])
        direction[free] = np.linalg.solve(system, gradient[free])
        return direction

    def _line_search(
        self, dual: _ProximalDual, now: _DualPoint, direction: Array
    ) -> tuple[_DualPoint, float] | None:
        """Return the next point and its step length, or None if there is no ascent.

        It backtracks by Armijo's test, or doubles the step while the dual still rises steeply.
        """
        if not np.isfinite(direction).all():
            return None
        length = 1.0
        rounding = 64 * EPSILON * (abs(now.value) + np.abs(now.y) @ np.abs(now.gradient))
        for _ in range(_MOST_TRIALS):
            trial = self._evaluate(dual, now.y + length * direction)
            predicted = now.gradient @ (trial.y - now.y)
            # Near the solution the values differ by rounding, and only the slopes tell.
            is_rising = predicted >= 0 and trial.gradient @ (trial.y - now.y) >= 0
            if is_rising or trial.value - now.value >= 0.1 * abs(predicted) - rounding:
                break
            length /= 3
        else:
            return None
        while 1 <= length < 1e3 and trial.gradient @ (trial.y - now.y) > 0.25 * predicted > 0:
            longer = self._evaluate(dual, now.y + 2 * length * direction)
            if not longer.value > trial.value:
                break
            trial, length = longer, 2 * length
            predicted = now.gradient @ (trial.y - now.y)
        return trial, length

    def _candidate(self, now: _DualPoint, step: Array) -> Candidate:
        f, x, y = self.model.f, now.x, now.y
        # Of the points at which y is a subgradient of h, z is the nearest to Kx + c.
        z_lower = np.where(y <= self._lower, -np.inf, 0)
        z_upper = np.where(y >= self._upper, np.inf, 0)
        z = clip(now.gradient, z_lower, z_upper)
        subgradient = f.cost + f.ridge * (x - f.centre) + (now.shifted - x) / step
        point = PrimalDualPoint(x, z, y, _separable_value(self.model, x), subgradient, 1e-3)
        duals = partial(self.model.duals, y, now.shifted, step)
        return Candidate(x, duals, self._estimator.estimate(point), "dual Newton")


def _separable_value(model: Model, x: Array) -> float:
    """Return f(x) + chi(x), for an f without losses."""
    f = model.f
    return float(f.constant + f.cost @ x + f.ridge @ (x - f.centre) ** 2 / 2 + model.chi.value(x))


def _gram(rows: Matrix, root: Array) -> Array:
    """Return K diag(root)^2 K'. A dense K goes by panels of columns, which stay in the cache."""
    if sp.issparse(rows):
        scaled = rows @ sp.diags_array(root)
        return dense(scaled @ scaled.T)
    width = max(PANEL_ENTRIES // len(rows), 512)
    panels = (rows[:, at : at + width] * root[at : at + width] for at in range(0, len(root), width))
    return add_up(panel @ panel.T for panel in panels)
