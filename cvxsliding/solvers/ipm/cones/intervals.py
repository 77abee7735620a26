"""Rows whose dual lies in an interval: constraints, kinks, Huber's loss and squares."""

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.solvers.ipm.cones.base import BarrierCone, Lengths

# Shares of its interval: a dual starts at zero if that is so far inside, and else at the inset.
_LEAST_ROOM, _INSET = 0.005, 0.3
# A product that would start this many times above mu is centred instead.
_FAR = 30
_ENTRIES_PER_WEIGHT = 30


class Intervals(BarrierCone):
    """z = softness * dual + (a slack of the upper end) - (a slack of the lower end).

    Each finite end is a *side*, with a slack s and the dual's distance y from that end. A row with
    one side has it below. Rows without a side come first, and those with two are consecutive.
    """

    def __init__(self, lower: Array, upper: Array, softness: Array) -> None:
        self.lower, self.upper, self.softness, self.size = lower, upper, softness, len(lower)
        sided, paired = int((lower > -np.inf).sum()), np.flatnonzero(upper < np.inf)
        self.below = slice(self.size - sided, self.size)
        self.above = slice(paired[0], paired[-1] + 1) if len(paired) else slice(0, 0)
        self.degree, self._split = sided + len(paired), sided
        self._weights = np.ones(sided + len(paired))
        self.has_pairs, self.is_soft = bool(len(paired)), bool(softness.any())
        self._soft, self._is_kink = np.flatnonzero(softness), softness[self.above] == 0

    def violations(self, z: Array) -> Array:
        return np.where((self.lower == 0) & (self.upper == np.inf), z, np.abs(z))

    def emphasise(self, lengths: Array) -> None:
        """Keep the product of each long inequality at a multiple of mu.

        Its dual sets those of all its variables. With the weight of one among so many, every
        change of that dual would cut the step short.
        """
        weights = np.maximum((self.upper == np.inf) * lengths / _ENTRIES_PER_WEIGHT, 1.0)
        self._weights = np.concatenate([weights[self.below], weights[self.above]])
        self.degree = float(self._weights.sum())

    def start(self, z: Array, margins: Array, mu: float) -> None:
        # A square with a faint weight needs a long slack, or its dual would start far too high.
        least = np.maximum(margins, np.sqrt(self.softness * mu))
        slacks, at = np.maximum(-z, least)[self.below], self.above
        self.y = mu / slacks
        self.s = slacks * self._weights[: self._split]
        if self.has_pairs:
            (low, high), (low_slack, high_slack) = self._pairs_at(z[at], mu / margins[at], mu)
            own = slice(at.start - self.below.start, at.stop - self.below.start)
            self.y[own], self.s[own] = low, low_slack
            self.y, self.s = np.concatenate([self.y, high]), np.concatenate([self.s, high_slack])
        self._duals = np.zeros(self.size)
        self._duals[self.below] = self.lower[self.below] + self.y[: self._split]

    def _pairs_at(self, z: Array, most: Array, mu: float) -> tuple[Array, Array]:
        """The dual's distances from both ends, and their slacks, which differ by z.

        The dual starts next to zero, where it upsets no column, unless z is far from the kink.
        """
        lower, upper = self.lower[self.above], self.upper[self.above]
        width = upper - lower
        inset = np.minimum(_INSET * width, most)
        has_room = np.minimum(-lower, upper) > _LEAST_ROOM * width
        low = np.where(has_room, -lower, clip(-lower, inset, width - inset))
        gaps, leans = np.array([low, width - low]), np.array([-z, z])
        is_far = leans * gaps > _FAR * mu
        gaps = np.where(is_far, mu / leans, np.where(is_far[::-1], width - mu / leans[::-1], gaps))
        return gaps, np.where(is_far, leans, np.maximum(leans, 0.0) + mu / gaps)

    @property
    def duals(self) -> Array:
        return self._duals

    def advance(self, lengths: Lengths, ds: Array, dy: Array, of_rows: Array) -> None:
        super().advance(lengths, ds, dy, of_rows)
        self._duals = self._duals + lengths[1] * of_rows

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

    def leeway(self, z: Array, forces: Array) -> Array:
        """Under a faint weight, z is the difference of slacks that are far longer."""
        sizes, at = np.abs(z), self.above
        if self.is_soft:
            sizes = np.maximum(sizes, self.softness * np.abs(self._duals))
        if self.has_pairs:
            below = self.s[at.start - self.below.start : at.stop - self.below.start]
            sizes[at] = np.maximum(sizes[at], np.minimum(below, self.s[self._split :]))
        return sizes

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

    def update_scaling(self) -> tuple[Array, Array]:
        self._ratios = self.s / self.y
        return self.weighted(None)

    def weighted(self, factors: Array | None) -> tuple[Array, Array]:
        """The result of `update_scaling`, with each side's share of W times a factor."""
        diagonal = self._gathered(self._ratios if factors is None else self._ratios * factors, 1.0)
        return diagonal + self.softness if self.is_soft else diagonal, diagonal[:0]

    def apply_scaling(self, dy: Array) -> Array:
        return self._ratios * dy

    def target(self, mu: float, ds: Array, dy: Array) -> Array:
        return (mu * self._weights - ds * dy) / self.y

    def recentring(self, mu: float, scale: float, ds: Array, dy: Array) -> Array:
        products = (scale * self.s + ds) * (scale * self.y + dy)
        mus = mu * self._weights
        return np.maximum(clip(products, mus / 10, 10 * mus) - products, -10 * mus) / self.y

    def inverse_max_step(self, ds: Array, dy: Array, least: float) -> float:
        if not self.degree:
            return least
        return max(least, -(ds / self.s).min(), -(dy / self.y).min())
