"""The blocks that are resolved on a copy of their rows, each with its own penalty."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.eigenvalues import NegativeLogDet
from cvxsliding.functions.nuclear import Nuclear
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.spectral import SemidefiniteCone
from cvxsliding.functions.square import Square
from cvxsliding.functions.triangles import positions, triangle
from cvxsliding.model.blocks import Block
from cvxsliding.solvers.admm.leading import LeadingTriplets

# An equality with a penalty so much higher than the others is as good as eliminated.
_EQUALITY_FACTOR = 1e4
# Rows of a matrix are rescaled once their penalties are out of balance by this factor.
_IMBALANCE = 10.0
# In a cone, a diagonal entry or its dual may vanish. Each counts as this share of the mean more.
_FLOOR = 0.1


class CopiedBlock:
    """Its `rates` are the penalties of its rows, when the common factor is 1."""

    def __init__(self, block: Block, rates: Array) -> None:
        self.block, self.function, self.rates = block, block.function, rates
        self.work = self.function.work
        self._is_homogeneous = self.function.recession() is self.function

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


class _Intervals(CopiedBlock):
    def __init__(self, block: Block, rates: Array, function: Piecewise) -> None:
        super().__init__(block, rates)
        is_equality = np.isinf(function.lower) & np.isinf(function.upper)
        self._emphasis = np.where(is_equality, _EQUALITY_FACTOR, 1.0)

    def penalties(self, factor: float) -> Array:
        return factor * self._emphasis * self.rates


class _Squares(CopiedBlock):
    """With its own curvature as the penalty, one step minimises it exactly."""

    def penalties(self, factor: float) -> Array:
        return self.function.smoothness()


class _LowRank(CopiedBlock):
    def __init__(self, block: Block, rates: Array, function: Nuclear) -> None:
        super().__init__(block, rates)
        self._triplets = LeadingTriplets(function)

    def resolve(self, v: Array, step: Array, allowed_error: float) -> tuple[Array, Array]:
        result = self._triplets.resolve(v, step[0], allowed_error * np.sqrt(step[0]))
        self.work = self._triplets.work
        return result


class _Definite(CopiedBlock):
    """The semidefinite cone or a log-determinant, where each row may have a unit of its own.

    Scaling rows and columns alike leaves the one as it is, and adds a constant to the other.
    """

    def __init__(self, block: Block, rates: Array, order: int) -> None:
        super().__init__(block, rates)
        self._order = order

    def resolve(self, v: Array, step: Array, allowed_error: float) -> tuple[Array, Array]:
        root = np.sqrt(step)
        z, y = self.function.resolve(v / root, np.ones(len(v)))
        return z * root, y / root

    def rebalance(self, z: Array, y: Array) -> bool:
        diagonal, (rows, columns, _) = positions(self._order).diagonal(), triangle(self._order)
        root = np.sqrt(self.rates)
        primal, dual = (np.abs(self.function.grouped(a))[:, diagonal] for a in (z * root, y / root))
        floor = _FLOOR * self.function.is_constraint
        primal, dual = (a + floor * a.mean(axis=1, keepdims=True) for a in (primal, dual))
        wanted = dual / primal
        wanted /= np.exp(np.log(wanted).mean(axis=1, keepdims=True))
        if not _IMBALANCE < wanted.max() / wanted.min() < np.inf:
            return False
        self.rates = self.rates * np.sqrt(wanted[:, rows] * wanted[:, columns]).ravel()
        return True


def part_for(block: Block, rates: Array) -> CopiedBlock:
    match block.function:
        case Square():
            return _Squares(block, rates)
        case Nuclear() as function:
            return _LowRank(block, rates, function)
        case Piecewise() as function:
            return _Intervals(block, rates, function)
        case NegativeLogDet(order=order) | SemidefiniteCone(order=order):
            return _Definite(block, rates, order)
    return CopiedBlock(block, rates)
