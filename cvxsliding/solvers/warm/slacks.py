"""The slacks of a resumed barrier. Each kind adds its share to vectors over all the nodes."""

import numpy as np

from cvxsliding.arrays import TINY, Array, consecutive_slices
from cvxsliding.solvers.ipm.cones.base import BarrierCone
from cvxsliding.solvers.warm.lifted import Lifted

# The steps of a slack and of its distance, as shares of themselves, add up to about -1. If they
# differ by more than this, one of the two is clearly on its way to zero.
_CLEAR = 0.8
# The weight of an idle side while it is held, against the natural one.
_LIMP = 1e12


class IntervalSlacks:
    """Each has a slack s, and the distance d of its row's dual from one end of its interval.

    A curve g has a side for z > 0, and one for z < 0 if its domain allows. Their ends are not
    fixed: they are g'(s) and g'(-s). So a barrier keeps z off a point of infinite curvature.
    """

    def __init__(self, lifted: Lifted) -> None:
        below, above = np.flatnonzero(lifted.lower > -np.inf), np.flatnonzero(lifted.upper < np.inf)
        rows, signs = [below, above], [1.0, -1.0]
        self._straight = slice(len(below) + len(above))
        curves = []
        for function, at in lifted.curves:
            own = [-1.0] if function.domain() else [-1.0, 1.0]
            rows, signs = rows + [np.arange(at.start, at.stop)] * len(own), signs + own
            curves.append(function.joined([function] * (len(own) - 1)))
        slices = consecutive_slices([self._straight.stop] + [curve.size for curve in curves])
        self._curves = list(zip(curves, slices[1:], strict=True))
        self.rows, self.signs = np.concatenate(rows), np.repeat(signs, [len(one) for one in rows])
        self._nodes, self.degree = len(lifted.cost) + self.rows, len(self.rows)
        self._ends, self._bends, self._zeros = np.zeros((3, self.degree))
        self._ends[self._straight] = np.concatenate([lifted.lower[below], lifted.upper[above]])

    def start(self, point: Array, z: Array, steps: Array, mu: float) -> None:
        """Each pair keeps its difference, in natural units, and gets the product mu."""
        roots, self._steps = np.sqrt(steps[self.rows]), steps[self.rows]
        self.s = np.maximum(-self.signs * z[self.rows], np.sqrt(mu) * roots)
        self._measure(point)
        lean = np.maximum(-self.signs * z[self.rows], 0.0) / roots
        lean -= np.maximum(self._distances, 0.0) * roots
        larger = (np.abs(lean) + np.sqrt(lean * lean + 4 * mu)) / 2
        self.s = roots * np.where(lean > 0, larger, mu / larger)
        self.d = mu / self.s

    @property
    def gap(self) -> float:
        return self.s @ self.d

    def _measure(self, point: Array) -> None:
        for curve, at in self._curves:
            z = -self.signs[at] * self.s[at]
            self._ends[at] = slopes = curve.subgradient(z)
            self._bends[at] = curve.curvature(z, self._zeros[at], z, slopes).diagonal
        self._distances = self.signs * (point[self._nodes] - self._ends)

    def linearise(self, point: Array, residual: Array, values: Array) -> None:
        """Add to the residual and to the values of the matrix."""
        self._measure(point)
        self._gives = 1 / (self.d + self.s * self._bends if self._curves else self.d)
        self._signed = self.signs * self.s
        self._pulls = self._signed * self._gives
        residual += np.bincount(self._nodes, self._signed, len(residual))
        values[: len(residual)] -= np.bincount(self._nodes, self.s * self._gives, len(residual))

    def aim(self, b: Array, mu: float = 0.0, trust: float = 0.0) -> None:
        """Add to a right side. A corrector has some trust in the last step's curvature."""
        self._target: Array | float = 0.0
        self._short = -self._distances
        if trust:
            self._target = mu / self.s - trust * self._of_s * self._of_d * self.d
            self._short += self._target
        b -= np.bincount(self._nodes, self._pulls * self._short, len(b))

    def follow(self, step: Array) -> float:
        """One over the length to the boundary. The steps of s and d are shares of themselves."""
        self._of_s = self._gives * (self._short - self.signs * step[self._nodes])
        self._of_d = self._target / self.d - 1 - self._of_s
        return -np.minimum(self._of_s, self._of_d).min(initial=0.0)

    def advance(self, length: float) -> None:
        self.s, self.d = self.s * (1 + length * self._of_s), self.d * (1 + length * self._of_d)

    def hold(self, point: Array, values: Array) -> float:
        """Set the sides that the last step showed to be tight or idle. Returns the others' gap."""
        straight, weights = self._straight, self.s * self._gives
        lean = (self._of_s - self._of_d)[straight]
        tight, idle = np.flatnonzero(lean < -_CLEAR), np.flatnonzero(lean > _CLEAR)
        # The judge allows a curve's dual some mismatch, so its sides only take one more step.
        self._held = self.s - weights * self._distances
        self._held[straight] = self.s[straight]
        self._weights, self._idle = weights.copy(), (self._nodes[idle], self._ends[idle])
        self._held[tight] = self._weights[tight] = 0.0
        self._weights[idle] = _LIMP * self._steps[idle]
        values[: len(point)] -= np.bincount(self._nodes, self._weights - weights, len(point))
        point[self._idle[0]] = self._idle[1]
        return (self.s * self.d)[straight] @ (np.abs(lean) <= _CLEAR)

    def add_held(self, residual: Array) -> None:
        residual += np.bincount(self._nodes, self.signs * self._held, len(residual))

    def follow_held(self, step: Array, point: Array) -> None:
        self._held -= self._weights * self.signs * step[self._nodes]
        np.maximum(self._held[self._straight], 0.0, out=self._held[self._straight])
        point[self._idle[0]] = self._idle[1]


