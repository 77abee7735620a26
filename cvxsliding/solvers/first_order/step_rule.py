"""How sliding estimates the constants of f from secants, and so chooses its step and momentum.

With the secant curvature  s(a, b) = <grad f(a) - grad f(b), a - b> / |a - b|_D^2,  a step is
accepted if s(x_new, x_low) <= 1.5 L, and otherwise L rises and it is tried again (backtracking).
The momentum is the lesser of Nesterov's two choices, for strongly convex and for convex functions:

    beta = min((1 - sqrt(q)) / (1 + sqrt(q)), age / (age + 1.5)),
    q    = max(mu, s(x_new, x) / 2) / L,    where mu is the proven modulus of f.
"""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.model.model import Model
from cvxsliding.solvers.first_order.acceleration import (
    LIPSCHITZ_GROWTH,
    Momentum,
    adapted_lipschitz,
)

_LEAST_LIPSCHITZ, _MOST_LIPSCHITZ = 1e-8, 1e100
# A curvature within this relative distance of L counts as equal to it.
_CURVATURE_RTOL = 1e-9


@dataclass(frozen=True)
class SmoothPoint:
    """A point, with the value and the gradient of f there."""

    x: Array
    value: float
    gradient: Array

    def extrapolated(self, before: "SmoothPoint", beta: float) -> "SmoothPoint":
        """Return x + beta (x - x_before) with the gradient of a quadratic f, and no value."""
        gradient = self.gradient + beta * (self.gradient - before.gradient)
        return SmoothPoint(self.x + beta * (self.x - before.x), np.nan, gradient)


class StepRule:
    """The estimates of L, beta and the modulus of strong convexity, all in the metric D."""

    def __init__(self, model: Model, metric: Array) -> None:
        self.lipschitz = 1.0
        self.beta = 0.0
        self.assumed_convexity = 0.0
        """The modulus by which a residual is turned into an estimate of the objective's error."""
        self._metric = metric
        self._has_h = bool(model.h)
        self._proven_convexity = float((model.f.strong_convexity / metric).min())
        self._least_curvature = np.inf
        self._momentum = Momentum(lag=1.5)

    @property
    def is_exact_model(self) -> bool:
        """Whether f equals its quadratic model with the Hessian L D, as a plain ridge does."""
        return self._proven_convexity >= self.lipschitz * (1 - _CURVATURE_RTOL)

    def try_step(
        self, current: SmoothPoint, low: SmoothPoint, new: SmoothPoint, may_lengthen: bool
    ) -> bool:
        """Return whether the step from `low` to `new` is accepted, and update the estimates."""
        metric, L = self._metric, self.lipschitz
        move = new.x - low.x
        length = move @ (metric * move)
        is_measurable = not length <= 1e-24 * (new.x @ (metric * new.x))
        curvature = (new.gradient - low.gradient) @ move / length if is_measurable else L
        if not np.isfinite(new.value):  # the step has left a domain
            curvature = max(curvature, 4 * L) if np.isfinite(curvature) else np.inf
        if not curvature <= LIPSCHITZ_GROWTH * L and L < _MOST_LIPSCHITZ:
            self.lipschitz = curvature if curvature < 100 * L else 100 * L
            return False

        advance = new.x - current.x
        scaled = metric * advance
        secant = (new.gradient - current.gradient) @ advance / (advance @ scaled + TINY)
        if is_measurable and secant > 0:
            self._least_curvature = min(self._least_curvature, secant)
        floor = 1e-6 * L if self._has_h else 1e-14
        self.assumed_convexity = max(min(self._least_curvature, L), self._proven_convexity, floor)

        # Momentum that has carried the iterates uphill is damped, but never reset.
        root = np.sqrt(min(max(self._proven_convexity, secant / 2) / L, 1.0))
        self.beta = min((1 - root) / (1 + root), self._momentum.next_weight(move @ scaled))
        adapted = adapted_lipschitz(L, curvature, _CURVATURE_RTOL, may_fall=may_lengthen)
        self.lipschitz = max(adapted, _LEAST_LIPSCHITZ)
        return True
