"""A cheap forecast of the judge's verdict, from what a method has at hand. It grants nothing.

For a point x, and pairs (z_i, y_i) in which y_i is a subgradient of g_i at z_i, let

    r               = K'y + (a subgradient of the rest of the objective)       the dual residual,
    complementarity = sum_i |g_i(K_i x + c_i) - g_i(z_i) - <y_i, K_i x + c_i - z_i>|.

By convexity the objective is within  complementarity + |r| |x - x*|  of the optimum. The distance
|x - x*| is guessed, unless strong convexity or bounds on x prove a limit on that last term. The KKT
error is the largest of this gap, the primal residual and r, each over what the tolerance allows.
"""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import EPSILON, TINY, Array
from cvxsliding.judge.dual_bound import separable_gains
from cvxsliding.judge.tolerances import MOST_CONSTANT_EXCUSE, ROUNDING, ZERO, Tolerances
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.model import Model
from cvxsliding.precision import RESOLUTION
from cvxsliding.solvers.proposals import ResidualEstimate

# Where a proof is on its way, an estimate must be this much better to be taken instead.
_ESTIMATE_BESIDE_PROOF = 100.0
# The optimum is at most this many moves away, each of which changes the objective by its value.
_FARTHEST = 300.0
_CALLS_BETWEEN_MEASURES = 10


@dataclass(frozen=True)
class PrimalDualPoint:
    """A point, a pair (z, y) for the stacked blocks, and what the rest of the objective adds."""

    x: Array
    z: Array
    y: Array
    other_value: float
    other_subgradient: Array
    curvature: float
    """The modulus of strong convexity to assume, in the estimator's metric."""
    other_complementarity: float = 0.0
    products: tuple[Array, Array] | None = None
    """The products Kx + c and K'y, if the method has just computed them."""


@dataclass(frozen=True)
class _KKTResiduals:
    """The objective and the three errors of one point, before any allowance is applied."""

    objective: float
    primal: float
    dual: Array
    complementarity: float


@dataclass(frozen=True)
class _Magnitudes:
    """The sizes of the terms in each sum, which set what counts as violation, zero and noise."""

    primal_scale: Array
    dual_scale: Array
    dual_noise: Array
    linear: float
    """The size of the objective's terms of first order in x."""
    quadratic: float
    """The size of its terms of second order, x' diag(Hessian of f) x."""


