"""The relative entropy a log(a / b), where both a and b vary."""

import numpy as np
from scipy.special import rel_entr

from cvxsliding.arrays import TINY, Array
from cvxsliding.functions.base import Graph, Unknowns
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.graph import interleaved
from cvxsliding.functions.half_line import OnOrthant, positive
from cvxsliding.functions.nonsymmetric import ExponentialCone
from cvxsliding.functions.roots import increasing_root
from cvxsliding.operators.affine import Affine


class RelativeEntropy(OnOrthant):
    """The function weight * a log(a / b), where each group is (a, b) and the width is 2."""

    name = "relative entropy"

    def values(self, z: Array) -> Array:
        return self.weight * rel_entr(z[::2], z[1::2])

    def _slopes(self, log_ratio: Array) -> Array:
        return (self.weight * [1 + log_ratio, -np.exp(log_ratio)]).T.ravel()

    def subgradient(self, z: Array) -> Array:
        return self._slopes(np.log(positive(z[::2])) - np.log(positive(z[1::2])))

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        """Find u for which (a - 1 - u, b + e^u) has the ratio e^u: the prox for a unit step."""
        weighted_step = step[::2] * self.weight
        a, b = self.grouped(v).T / weighted_step
        lowest = np.where(b < 0, np.log(np.abs(b) + TINY), -np.inf)
        is_zero = a - 1 <= lowest
        lower = np.maximum(lowest, np.minimum(a - 2, -np.log(np.abs(b) + 1) - 1))
        upper = np.minimum(a - 1, np.log(np.abs(b) + np.sqrt(np.abs(a)) + 1))

        def equation(u: Array) -> tuple[Array, Array]:
            ratio = np.exp(u)
            return (b + ratio) * ratio + u + 1 - a, (b + 2 * ratio) * ratio + 1

        u = increasing_root(equation, np.where(is_zero, upper, lower), upper, upper)
        # The larger entry suffers less from cancellation, and the ratio gives the other.
        large = (
            np.maximum(np.where(u > 0, a - 1 - u, b + np.exp(u)), 0.0) * weighted_step * ~is_zero
        )
        small = large * np.exp(-np.abs(u))
        z = np.where(u > 0, [large, small], [small, large]).T.ravel()
        return z, np.where(self.spread(is_zero), v / step, self._slopes(u))

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        is_zero = self.everywhere(z == 0)
        normal = np.column_stack([np.ones(self.groups), y[1::2] / self.weight])
        schur = z[::2] / self.weight + step[::2] * (normal**2).sum(axis=1)
        rank_one = RankOnes.per_group(normal * (~is_zero[::2] / np.sqrt(schur))[:, None], 1.0)
        return Curvature(is_zero / step, (rank_one,))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        level = unknowns(self.groups)
        rows = interleaved(self.groups, level.scaled(-1.0), z)
        return Graph(level.scaled(self.weight), [(ExponentialCone(self.groups), rows)])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        """Move the cheaper of p and q into exp(p / weight - 1) <= -q / weight, where it is 0."""
        p, q = self.grouped(y).T
        lower_p = np.minimum(p, self.weight * (1 + np.log(np.maximum(-q, 0.0) / self.weight)))
        lower_q = np.minimum(q, -self.weight * np.exp(p / self.weight - 1))
        moved = np.where(p - lower_p < q - lower_q, [lower_p, q], [p, lower_q])
        return moved.T.ravel(), np.zeros(self.groups)

    def typical_slopes(self, sizes: Array) -> Array:
        return self.spread(self.weight)
