"""The prox of a function g under one linear constraint, as on a simplex or a capped simplex.

    minimise g(x) + sum((x - v)^2 / step) / 2   subject to   a'x = b, or a'x <= b.

The solution is x(t) = prox_g(v - t * step * a), where the multiplier t is a root of the decreasing
function a'x(t) - b. The secant method finds it, safeguarded by regula falsi and bisection. With a
box for g, this is the continuous quadratic knapsack problem.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.judge.dual_bound import implied_limits
from cvxsliding.model.blocks import Block

_MOST_TRIALS = 200


@dataclass
class Budget:
    """The constraint normal @ x == total, or <= total, which the bounds leave strictly feasible."""

    block: Block
    normal: Array
    total: float
    is_equality: bool
    # Each search starts from the last one's multiplier, and from its slope over the steepest.
    _last_multiplier: float = 0.0
    _relative_slope: float = 1.0

    def prox(self, inner: Callable[[Array], Array], v: Array, step: Array) -> Array:
        """Return the prox of v under the constraint, given the prox `inner` without it."""
        return self.solve(inner, v, step)[0]

    def solve(self, inner: Callable[[Array], Array], v: Array, step: Array) -> tuple[Array, float]:
        """Return x(t) and the multiplier t at which it meets the constraint."""
        shift = step * self.normal
        steepest = float(shift @ self.normal)
        least = -np.inf if self.is_equality else 0.0
        t = self._last_multiplier
        slope = self._relative_slope * steepest
        x = previous_x = inner(v - t * shift)
        excess = self.normal @ x - self.total
        direction = 0.0
        # The latest trial on each side of the root, under whether its excess is positive.
        bracket: dict[bool, tuple[float, float, Array]] = {}
        for trial in range(_MOST_TRIALS):
            # This is measured anew at each trial: a stale multiplier can make the first x huge.
            rounding = 8 * EPSILON * (np.abs(self.normal) @ np.abs(x) + abs(self.total))
            if not abs(excess) > rounding or (excess < 0 and t == least):
                if direction and t > least and np.count_nonzero(x != previous_x) == 1:
                    # The one entry that moves may have stopped a rounding error short of its kink.
                    beyond = max(t + direction * 4 * rounding / slope, least)
                    at_kink = inner(v - beyond * shift)
                    if abs(self.normal @ at_kink - self.total) <= rounding:
                        t, x = beyond, at_kink
                break
            bracket[excess > 0] = t, excess, x
            next_t = max(t + excess / slope, least)
            if len(bracket) == 2:
                (low, over, x_over), (high, under, x_under) = bracket[True], bracket[False]
                fraction = over / (over - under)
                if high - low <= 1e-12 * max(abs(low), abs(high)):
                    # The prox is affine between such close multipliers, up to rounding.
                    t = low + fraction * (high - low)
                    x = x_over + fraction * (x_under - x_over)
                    break
                if not low < next_t < high or trial % 4 == 3:
                    next_t = low + (high - low) * (0.5 if trial % 2 else fraction)
            elif next_t == t:
                next_t = max(t + np.sign(excess) * 1e-13 * abs(t), least)
            direction = np.sign(excess)
            previous_x, previous_excess = x, excess
            x = inner(v - next_t * shift)
            excess = self.normal @ x - self.total
            secant = (previous_excess - excess) / (next_t - t)
            slope = min(secant, steepest) if secant > slope / 1e3 else slope / 10
            t = next_t
        self._last_multiplier = float(t)
        self._relative_slope = max(slope / steepest, 1e-6)
        return x, float(t)

    def tightened(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the bounds, tightened by those that the constraint implies."""
        rows = np.zeros(len(lower), dtype=np.intp)
        for sign in (1.0, -1.0) if self.is_equality else (1.0,):
            bounds = (np.where(self.normal != 0, bound, 0.0) for bound in (lower, upper))
            offset = np.array([-sign * self.total])
            least, most = implied_limits(rows, sign * self.normal, offset, *bounds)
            lower, upper = np.maximum(lower, least), np.minimum(upper, most)
        return lower, upper
