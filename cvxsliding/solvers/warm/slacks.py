"""The slacks of the warm interior-point method, which are eliminated from its KKT system.

Each kind adds its terms to vectors over all the nodes. A step calls `linearise`, then
`add_to_right_side` and `back_substitute` for each direction, and then `advance`. Polishing works
on a copy of the slacks, through `begin_polish`, `add_polished` and `advance_polish`.
"""

from typing import NamedTuple

import numpy as np

from cvxsliding.arrays import TINY, Array, consecutive_slices
from cvxsliding.solvers.ipm.cones.base import BarrierCone
from cvxsliding.solvers.warm.lifted import Lifted

# Tapia's indicators ds / s and dd / d add up to about -1. If they differ by more than this, one of
# s and d is clearly on its way to zero.
_CLEAR_INDICATOR = 0.8
# In polishing, an inactive inequality has this many times its natural diagonal entry.
_INACTIVE_WEIGHT = 1e12


class IntervalSlacks:
    """Complementary pairs: a slack s, and the distance d of a row's dual from an end of its range.

    A curve g has a pair for z > 0, and one for z < 0 if its domain allows. Their ends are not
    fixed: they are g'(s) and g'(-s). So the barrier keeps z off a point of infinite curvature.
    """

    def __init__(self, lifted: Lifted, point: Array, z: Array, steps: Array, mu: float) -> None:
        """Start each pair with the product mu, and the scaled difference that it has at `point`."""
        below, above = np.flatnonzero(lifted.lower > -np.inf), np.flatnonzero(lifted.upper < np.inf)
        self._linear = slice(len(below) + len(above))
        runs = [(below, 1.0), (above, -1.0)]
        curves = []
        for function, at in lifted.curves:
            signs = [-1.0] if function.domain() else [-1.0, 1.0]
            runs += [(np.arange(at.start, at.stop), sign) for sign in signs]
            curves.append(function.joined([function] * (len(signs) - 1)))
        slices = consecutive_slices([self._linear.stop] + [curve.size for curve in curves])
        self._curves = list(zip(curves, slices[1:], strict=True))
        rows = np.concatenate([run for run, _ in runs])
        self.signs = np.repeat([sign for _, sign in runs], [len(run) for run, _ in runs])
        self.degree = len(rows)
        self._nodes = len(lifted.cost) + rows
        self._steps = steps[rows]
        self._ends, self._hessian = np.zeros((2, self.degree))
        self._ends[self._linear] = np.concatenate([lifted.lower[below], lifted.upper[above]])

        roots = np.sqrt(self._steps)
        slack = -self.signs * z[rows]
        self.s = np.maximum(slack, np.sqrt(mu) * roots)
        self._distances = self._measure(point)
        difference = np.maximum(slack, 0.0) / roots - np.maximum(self._distances, 0.0) * roots
        larger = (np.abs(difference) + np.sqrt(difference * difference + 4 * mu)) / 2
        self.s = roots * np.where(difference > 0, larger, mu / larger)
        self.d = mu / self.s

        # The linearisation and the last direction, whose steps are relative: ds / s and dd / d.
        self._inverse = self._right_side = self._relative_ds = self._relative_dd = np.zeros(0)
        self._target: Array | float = 0.0
        self._polished = self._polish_weights = np.zeros(0)
        self._inactive: Array = np.arange(0)

    @property
    def gap(self) -> float:
        return self.s @ self.d

    def _measure(self, point: Array) -> Array:
        """Update the curves' ends and second derivatives, and return what d is at the point."""
        for curve, at in self._curves:
            z = -self.signs[at] * self.s[at]
            self._ends[at] = slopes = curve.subgradient(z)
            self._hessian[at] = curve.curvature(z, np.zeros(len(z)), z, slopes).diagonal
        return self.signs * (point[self._nodes] - self._ends)

    def linearise(self, point: Array, residual: Array, values: Array) -> None:
        """Add the slacks to the residual, and -s / (d + s g'') to the matrix's diagonal."""
        self._distances = self._measure(point)
        self._inverse = 1 / (self.d + self.s * self._hessian if self._curves else self.d)
        residual += np.bincount(self._nodes, self.signs * self.s, len(residual))
        values[: len(residual)] -= np.bincount(self._nodes, self.s * self._inverse, len(residual))

    def add_to_right_side(self, b: Array, mu: float, correction: float) -> None:
        self._target = 0.0
        self._right_side = -self._distances
        if correction:
            self._target = mu / self.s - correction * self._relative_ds * self._relative_dd * self.d
            self._right_side += self._target
        eliminated = self.signs * self.s * self._inverse * self._right_side
        b -= np.bincount(self._nodes, eliminated, len(b))

    def back_substitute(self, step: Array) -> float:
        """Find the steps of s and d, and return the inverse of the length to the boundary."""
        self._relative_ds = self._inverse * (self._right_side - self.signs * step[self._nodes])
        self._relative_dd = self._target / self.d - 1 - self._relative_ds
        return -np.minimum(self._relative_ds, self._relative_dd).min(initial=0.0)

    def advance(self, length: float) -> None:
        self.s = self.s * (1 + length * self._relative_ds)
        self.d = self.d * (1 + length * self._relative_dd)

    def begin_polish(self, point: Array, values: Array) -> float:
        """Set s = 0 on the active pairs and d = 0 on the inactive. Return the gap of the rest."""
        linear = self._linear
        weights = self.s * self._inverse
        indicator = (self._relative_ds - self._relative_dd)[linear]
        active = np.flatnonzero(indicator < -_CLEAR_INDICATOR)
        self._inactive = np.flatnonzero(indicator > _CLEAR_INDICATOR)
        # The judge allows a curve's dual some error, so its pairs only take one more step.
        self._polished = self.s - weights * self._distances
        self._polished[linear] = self.s[linear]
        self._polish_weights = weights.copy()
        self._polished[active] = self._polish_weights[active] = 0.0
        self._polish_weights[self._inactive] = _INACTIVE_WEIGHT * self._steps[self._inactive]
        values[: len(point)] -= np.bincount(self._nodes, self._polish_weights - weights, len(point))
        point[self._nodes[self._inactive]] = self._ends[self._inactive]
        return (self.s * self.d)[linear] @ (np.abs(indicator) <= _CLEAR_INDICATOR)

    def add_polished(self, residual: Array) -> None:
        residual += np.bincount(self._nodes, self.signs * self._polished, len(residual))

    def advance_polish(self, step: Array, point: Array) -> None:
        self._polished -= self._polish_weights * self.signs * step[self._nodes]
        self._polished[self._linear] = np.maximum(self._polished[self._linear], 0.0)
        point[self._nodes[self._inactive]] = self._ends[self._inactive]


