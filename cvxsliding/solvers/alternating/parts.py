"""The blocks that are resolved on a copy of their rows, each with its own penalty."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.eigenvalues import NegativeLogDet
from cvxsliding.functions.nuclear import Nuclear
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.square import Square
from cvxsliding.functions.triangles import positions, triangle
from cvxsliding.model.blocks import Block
from cvxsliding.solvers.alternating.leading import LeadingTriplets

# An equality with a penalty so much higher than the others is as good as eliminated.
_EQUALITY_FACTOR = 1e4
# Rows of a matrix are rescaled once their penalties are out of balance by this factor.
_IMBALANCE = 10.0


class Part:
    """Its `rates` are the penalties of its rows, when the common factor is 1."""

    def __init__(self, block: Block, rates: Array) -> None:
        self.block, self.function, self.rates = block, block.function, rates
        self.work = self.function.work
        self._is_homogeneous = self.function.recession() is self.function
        if isinstance(self.function, Piecewise):
            is_equality = np.isinf(self.function.lower) & np.isinf(self.function.upper)
            self.rates = np.where(is_equality, _EQUALITY_FACTOR * rates, rates)

    def penalties(self, factor: float) -> Array:
        return factor * self.rates

    def resolve(self, v: Array, step: Array, allowed_error: float) -> tuple[Array, Array]:
        """The error is measured in the norm that the penalties define."""
        return self.function.resolve(v, step)

    def value(self, z: Array, y: Array) -> float:
        if self.function.is_constraint:
            return 0.0
        return float(y @ z if self._is_homogeneous else self.function.values(z).sum())

    def rebalance(self, z: Array, y: Array) -> bool:
        """Adapt the rates to an iterate, and say whether they have changed."""
        return False


class _Squares(Part):
    """With its own curvature as the penalty, one step minimises it exactly."""

    def penalties(self, factor: float) -> Array:
        return self.function.smoothness()


class _LowRank(Part):
    def __init__(self, block: Block, rates: Array, function: Nuclear) -> None:
        super().__init__(block, rates)
        self._triplets = LeadingTriplets(function)

    def resolve(self, v: Array, step: Array, allowed_error: float) -> tuple[Array, Array]:
        result = self._triplets.resolve(v, step[0], allowed_error * np.sqrt(step[0]))
        self.work = self._triplets.work
        return result


class _LogDet(Part):
    """Scaling rows and columns alike only adds a constant, so each row may have its own unit."""

    def __init__(self, block: Block, rates: Array, order: int) -> None:
        super().__init__(block, rates)
        self._order = order

    def resolve(self, v: Array, step: Array, allowed_error: float) -> tuple[Array, Array]:
        root = np.sqrt(step)
        z, y = self.function.resolve(v / root, np.ones(len(v)))
        return z * root, y / root

    def rebalance(self, z: Array, y: Array) -> bool:
        diagonal, (rows, columns, _) = positions(self._order).diagonal(), triangle(self._order)
        wanted = self.function.grouped(np.abs(y / z) / self.rates)[:, diagonal]
        wanted /= np.exp(np.log(wanted).mean())
        if not _IMBALANCE < wanted.max() / wanted.min() < np.inf:
            return False
        self.rates = self.rates * np.sqrt(wanted[:, rows] * wanted[:, columns]).ravel()
        return True


def part_for(block: Block, rates: Array) -> Part:
    match block.function:
        case Square():
            return _Squares(block, rates)
        case Nuclear() as function:
            return _LowRank(block, rates, function)
        case NegativeLogDet(order=order):
            return _LogDet(block, rates, order)
    return Part(block, rates)
