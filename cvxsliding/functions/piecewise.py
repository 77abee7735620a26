"""Piecewise linear-quadratic functions of one entry, whose dual set is an interval.

g(z) = max over lower <= y <= upper of y z - softness y^2 / 2,    with lower <= 0 <= upper.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.caching import cached_property
from cvxsliding.functions.base import Function, Graph, Unknowns
from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.graph import filled
from cvxsliding.functions.second_order import squares_graph
from cvxsliding.operators.affine import Affine


@dataclass(eq=False)
class Piecewise(Function):
    """A piecewise linear-quadratic function of each entry.

    Without softness this is |z|, the hinge, z <= 0 or z == 0; with it, Huber's loss or the
    squared hinge. The flags describe a function whose entries are all of one of those families.
    """

    lower: Array
    upper: Array
    softness: Array
    width = 1
    per_group = ("lower", "upper", "softness")

    @classmethod
    def uniform(cls, size: int, lower: float, upper: float, softness: float = 0.0) -> "Piecewise":
        return cls(*(np.full(size, value, dtype=float) for value in (lower, upper, softness)))

    @classmethod
    def nonpositive(cls, size: int) -> "Piecewise":
        return cls.uniform(size, 0.0, np.inf)

    @classmethod
    def nonnegative(cls, size: int) -> "Piecewise":
        return cls.uniform(size, -np.inf, 0.0)

    @classmethod
    def zero(cls, size: int) -> "Piecewise":
        return cls.uniform(size, -np.inf, np.inf)

    @cached_property
    def is_smooth(self) -> bool:
        return bool(self.softness.all())

    @cached_property
    def is_constraint(self) -> bool:
        return bool(self.upper[0] - self.lower[0] == np.inf and self.softness[0] == 0)

    @property
    def is_kink(self) -> bool:
        return not (self.is_smooth or self.is_constraint)

    @property
    def is_absolute_value(self) -> bool:
        return self.is_kink and bool((self.lower == -self.upper).all())

    @cached_property
    def _is_soft(self) -> bool:
        return bool(self.softness.any())

    @cached_property
    def _finite_slopes(self) -> tuple[Array, Array]:
        lower = np.where(np.isinf(self.lower), 0.0, self.lower)
        upper = np.where(np.isinf(self.upper), 0.0, self.upper)
        return lower, upper

    def values(self, z: Array) -> Array:
        if self._is_soft:
            y = self.subgradient(z)
            return y * (z - self.softness * y / 2)
        lower, upper = self._finite_slopes
        return np.maximum(lower * z, upper * z)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        free = v / (step + self.softness)
        y = clip(free, self.lower, self.upper)
        return np.where(y == free, self.softness * y, v - step * y), y

    def project(self, w: Array, rate: Array) -> Array:
        return clip(w / (1 + rate * self.softness) if self._is_soft else w, self.lower, self.upper)

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        return Curvature(((y > self.lower) & (y < self.upper)) / (step + self.softness))

    def subgradient(self, z: Array) -> Array:
        if self.is_smooth:
            return clip(z / self.softness, self.lower, self.upper)
        lower, upper = self._finite_slopes
        return np.where(z > 0, upper, np.where(z < 0, lower, 0.0))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        if self.is_constraint:
            return Graph(filled(self.size, 0.0), [(self, z)])
        quadratic = Graph(filled(self.size, 0.0), [])
        if self._is_soft:
            # The least, over u, of u^2 / (2 softness) and the function without softness at z - u.
            u = unknowns(self.size)
            quadratic = squares_graph(u, 0.5 / self.softness, unknowns, sizes)
            z = z.minus(u)
        level = unknowns(self.size)
        sides = []
        for sign, slope in (1.0, self.upper), (-1.0, self.lower):
            # A finite slope asks for slope * z <= level, and an infinite one for sign * z <= 0.
            is_finite = np.isfinite(slope)
            piece = z.scaled(np.where(is_finite, slope, sign))
            sides.append(piece.minus(level.scaled(is_finite.astype(float))))
        is_equality = np.isinf(self.lower) & np.isinf(self.upper)
        if is_equality.any():  # no side bounds these levels from below
            sides.append(level.take(np.flatnonzero(is_equality)).scaled(-1.0))
        total = Affine.total([level, quadratic.level])
        return Graph(total, [at_most_zero(*sides), *quadratic.cones])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        y = clip(y, self.lower, self.upper)
        return y, self.softness * y * y / 2

    def recession(self) -> Function:
        return Piecewise(self.lower, self.upper, np.zeros(self.size))

    def violation(self, z: Array, sizes: Array) -> Array:
        is_forbidden = np.isinf(np.where(z > 0, self.upper, self.lower)) & (self.softness == 0)
        return np.abs(z) * is_forbidden / (sizes + TINY)

    def smoothness(self) -> Array:
        return 1 / self.softness

    def dual_radii(self) -> Array:
        return np.maximum(self.upper, -self.lower)

    def scaled(self, factors: Array) -> "Piecewise":
        return Piecewise(self.lower * factors, self.upper * factors, self.softness / factors)

    def kind(self) -> Hashable:
        is_open_above = bool(self.upper[0] == np.inf)
        return Piecewise, bool(self.softness[0]), is_open_above, self.is_constraint

    def describe(self) -> str:
        if self.is_smooth:
            return "Huber or squared hinge"
        if self.is_constraint:
            return "linear constraint"
        return "l1" if self.is_absolute_value else "hinge"


def at_most_zero(*parts: Affine) -> tuple[Function, Affine]:
    """Return the inequalities parts <= 0, as a cone of a `Graph`."""
    rows = Affine.stacked(parts).compact()
    return Piecewise.nonpositive(rows.size), rows