class ResidualEstimator:
    """It estimates the KKT error of a method's iterates, where y holds the duals of `blocks`."""

    def __init__(self, model: Model, blocks: Blocks, metric: Array, tol: float) -> None:
        self.model = model
        self.blocks = blocks
        self.metric = metric
        self.tolerances = Tolerances(tol)
        f, chi = model.f, model.chi
        self._lower, self._upper = chi.ranges()
        is_boxed = np.isfinite(self._lower) & np.isfinite(self._upper)
        self._can_prove = bool(((f.strong_convexity > 0) | is_boxed).all())
        everything = [loss.block for loss in f.losses] + model.nonsmooth
        self._has_duals = chi.has_lower or chi.has_upper
        self._has_duals |= any(block.function.is_constraint for block in everything)
        self._precision = max([EPSILON, *(block.operator.precision for block in everything)])
        self._floor = f.constant + sum(block.function.floor() for block in everything)
        if f.cost.any():
            self._floor += f.cost @ f.centre - self._gain(f.cost, f.centre, f.ridge)
        self._magnitudes: _Magnitudes | None = None
        self._calls = 0

    def estimate(self, point: PrimalDualPoint, fresh: bool = False) -> ResidualEstimate:
        """Return the estimate at a point.

        Magnitudes change slowly, so unless `fresh` asks for it, they are measured only now and
        then, and before a point passes.
        """
        fresh = fresh or self._calls % _CALLS_BETWEEN_MEASURES == 0
        self._calls += 1
        if fresh or self._magnitudes is None:
            self._magnitudes = self._measure(point)
        residuals = self._residuals(point, self._magnitudes.primal_scale)
        estimate = self._relative_errors(point, residuals, self._magnitudes)
        if estimate.kkt_error <= 1 and not fresh:
            return self.estimate(point, fresh=True)
        return estimate

    def _gain(self, slope: Array, x: Array, convexity: Array) -> float:
        """Return the most by which a separable quadratic can fall from x, within the bounds."""
        return float(separable_gains(slope, convexity, self._lower - x, self._upper - x).sum())

    def _measure(self, point: PrimalDualPoint) -> _Magnitudes:
        f, x, squares = self.model.f, point.x, self.blocks.operator.squares
        primal_scale = image_sizes = np.sqrt(squares.apply(x * x))
        if self.blocks.has_constraints:
            # A row whose own variables all vanish is measured against the others.
            floors = 1e-6 * (self.metric @ (x * x)) / (len(x) * self.metric)
            primal_scale = np.sqrt(squares.apply(x * x + floors)) + np.abs(self.blocks.offset)
        quadratic = float(f.diagonal @ (x * x))
        linear = float(np.abs(f.cost) @ np.abs(x) + np.abs(point.y) @ image_sizes)
        linear += abs(self.model.chi.value(x))
        dual_scale = np.sqrt(squares.adjoint(point.y**2)) + np.abs(f.cost)
        dual_noise = 4 * self._precision * (dual_scale + np.sqrt(f.diagonal * quadratic / len(x)))
        return _Magnitudes(primal_scale, dual_scale, dual_noise, linear, quadratic)

    def _residuals(self, point: PrimalDualPoint, primal_scale: Array) -> _KKTResiduals:
        x, z, y, blocks = point.x, point.z, point.y, self.blocks
        objective = point.other_value
        complementarity = point.other_complementarity
        # A prox of chi that searches for a multiplier may miss it.
        primal = self.model.chi.violation(x) if blocks is self.model.h else 0.0
        if not blocks:
            return _KKTResiduals(objective, primal, point.other_subgradient, complementarity)
        image, Kty = point.products or (blocks.image(x), blocks.operator.adjoint(y))
        linear_terms = y * (image - z)
        for function, rows in blocks:
            gaps = -function.group_sums(linear_terms[rows])
            if function.is_constraint:
                violations = function.violation(image[rows], primal_scale[rows])
                primal = max(primal, float(violations.max()))
            else:
                values = function.values(image[rows])
                objective += values.sum()
                gaps += values - function.values(z[rows])
            complementarity += np.abs(gaps).sum()
        return _KKTResiduals(objective, primal, point.other_subgradient + Kty, complementarity)

    def _relative_errors(
        self, point: PrimalDualPoint, residuals: _KKTResiduals, sizes: _Magnitudes
    ) -> ResidualEstimate:
        x, tolerances = point.x, self.tolerances
        objective = float(residuals.objective)
        above_floor = max(objective - self._floor, 0.0)
        scale = min(abs(objective), max(above_floor, abs(objective) / MOST_CONSTANT_EXCUSE))
        first_order = sizes.linear + np.sqrt(min(above_floor, abs(objective)) * sizes.quadratic)
        noise = ROUNDING * (first_order + abs(objective) + abs(self.model.f.constant))
        is_zero = abs(objective) <= ZERO * first_order
        allowed_gap = (ZERO * first_order if is_zero else tolerances.gap * scale) + noise

        excess = np.maximum(np.abs(residuals.dual) - sizes.dual_noise, 0.0)
        dual_norm = np.sqrt(excess @ (excess / self.metric))
        radius = np.sqrt(min(self.metric @ (x * x), _FARTHEST**2 * scale) + scale)
        guess = residuals.complementarity + dual_norm * max(radius, dual_norm / point.curvature)
        bound = np.inf if residuals.primal > RESOLUTION else above_floor
        if self._can_prove:
            gain = self._gain(residuals.dual, x, self.model.f.strong_convexity)
            bound = min(bound, residuals.complementarity + max(gain, 0.0))
            if residuals.complementarity <= allowed_gap:
                guess *= _ESTIMATE_BESIDE_PROOF

        errors = [min(bound, guess) / (allowed_gap + TINY), residuals.primal / tolerances.primal]
        if self._has_duals and not is_zero:
            dual_scale = sizes.dual_scale + np.sqrt(self.metric * scale / len(x))
            errors.append((excess / (dual_scale + TINY)).max() / tolerances.dual)
        has_gap = (self._can_prove or bound <= allowed_gap) and residuals.primal <= RESOLUTION
        return ResidualEstimate(
            objective,
            residuals.primal,
            float(dual_norm / (radius + TINY)),
            float(max(errors)) if np.isfinite(objective + guess) else np.inf,
            float(bound + noise) if has_gap and bound < np.inf else None,
        )
