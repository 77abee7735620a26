"""The logistic loss."""

import numpy as np
from scipy.special import entr, expit, xlog1py

from cvxsliding.arrays import Array, clip
from cvxsliding.functions.base import Function, Weighted
from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.exponential import LogSumExp
from cvxsliding.functions.graph import Graph, Unknowns, filled, interleaved
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.roots import increasing_root
from cvxsliding.operators.affine import Affine


class Logistic(Weighted):
    """weight * log(1 + exp(z))."""

    name = "logistic"
    is_smooth = True

    def values(self, z: Array) -> Array:
        return self.weight * np.logaddexp(0.0, z)

    def subgradient(self, z: Array) -> Array:
        return self.weight * expit(z)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        reach = step * self.weight

        def equation(z: Array) -> tuple[Array, Array]:
            share = expit(z)
            return z + reach * share - v, 1 + reach * share * (1 - share)

        z = increasing_root(equation, v - reach, v, clip(np.zeros(self.size), v - reach, v))
        return z, self.subgradient(z)

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        second = y * expit(-z)
        return Curvature(second / (1 + step * second))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        pairs = interleaved(self.size, z, filled(self.size, 0.0))
        return LogSumExp(self.weight, 2).graph(pairs, unknowns)

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        y = clip(y, 0.0, self.weight)
        share = y / self.weight
        return y, self.weight * (xlog1py(1 - share, -share) - entr(share))

    def recession(self) -> Function:
        return Piecewise(np.zeros(self.size), self.weight, np.zeros(self.size))

    def smoothness(self) -> Array:
        return self.weight / 4

    def reference_sizes(self, sizes: Array, offset: Array) -> Array:
        return np.hypot(offset, 1.0)
