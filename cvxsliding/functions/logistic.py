"""The logistic loss log(1 + exp(z))."""

import numpy as np
from scipy.special import entr, expit, xlog1py

from cvxsliding.arrays import Array, clip
from cvxsliding.functions.base import Function, Graph, Unknowns
from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.exponential import LogSumExp, OfExponentials
from cvxsliding.functions.graph import filled, interleaved
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.roots import increasing_root
from cvxsliding.operators.affine import Affine


class Logistic(OfExponentials):
    """The function weight * log(1 + exp(z))."""

    name = "logistic"

    def values(self, z: Array) -> Array:
        return self.weight * np.logaddexp(0.0, z)

    def subgradient(self, z: Array) -> Array:
        return self.weight * expit(z)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        weighted_step = step * self.weight

        def equation(z: Array) -> tuple[Array, Array]:
            probability = expit(z)
            return z + weighted_step * probability - v, 1 + weighted_step * probability * (
                1 - probability
            )

        lower = v - weighted_step
        z = increasing_root(equation, lower, v, clip(np.zeros(self.size), lower, v))
        return z, self.subgradient(z)

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        second = y * expit(-z)
        return Curvature(second / (1 + step * second))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        pairs = interleaved(self.size, z, filled(self.size, 0.0))
        return LogSumExp(self.weight, 2).graph(pairs, unknowns)

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        y = clip(y, 0.0, self.weight)
        probability = y / self.weight
        return y, self.weight * (xlog1py(1 - probability, -probability) - entr(probability))

    def recession(self) -> Function:
        return Piecewise(np.zeros(self.size), self.weight, np.zeros(self.size))

    def smoothness(self) -> Array:
        return self.weight / 4
