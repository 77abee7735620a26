"""One linear constraint inside a prox: simplices, capped simplices and their relatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.judge.dual_bound import implied_limits
from cvxsliding.model.blocks import Block

_MOST_TRIALS = 200


def least_products(normal: Array, lower: Array, upper: Array) -> Array:
    """The smallest normal * x within the bounds, entry by entry."""
    return normal * np.where(normal > 0, lower, np.where(normal < 0, upper, 0.0))


@dataclass
class Budget:
    """normal @ x == total, or <= total. The bounds leave room on both sides of it."""

    block: Block
    normal: Array
    total: float
    is_equality: bool
    multiplier: float = 0.0
    """The last one found, from which the next search starts."""
    _sensitivity: float = 1.0

    def meet(self, prox: Callable[[Array], Array], v: Array, step: Array) -> Array:
        """prox(v - step * multiplier * normal), for the multiplier that meets the budget."""
        pull = step * self.normal
        steepest = float(pull @ self.normal)
        least = -np.inf if self.is_equality else 0.0
        point, slope = self.multiplier, self._sensitivity * steepest
        x = prox(v - point * pull)
        excess, heading, before = self.normal @ x - self.total, 0.0, x
        ends: dict[bool, tuple[float, float, Array]] = {}
        for trial in range(_MOST_TRIALS):
            # Of this trial: a stale multiplier can make the first one huge.
            rounding = 8 * EPSILON * (np.abs(self.normal) @ np.abs(x) + abs(self.total))
            if not abs(excess) > rounding or (excess < 0 and point == least):
                if heading and point > least and np.count_nonzero(x != before) == 1:
                    # The one entry that moves may have stopped a rounding short of its kink.
                    beyond = max(point + heading * 4 * rounding / slope, least)
                    held = prox(v - beyond * pull)
                    if abs(self.normal @ held - self.total) <= rounding:
                        point, x = beyond, held
                break
            ends[excess > 0] = point, excess, x
            following = max(point + excess / slope, least)
            if len(ends) == 2:
                (low, over, x_over), (high, under, x_under) = ends[True], ends[False]
                share = over / (over - under)
                if high - low <= 1e-12 * max(abs(low), abs(high)):
                    # The prox is affine between such close multipliers, up to rounding.
                    point, x = low + share * (high - low), x_over + share * (x_under - x_over)
                    break
                if not low < following < high or trial % 4 == 3:
                    following = low + (high - low) * (0.5 if trial % 2 else share)
            elif following == point:
                following = max(point + np.sign(excess) * 1e-13 * abs(point), least)
            heading, before, x = np.sign(excess), x, prox(v - following * pull)
            change = excess - (excess := self.normal @ x - self.total)
            secant = change / (following - point)
            slope = min(secant, steepest) if secant > slope / 1e3 else slope / 10
            point = following
        self.multiplier, self._sensitivity = float(point), max(slope / steepest, 1e-6)
        return x

    def tightened(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        rows = np.zeros(len(lower), dtype=np.intp)
        for sign in (1.0, -1.0) if self.is_equality else (1.0,):
            is_read = self.normal != 0
            ends = (np.where(is_read, end, 0.0) for end in (lower, upper))
            least, most = implied_limits(
                rows, sign * self.normal, np.array([-sign * self.total]), *ends
            )
            lower, upper = np.maximum(lower, least), np.minimum(upper, most)
        return lower, upper