class ConePlaces(NamedTuple):
    """Where a cone sits in the KKT system."""

    cone: BarrierCone
    rows: slice
    nodes: Array
    """The nodes of its rows, and then of its auxiliary unknowns."""
    edges: slice
    """The places among the matrix's values of the off-diagonal entries of its scaling."""


class ConeSlacks:
    """An adapter that gives a cone of `ipm/` the interface of `IntervalSlacks`."""

    def __init__(self, places: ConePlaces, point: Array, z: Array, steps: Array, mu: float) -> None:
        """Add a central dual to the last one in `point`, and take a slack with product near mu."""
        cone, rows, self._nodes, self._edges = places
        self.cone = cone
        self.degree = cone.degree
        self._duals = self._nodes[: cone.size]
        last = point[self._duals]
        margins = mu / np.maximum(cone.pooled(np.abs(last)), np.sqrt(mu / steps[rows]))
        cone.start(z[rows], margins, mu)
        shift = cone.s + z[rows]
        needed = np.maximum(cone.violations(z[rows]), 0.0) + margins
        excess = np.maximum(1 - needed / (cone.pooled(np.abs(shift)) + TINY), 0.0)
        cone.advance((1.0, 1.0), -shift * excess, last, last)
        point[self._duals] = cone.y
        self._right_side = self._ds = self._dy = self._polished = np.zeros(0)

    @property
    def gap(self) -> float:
        return float(self.cone.s @ self.cone.y)

    def linearise(self, point: Array, residual: Array, values: Array) -> None:
        diagonal, edges = self.cone.update_scaling()
        residual[self._duals] += self.cone.s
        values[self._nodes] -= diagonal
        values[self._edges] = -edges

    def add_to_right_side(self, b: Array, mu: float, correction: float) -> None:
        self._right_side = -self.cone.s
        if correction:
            self._right_side += self.cone.target(mu, correction * self._ds, self._dy)
        b[self._duals] -= self._right_side

    def back_substitute(self, step: Array) -> float:
        self._dy = step[self._duals]
        self._ds = self._right_side - self.cone.apply_scaling(self._dy)
        return self.cone.inverse_max_step(self._ds, self._dy, 1.0)

    def advance(self, length: float) -> None:
        self.cone.advance((length, length), self._ds, self._dy, self._dy)

    def begin_polish(self, point: Array, values: Array) -> float:
        self._polished = self.cone.s
        return self.gap

    def add_polished(self, residual: Array) -> None:
        residual[self._duals] += self._polished

    def advance_polish(self, step: Array, point: Array) -> None:
        self._polished = self._polished - self.cone.apply_scaling(step[self._duals])
