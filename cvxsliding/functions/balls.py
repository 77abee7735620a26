"""The indicator of the ball {z : |z|_p <= radius}, for the 1-norm and the 2-norm."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.functions.base import Function, Graph, Indicator, Unknowns
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.graph import filled, interleaved, totals
from cvxsliding.functions.maximum import project_on_l1_ball
from cvxsliding.functions.piecewise import Piecewise, at_most_zero
from cvxsliding.functions.second_order import SecondOrderCone
from cvxsliding.operators.affine import Affine


@dataclass(eq=False)
class Ball(Indicator):
    """The constraint |z|_p <= radius, for p of 1 or 2 and a positive radius."""

    radius: Array
    width: int
    p: int
    is_sign_symmetric = True
    per_group = ("radius",)
    parameters = ("p",)

    def _norms(self, z: Array) -> Array:
        return self.group_norms(z) if self.p == 2 else self.group_sums(np.abs(z))

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        if self.p == 1:
            z = project_on_l1_ball(self.grouped(v), self.radius).ravel()
            return z, (v - z) / step
        fraction = self.spread(self.radius / np.maximum(self._norms(v), self.radius))
        return v * fraction, v * (1 - fraction) / step

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        outside = self.spread(self._norms(v) > self.radius)
        if self.p == 1:
            fraction = np.ones(self.size)
            diagonal = (z == 0).astype(float)
            normal = np.sign(z)
        else:
            fraction = self.spread(self.radius / np.maximum(self._norms(v), self.radius))
            diagonal = 1 - fraction
            normal = z
        normal = outside * normal / self.spread(self.group_norms(normal) + TINY)
        face = RankOnes.per_group(self.grouped(normal * np.sqrt(fraction / step)), 1.0)
        return Curvature(outside * diagonal / step, (face,))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        radius = Affine.constant(self.radius)
        if self.p == 2:
            cone = SecondOrderCone(self.groups, self.width + 1)
            return Graph(filled(self.groups, 0.0), [(cone, interleaved(self.groups, z, radius))])
        absolute = unknowns(self.size)
        bounds = z.minus(absolute), z.scaled(-1.0).minus(absolute)
        excess = totals(absolute, self.groups).minus(radius)
        return Graph(filled(self.groups, 0.0), [at_most_zero(*bounds, excess)])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        return y, self.radius * self.multipliers(y)

    def recession(self) -> Function:
        return Piecewise.zero(self.size)

    def multipliers(self, y: Array) -> Array:
        """Return the dual of each inequality |z|_p <= radius."""
        return self.group_norms(y) if self.p == 2 else self.grouped(np.abs(y)).max(axis=1)

    def violation(self, z: Array, sizes: Array) -> Array:
        excess = np.maximum(self._norms(z) - self.radius, 0.0)
        return excess / (self.radius + 1e-6 * self._norms(sizes))

    def reference_sizes(self, sizes: Array, offset: Array) -> Array:
        return np.hypot(offset, self.spread(self.radius / self.width ** (1 / self.p)))

    def describe(self) -> str:
        return f"l{self.p} ball"
