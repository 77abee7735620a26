"""Smooth functions of single entries, which Newton's method takes without a cone."""

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.functions.base import Function
from cvxsliding.solvers.ipm.cones.base import BarrierCone, Lengths

# How far W may stray from its natural size, where the curvature vanishes or is infinite.
_WIDEST_RANGE = 1e14
# The share of a step's length, in the metric W, by which the graph may bend away from it.
_MOST_BENDING = 0.4


class Curves(BarrierCone):
    """A pair (z, y) that stays on the graph of the derivative. It has no slack, and W = 1 / g''.

    A step along the tangent returns to the graph by a prox, which never leaves the domain.
    """

    degree = 0

    def __init__(self, function: Function) -> None:
        self.function, self.size = function, function.size
        self.s = np.zeros(self.size)

    def violations(self, z: Array) -> Array:
        return np.abs(z) if self.function.domain() is None else -z

    def anchors(self) -> Array:
        return self.function.reference_sizes(self.s, self.s)

    def slopes(self, sizes: Array) -> Array:
        return self.function.typical_slopes(sizes)

    def start(self, z: Array, margins: Array, mu: float) -> None:
        self._w = self._natural = margins**2 / mu
        self._margins = margins
        if self.function.domain() is not None:
            z = np.maximum(z, margins)
        self.z, self.y = self.function.resolve(z, self._natural / 10)

    def row_slacks(self) -> Array:
        return -self.z

    def leeway(self, z: Array, forces: Array) -> Array:
        """Where the function is flat, z may lag far behind without changing y."""
        secants = np.abs((z - self.z) / (self.function.subgradient(z) - self.y + TINY))
        lags = np.fmax(1e3 * np.abs(self.z), secants * forces)
        return np.abs(z) + np.minimum(self._w * forces, lags)

    def value(self, z: Array) -> float:
        return float(self.function.values(self.z).sum() + self.y @ (z - self.z))

    def update_scaling(self) -> tuple[Array, Array]:
        bend = self.function.curvature(self.z, self.s, self.z, self.y).diagonal
        # Under a faint weight, the row's own dual says what is natural.
        largest = np.maximum(self._natural, self._margins / (np.abs(self.y) + TINY**0.4))
        self._w = clip(1 / bend, self._natural / _WIDEST_RANGE, largest * _WIDEST_RANGE)
        return self._w, self.s[:0]

    def apply_scaling(self, dy: Array) -> Array:
        return self._w * dy

    def target(self, mu: float, ds: Array, dy: Array) -> Array:
        return self.s

    def inverse_max_step(self, ds: Array, dy: Array, least: float) -> float:
        return least

    def trusts(self, length: float, dy: Array) -> bool:
        w, move = self._w, length * dy
        self._next = self.function.resolve(self.z + w * (self.y + 2 * move), w)
        miss = self._next[1] - self.y - move
        self.error = float(miss @ (w * miss))
        rounding = 1e-24 * (self.y @ (w * self.y) + self.z @ (self.z / w))
        return self.error <= _MOST_BENDING**2 * (move @ (w * move)) + rounding

    def advance(self, lengths: Lengths, ds: Array, dy: Array, of_rows: Array) -> None:
        self.z, self.y = self._next
