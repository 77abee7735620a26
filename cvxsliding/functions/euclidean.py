"""The function weight * |z|_2 of each group, whose prox is block soft-thresholding."""

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.functions.base import Graph, Unknowns, Weighted
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.graph import interleaved
from cvxsliding.functions.second_order import SecondOrderCone
from cvxsliding.operators.affine import Affine


class Norm2(Weighted):
    """The 2-norm of each group, times a weight."""

    name = "2-norm"
    is_sign_symmetric = is_rotation_invariant = True

    def values(self, z: Array) -> Array:
        return self.weight * self.group_norms(z)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        shrinkage = self._shrinkage(v, step)
        return v * (1 - shrinkage), v * (shrinkage / step)

    def _shrinkage(self, v: Array, step: Array) -> Array:
        """Return the fraction of v that the prox removes, and that so goes to the dual."""
        radius = self.weight * step[:: self.width]
        return self.spread(radius / np.maximum(self.group_norms(v), radius))

    def project(self, w: Array, rate: Array) -> Array:
        return w * self.spread(self.weight / np.maximum(self.group_norms(w), self.weight))

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        diagonal = self._shrinkage(v, step) / step
        radial = np.sqrt(diagonal) * z / self.spread(self.group_norms(z) + TINY)
        return Curvature(diagonal, (RankOnes.per_group(self.grouped(radial), -1.0),))

    def subgradient(self, z: Array) -> Array:
        return z / self.spread(self.group_norms(z) + TINY) * self.spread(self.weight)

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        level = unknowns(self.groups)
        cone = SecondOrderCone(self.groups, self.width + 1)
        return Graph(level.scaled(self.weight), [(cone, interleaved(self.groups, z, level))])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        return self._within_unit_ball(y, self.group_norms(y) / self.weight)

    def dual_radii(self) -> Array:
        return self.weight
