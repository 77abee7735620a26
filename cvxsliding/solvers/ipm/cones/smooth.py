"""Smooth separable functions g(z), which Newton's method takes without a cone.

There is no slack: the pair (z, y) stays on the graph y = g'(z), and W = 1 / g''(z). A step along
the tangent returns to the graph by a prox, which never leaves the domain.
"""

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.functions.base import Function
from cvxsliding.solvers.ipm.cones.base import EMPTY, BarrierCone, KKTBlock, Lengths

# W stays within this factor of its natural size, where the curvature vanishes or is infinite.
_WIDEST_RANGE = 1e14
# The graph may deviate from the tangent by this fraction of the step, in the metric W.
_MOST_DEVIATION = 0.4


class SmoothRows(BarrierCone):
    def __init__(self, function: Function) -> None:
        super().__init__(function.size, degree=0)
        self.function = function
        self.s = np.zeros(self.size)
        self.z = self._w = self._natural_w = self._margins = EMPTY
        self._trial = EMPTY, EMPTY

    def violations(self, z: Array) -> Array:
        return np.abs(z) if self.function.domain() is None else -z

    def reference_sizes(self) -> Array:
        return self.function.reference_sizes(self.s, self.s)

    def typical_duals(self, sizes: Array) -> Array:
        return self.function.typical_slopes(sizes)

    def start(self, z: Array, margins: Array, mu: float) -> None:
        self._w = self._natural_w = margins**2 / mu
        self._margins = margins
        if self.function.domain() is not None:
            z = np.maximum(z, margins)
        self.z, self.y = self.function.resolve(z, self._natural_w / 10)

    def row_slacks(self) -> Array:
        return -self.z

    def residual_scales(self, z: Array, dual_scales: Array) -> Array:
        # Where the function is flat, z may lag far behind without changing y.
        secants = np.abs((z - self.z) / (self.function.subgradient(z) - self.y + TINY))
        lags = np.fmax(1e3 * np.abs(self.z), secants * dual_scales)
        return np.abs(z) + np.minimum(self._w * dual_scales, lags)

    def value(self, z: Array) -> float:
        return float(self.function.values(self.z).sum() + self.y @ (z - self.z))

    def update_scaling(self) -> KKTBlock:
        hessian = self.function.curvature(self.z, self.s, self.z, self.y).diagonal
        # Under a tiny weight, the row's own dual says what size is natural.
        largest = np.maximum(self._natural_w, self._margins / (np.abs(self.y) + TINY**0.4))
        self._w = clip(1 / hessian, self._natural_w / _WIDEST_RANGE, largest * _WIDEST_RANGE)
        return self._w, EMPTY

    def apply_scaling(self, dy: Array) -> Array:
        return self._w * dy

    def target(self, mu: float, ds: Array, dy: Array) -> Array:
        return self.s

    def inverse_max_step(self, ds: Array, dy: Array, least: float) -> float:
        return least

    def try_step(self, length: float, dy: Array) -> bool:
        w = self._w
        step = length * dy
        self._trial = self.function.resolve(self.z + w * (self.y + 2 * step), w)
        deviation = self._trial[1] - self.y - step
        self.linearisation_error = float(deviation @ (w * deviation))
        rounding = 1e-24 * (self.y @ (w * self.y) + self.z @ (self.z / w))
        allowed = float(_MOST_DEVIATION**2 * (step @ (w * step)) + rounding)
        return self.linearisation_error <= allowed

    def advance(self, lengths: Lengths, ds: Array, dy: Array, row_dy: Array) -> None:
        self.z, self.y = self._trial
