"""The relative entropy of two entries that both vary."""

import numpy as np
from scipy.special import rel_entr

from cvxsliding.arrays import TINY, Array
from cvxsliding.functions.base import Function, Weighted
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.graph import Graph, Unknowns, interleaved
from cvxsliding.functions.half_line import positive
from cvxsliding.functions.nonsymmetric import ExponentialCone
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.roots import increasing_root
from cvxsliding.operators.affine import Affine


class RelativeEntropy(Weighted):
    """weight * a log(a / b), where each group is (a, b) and the width is 2."""

    name = "relative entropy"

    def values(self, z: Array) -> Array:
        return self.weight * rel_entr(z[::2], z[1::2])

    def _slopes(self, log_ratio: Array) -> Array:
        return (self.weight * [1 + log_ratio, -np.exp(log_ratio)]).T.ravel()

    def subgradient(self, z: Array) -> Array:
        return self._slopes(np.log(positive(z[::2])) - np.log(positive(z[1::2])))

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        """In units of the reach, the prox is (a - 1 - u, b + e^u), whose ratio must be e^u."""
        reach = step[::2] * self.weight
        a, b = self.grouped(v).T / reach
        lowest = np.where(b < 0, np.log(np.abs(b) + TINY), -np.inf)
        is_zero = a - 1 <= lowest
        lower = np.maximum(lowest, np.minimum(a - 2, -np.log(np.abs(b) + 1) - 1))
        upper = np.minimum(a - 1, np.log(np.abs(b) + np.sqrt(np.abs(a)) + 1))

        def equation(u: Array) -> tuple[Array, Array]:
            ratio = np.exp(u)
            return (b + ratio) * ratio + u + 1 - a, (b + 2 * ratio) * ratio + 1

        u = increasing_root(equation, np.where(is_zero, upper, lower), upper, upper)
        # The larger entry suffers less from cancellation, and the ratio gives the other.
        large = np.maximum(np.where(u > 0, a - 1 - u, b + np.exp(u)), 0.0) * reach * ~is_zero
        small = large * np.exp(-np.abs(u))
        z = np.where(u > 0, [large, small], [small, large]).T.ravel()
        return z, np.where(self.spread(is_zero), v / step, self._slopes(u))

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        is_zero = self.everywhere(z == 0)
        normal = np.column_stack([np.ones(self.groups), y[1::2] / self.weight])
        give = z[::2] / self.weight + step[::2] * (normal**2).sum(axis=1)
        bend = RankOnes.per_group(normal * (~is_zero[::2] / np.sqrt(give))[:, None], 1.0)
        return Curvature(is_zero / step, (bend,))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        level = unknowns(self.groups)
        rows = interleaved(self.groups, level.scaled(-1.0), z)
        return Graph(level.scaled(self.weight), [(ExponentialCone(self.groups), rows)])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        """Zero on the set exp(p / weight - 1) <= -q / weight. The cheaper of p and q gives way."""
        p, q = self.grouped(y).T
        lower_p = np.minimum(p, self.weight * (1 + np.log(np.maximum(-q, 0.0) / self.weight)))
        lower_q = np.minimum(q, -self.weight * np.exp(p / self.weight - 1))
        moved = np.where(p - lower_p < q - lower_q, [lower_p, q], [p, lower_q])
        return moved.T.ravel(), np.zeros(self.groups)

    def domain(self) -> Function:
        return Piecewise.nonnegative(self.size)

    def interior_direction(self) -> Array:
        return np.ones(self.size)

    def floor(self) -> float:
        return -np.inf

    def typical_slopes(self, sizes: Array) -> Array:
        return self.spread(self.weight)
