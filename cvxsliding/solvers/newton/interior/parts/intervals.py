"""Rows whose dual lies in an interval: constraints, kinks, Huber's loss and squares."""

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.solvers.newton.interior.parts.base import Part


class Intervals(Part):
    """z = softness * dual + (a slack of the upper end) - (a slack of the lower end).

    Each finite end is a *side*, with a slack s and the dual's distance y from that end. A row with
    one side has it below. Rows without a side come first, and those with two are consecutive.
    """

    def __init__(self, lower: Array, upper: Array, softness: Array) -> None:
        self.lower, self.upper, self.softness, self.size = lower, upper, softness, len(lower)
        sided, paired = np.count_nonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        self.below = slice(self.size - sided, self.size)
        self.above = slice(paired[0], paired[-1] + 1) if len(paired) else slice(0, 0)
        self.degree, self._split = sided + len(paired), sided
        self.has_pairs, self.is_soft = bool(len(paired)), bool(softness.any())
        self._soft, self._is_kink = np.flatnonzero(softness), softness[self.above] == 0

    def violations(self, z: Array) -> Array:
        return np.where((self.lower == 0) & (self.upper == np.inf), z, np.abs(z))

    def start(self, z: Array, margins: Array, mu: float) -> None:
        self.s = np.maximum(-z, margins)[self.below]
        self.y = mu / self.s
        if self.has_pairs:
            at, skipped = self.above, self.below.start
            lower, upper, most = self.lower[at], self.upper[at], mu / margins[at]
            # The centre for this z, except that a heavy penalty starts as a constraint would.
            lean = z[at] * (upper - lower) / (2 * mu)
            near = (upper - lower) / (1 + np.abs(lean) + np.hypot(lean, 1))
            far = upper - lower - near
            low = clip(np.where(lean > 0, far, near), -most - lower, most - lower)
            high = clip(np.where(lean > 0, near, far), upper - most, upper + most)
            self.y[at.start - skipped : at.stop - skipped] = low
            self.y = np.concatenate([self.y, high])
            self.s = mu / self.y
        self._duals = np.zeros(self.size)
        self._duals[self.below] = self.lower[self.below] + self.y[: self._split]

    @property
    def duals(self) -> Array:
        return self._duals

    def advance(self, length: float, ds: Array, dy: Array, of_rows: Array) -> None:
        super().advance(length, ds, dy, of_rows)
        self._duals = self._duals + length * of_rows

    def value(self, z: Array) -> float:
        at, soft = self.above, self._soft
        total = np.maximum(self.lower[at] * z[at], self.upper[at] * z[at])[self._is_kink].sum()
        if self.is_soft:
            y = clip(z[soft] / self.softness[soft], self.lower[soft], self.upper[soft])
            total += y @ (z[soft] - self.softness[soft] * y / 2)
        return float(total)

    def slopes(self, sizes: Array) -> Array:
        halves = np.where(self.upper < np.inf, (self.upper - self.lower) / 2, 0.0)
        return np.minimum(halves, sizes / self.softness)

    def settled(self, y: Array, is_idle: Array) -> tuple[Array, Array]:
        """The duals with each idle side at its end, and the rows that have no idle side."""
        y, is_free = clip(y, self.lower, self.upper), np.ones(self.size, dtype=bool)
        for at, ends, idle in (
            (self.below, self.lower, is_idle[: self._split]),
            (self.above, self.upper, is_idle[self._split :]),
        ):
            np.copyto(y[at], ends[at], where=idle)
            is_free[at] &= ~idle
        return y, is_free

    def _gathered(self, sides: Array, sign: float) -> Array:
        rows = np.zeros(self.size)
        rows[self.below] = sides[: self._split]
        if self.has_pairs:
            rows[self.above] += sign * sides[self._split :]
        return rows

    def on_rows(self, slacks: Array) -> Array:
        return self._gathered(slacks, -1.0)

    def on_slacks(self, dy: Array) -> Array:
        if self.has_pairs:
            return np.concatenate([dy[self.below], -dy[self.above]])
        return dy[self.below]

    def row_slacks(self) -> Array:
        slacks = self.on_rows(self.s)
        return slacks - self.softness * self._duals if self.is_soft else slacks

    def linearise(self) -> tuple[Array, Array]:
        self._ratios = self.s / self.y
        return self.weighted(None)

    def weighted(self, factors: Array | None) -> tuple[Array, Array]:
        """The result of `linearise`, with each side's share of W times a factor."""
        diagonal = self._gathered(self._ratios if factors is None else self._ratios * factors, 1.0)
        return diagonal + self.softness if self.is_soft else diagonal, diagonal[:0]

    def scaled(self, dy: Array) -> Array:
        return self._ratios * dy

    def target(self, mu: float, ds: Array, dy: Array) -> Array:
        return (mu - ds * dy) / self.y

    def recentring(self, mu: float, scale: float, ds: Array, dy: Array) -> Array:
        products = (scale * self.s + ds) * (scale * self.y + dy)
        return np.maximum(clip(products, mu / 10, 10 * mu) - products, -10 * mu) / self.y

    def crowding(self, ds: Array, dy: Array, least: float) -> float:
        if not self.degree:
            return least
        return max(least, -(ds / self.s).min(), -(dy / self.y).min())
