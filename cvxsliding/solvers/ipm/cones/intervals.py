"""Rows whose dual lies in an interval: linear constraints, kinks, Huber's loss and squares.

    g(z) = max { y z - softness y^2 / 2 : lower <= y <= upper }

Each finite end of an interval is a *side*, which is one entry of the nonnegative cone. It pairs a
slack with the dual's distance from that end, so that optimality reads

    z = softness * dual + (slack of the upper side) - (slack of the lower side).
"""

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.solvers.ipm.cones.base import EMPTY, BarrierCone, KKTBlock, Lengths

# A dual starts at zero if that is this fraction of its interval away from both ends.
_LEAST_ROOM = 0.005
# Otherwise it starts this fraction of the interval inside.
_INSET = 0.3
# A complementarity product that would start this many times above mu is centred instead.
_FAR = 30
# An inequality counts in the barrier once for each this many entries.
_ENTRIES_PER_WEIGHT = 30


class Intervals(BarrierCone):
    """A row with one side has it below. Rows without a side come first, and those with two are
    consecutive. The vectors s and y hold all lower sides, and then all upper sides.
    """

    def __init__(self, lower: Array, upper: Array, softness: Array) -> None:
        self._lower_sides = int((lower > -np.inf).sum())
        paired = np.flatnonzero(upper < np.inf)
        super().__init__(len(lower), self._lower_sides + len(paired))
        self.lower, self.upper = lower, upper
        self.softness = softness
        self.below = slice(self.size - self._lower_sides, self.size)
        """The rows that have a lower side."""
        self.above = slice(paired[0], paired[-1] + 1) if len(paired) else slice(0, 0)
        """The rows that have an upper side too."""
        self.has_pairs = bool(len(paired))
        self.is_soft = bool(softness.any())
        self._soft_rows = np.flatnonzero(softness)
        self._weights = np.ones(self._lower_sides + len(paired))
        self._duals = self._w = EMPTY

    @property
    def is_constraint(self) -> Array:
        """Whether each row is an equality or an inequality, rather than a penalty."""
        return (self.upper == np.inf) & (self.softness == 0)

    @property
    def _paired_lower_sides(self) -> slice:
        return slice(self.above.start - self.below.start, self.above.stop - self.below.start)

    def violations(self, z: Array) -> Array:
        return np.where((self.lower == 0) & (self.upper == np.inf), z, np.abs(z))

    def weight_long_rows(self, entry_counts: Array) -> None:
        """Weight the barrier, so that a long inequality keeps its product at a multiple of mu.

        Its dual sets those of all its variables. With the weight of one among so many, every
        change of that dual would cut the step short.
        """
        weights = np.where(self.upper == np.inf, entry_counts / _ENTRIES_PER_WEIGHT, 0.0)
        weights = np.maximum(weights, 1.0)
        self._weights = np.concatenate([weights[self.below], weights[self.above]])
        self.degree = float(self._weights.sum())

    def start(self, z: Array, margins: Array, mu: float) -> None:
        # A square with a tiny weight needs a long slack, or its dual would start far too high.
        least = np.maximum(margins, np.sqrt(self.softness * mu))
        slacks = np.maximum(-z, least)[self.below]
        self.y = mu / slacks
        self.s = slacks * self._weights[: self._lower_sides]
        if self.has_pairs:
            y, s = self._start_pairs(z[self.above], mu / margins[self.above], mu)
            self.y[self._paired_lower_sides], self.s[self._paired_lower_sides] = y[0], s[0]
            self.y, self.s = np.concatenate([self.y, y[1]]), np.concatenate([self.s, s[1]])
        self._duals = np.zeros(self.size)
        self._duals[self.below] = self.lower[self.below] + self.y[: self._lower_sides]

    def _start_pairs(self, z: Array, most_inset: Array, mu: float) -> tuple[Array, Array]:
        """Return the dual's distances from both ends, and their slacks, which differ by z.

        The dual starts next to zero, where it upsets no column, unless z is far from the kink.
        """
        lower, upper = self.lower[self.above], self.upper[self.above]
        width = upper - lower
        inset = np.minimum(_INSET * width, most_inset)
        has_room = np.minimum(-lower, upper) > _LEAST_ROOM * width
        low = np.where(has_room, -lower, clip(-lower, inset, width - inset))
        y, s = np.array([low, width - low]), np.array([-z, z])
        is_far = s * y > _FAR * mu
        y = np.where(is_far, mu / s, np.where(is_far[::-1], width - mu / s[::-1], y))
        return y, np.where(is_far, s, np.maximum(s, 0.0) + mu / y)

    @property
    def duals(self) -> Array:
        return self._duals

    def advance(self, lengths: Lengths, ds: Array, dy: Array, row_dy: Array) -> None:
        super().advance(lengths, ds, dy, row_dy)
        self._duals = self._duals + lengths[1] * row_dy

    def value(self, z: Array) -> float:
        at = self.above
        kinks = np.maximum(self.lower[at] * z[at], self.upper[at] * z[at])
        total = kinks[self.softness[at] == 0].sum()
        if self.is_soft:
            at_soft = self._soft_rows
            y = clip(z[at_soft] / self.softness[at_soft], self.lower[at_soft], self.upper[at_soft])
            total += y @ (z[at_soft] - self.softness[at_soft] * y / 2)
        return float(total)

    def typical_duals(self, sizes: Array) -> Array:
        halves = np.where(self.upper < np.inf, (self.upper - self.lower) / 2, 0.0)
        return np.minimum(halves, sizes / self.softness)

    def residual_scales(self, z: Array, dual_scales: Array) -> Array:
        sizes = np.abs(z)
        if self.is_soft:
            sizes = np.maximum(sizes, self.softness * np.abs(self._duals))
        if self.has_pairs:  # under a tiny weight, z is the difference of far longer slacks
            shorter = np.minimum(self.s[self._paired_lower_sides], self.s[self._lower_sides :])
            sizes[self.above] = np.maximum(sizes[self.above], shorter)
        return sizes

    def snapped_duals(self, y: Array, is_inactive: Array) -> Array:
        """Return the duals within their intervals, and exactly at the end of an inactive side."""
        y = clip(y, self.lower, self.upper)
        np.copyto(y[self.below], self.lower[self.below], where=is_inactive[: self._lower_sides])
        np.copyto(y[self.above], self.upper[self.above], where=is_inactive[self._lower_sides :])
        return y

    def row_sums(self, sides: Array, upper_sign: float = 1.0) -> Array:
        """Return for each row its lower side's value plus `upper_sign` times its upper side's."""
        rows = np.zeros(self.size)
        rows[self.below] = sides[: self._lower_sides]
        if self.has_pairs:
            rows[self.above] += upper_sign * sides[self._lower_sides :]
        return rows

    def slacks_to_rows(self, slacks: Array) -> Array:
        return self.row_sums(slacks, -1.0)

    def rows_to_slacks(self, dy: Array) -> Array:
        if self.has_pairs:
            return np.concatenate([dy[self.below], -dy[self.above]])
        return dy[self.below]

    def row_slacks(self) -> Array:
        slacks = self.slacks_to_rows(self.s)
        return slacks - self.softness * self._duals if self.is_soft else slacks

    def update_scaling(self) -> KKTBlock:
        self._w = self.s / self.y
        return self.kkt_block(self._w)

    def kkt_block(self, w: Array) -> KKTBlock:
        """Return the KKT block for this scaling of each side."""
        diagonal = self.row_sums(w)
        return diagonal + self.softness if self.is_soft else diagonal, EMPTY

    def apply_scaling(self, dy: Array) -> Array:
        return self._w * dy

    def target(self, mu: float, ds: Array, dy: Array) -> Array:
        return (mu * self._weights - ds * dy) / self.y

    def centrality_correction(self, mu: float, tau: float, ds: Array, dy: Array) -> Array:
        products = (tau * self.s + ds) * (tau * self.y + dy)
        mus = mu * self._weights
        return np.maximum(clip(products, mus / 10, 10 * mus) - products, -10 * mus) / self.y

    def inverse_max_step(self, ds: Array, dy: Array, least: float) -> float:
        if not self.degree:
            return least
        return max(least, -(ds / self.s).min(), -(dy / self.y).min())