class ConeSlacks:
    """A part of the barrier method, at its nodes and at the places of its edges' values."""

    def __init__(self, part: BarrierCone, rows: slice, nodes: Array, edges: slice) -> None:
        """The nodes are those of the rows, and then the part's further ones."""
        self.part, self.degree, self._rows, self._edges = part, part.degree, rows, edges
        self._nodes, self._own = nodes, nodes[: part.size]

    def start(self, point: Array, z: Array, steps: Array, mu: float) -> None:
        """The last dual plus a central one, and a slack so deep that their product is near mu."""
        part, z, last = self.part, z[self._rows], point[self._own]
        natural = np.sqrt(mu / steps[self._rows])
        margins = mu / np.maximum(part.pooled(np.abs(last)), natural)
        part.start(z, margins, mu)
        push, needed = part.s + z, np.maximum(part.violations(z), 0.0) + margins
        part.s = part.s - push * np.maximum(1 - needed / (part.pooled(np.abs(push)) + TINY), 0.0)
        point[self._own] = part.y = part.y + last

    @property
    def gap(self) -> float:
        return float(self.part.s @ self.part.y)

    def linearise(self, point: Array, residual: Array, values: Array) -> None:
        diagonal, edges = self.part.update_scaling()
        residual[self._own] += self.part.s
        values[self._nodes] -= diagonal
        values[self._edges] = -edges

    def aim(self, b: Array, mu: float = 0.0, trust: float = 0.0) -> None:
        self._shift = -self.part.s
        if trust:
            self._shift += self.part.target(mu, trust * self._ds, self._dy)
        b[self._own] -= self._shift

    def follow(self, step: Array) -> float:
        self._dy = step[self._own]
        self._ds = self._shift - self.part.apply_scaling(self._dy)
        return self.part.inverse_max_step(self._ds, self._dy, 1.0)

    def advance(self, length: float) -> None:
        self.part.advance((length, length), self._ds, self._dy, self._dy)

    def hold(self, point: Array, values: Array) -> float:
        self._held = self.part.s
        return self.gap

    def add_held(self, residual: Array) -> None:
        residual[self._own] += self._held

    def follow_held(self, step: Array, point: Array) -> None:
        self._held = self._held - self.part.apply_scaling(step[self._own])
