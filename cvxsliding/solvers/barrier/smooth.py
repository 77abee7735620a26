"""Smooth losses beside the barriers. They need no barrier, only steps that are not too long."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.base import Function
from cvxsliding.functions.curvature import Curvature
from cvxsliding.solvers.barrier.base import Interior


class Differentiable(Interior):
    """The dual is the gradient at z."""

    degree = 0

    def __init__(self, function: Function, z: Array, sizes: Array, rates: Array) -> None:
        self.function = function
        self._move_to(z)

    def _move_to(self, z: Array) -> None:
        self.z = z
        self.value, self.gradient = self.function.linearised(z)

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

    def surprise(self, length: float) -> float:
        move = length * self.dz
        rise = self.function.values(self.z + move).sum() - self.value - self.gradient @ move
        return float(rise - 0.8 * move @ self.hessian.apply(move) - 1e-14 * abs(self.value))

    def advance(self, length: float) -> None:
        self._move_to(self.z + length * self.dz)

    def pair(self) -> tuple[Array, Array]:
        return self.z, self.gradient
