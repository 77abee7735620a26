"""Smooth functions, as losses and under a bound. Steps are cut where their curvature changes."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.base import Function
from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.epigraph import Epigraph
from cvxsliding.solvers.newton.barrier.base import Interior


class Differentiable(Interior):
    """The dual is the gradient at z."""

    degree = 0

    def __init__(self, function: Function, z: Array, sizes: Array, rates: Array) -> None:
        self.function = function
        self._move_to(z)

    def _move_to(self, z: Array) -> None:
        self.z = z
        self.values, self.gradient = self.function.values(z), self.function.subgradient(z)

    @property
    def y(self) -> Array:
        return self.gradient

    def complementarity(self, length: float = 0.0) -> float:
        return 0.0

    def linearise(self, z: Array, sharpest: float) -> Curvature:
        self.hessian = self.function.hessian(self.z)
        return self.hessian

    def aim(self, centring: float, correction: float) -> Array:
        return np.zeros(len(self.z))

    def follow(self, dz: Array) -> float:
        self.dz = dz
        return 0.0

    def surprises(self, length: float) -> Array:
        move, function = length * self.dz, self.function
        excused = function.group_sums(move * (self.gradient + 0.8 * self.hessian.apply(move)))
        return function.values(self.z + move) - self.values - excused - 1e-14 * np.abs(self.values)

    def surprise(self, length: float) -> float:
        return float(self.surprises(length).sum())

    def advance(self, length: float) -> None:
        self._move_to(self.z + length * self.dz)

    def pair(self) -> tuple[Array, Array]:
        return self.z, self.gradient


class Sublevel(Interior):
    """g(z) + slack = t for each group, with the dual multiplier * (gradient, -1)."""

    def __init__(self, function: Epigraph, z: Array, sizes: Array, rates: Array) -> None:
        self.function, self.degree = function, function.groups
        (point, level), size = function.parts(z), function.parts(sizes)[1]
        self.inner = Differentiable(function.inner, point, sizes, rates)
        self.slack = np.abs(level - self.inner.values) + 0.1 * size
        self.multiplier = function.parts(rates)[1] * size
        self.d_slack = self.d_multiplier = np.zeros(self.degree)

    def _along_normal(self, lengths: Array) -> Array:
        return self.function.whole(self.function.inner.spread(lengths) * self.inner.y, -lengths)

    @property
    def y(self) -> Array:
        return self._along_normal(self.multiplier)

    def complementarity(self, length: float = 0.0) -> float:
        return (self.slack + length * self.d_slack) @ (self.multiplier + length * self.d_multiplier)

    def linearise(self, z: Array, sharpest: float) -> Curvature:
        point, level = self.function.parts(z)
        self.misfit = self.inner.values + self.slack - level
        face = self._along_normal(np.sqrt(self.multiplier / self.slack))
        return self.function.bent(self.inner.linearise(point, sharpest), self.multiplier, face)

    def aim(self, centring: float, correction: float) -> Array:
        target = centring - correction * self.d_slack * self.d_multiplier
        self.push = target / self.slack - self.multiplier
        return self._along_normal(self.push + self.multiplier / self.slack * self.misfit)

    def follow(self, dz: Array) -> float:
        move, rise = self.function.parts(dz)
        self.inner.follow(move)
        self.d_slack = rise - self.misfit - self.function.inner.group_sums(self.inner.y * move)
        self.d_multiplier = self.push - self.multiplier / self.slack * self.d_slack
        return -np.minimum(self.d_slack / self.slack, self.d_multiplier / self.multiplier).min()

    def surprise(self, length: float) -> float:
        return float(self.multiplier @ self.inner.surprises(length))

    def advance(self, length: float) -> None:
        self.inner.advance(length)
        self.slack = self.slack + length * self.d_slack
        self.multiplier = self.multiplier + length * self.d_multiplier

    def pair(self) -> tuple[Array, Array]:
        return self.function.whole(self.inner.z, self.inner.values), self.y
