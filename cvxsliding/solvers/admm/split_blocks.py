"""The blocks g(Kx + c) that ADMM splits off as g(z) with z = Kx + c, each with its penalties."""

import numpy as np

from cvxsliding.arrays import Array, fill_zeros
from cvxsliding.functions.eigenvalues import NegativeLogDet
from cvxsliding.functions.nuclear import Nuclear
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.spectral import SemidefiniteCone
from cvxsliding.functions.square import Square
from cvxsliding.functions.triangles import positions, triangle
from cvxsliding.model.blocks import Block
from cvxsliding.solvers.admm.partial_svd import PartialSVD

# An equality with a penalty so much higher than the others is as good as eliminated.
_EQUALITY_FACTOR = 1e4
# Rows of a matrix are rescaled once their penalties are out of balance by this factor.
_IMBALANCE = 10.0
# In a cone, a diagonal entry or its dual may vanish. Each is raised by this fraction of the mean.
_FLOOR = 0.1


class SplitBlock:
    """A block whose rows have the penalties rho * `weights`, for ADMM's one parameter rho."""

    def __init__(self, block: Block, weights: Array) -> None:
        self.block = block
        self.function = block.function
        self.weights = weights
        self.work = self.function.work
        self._is_homogeneous = self.function.recession() is self.function

    def penalties(self, rho: float) -> Array:
        return rho * self.weights

    def resolve(self, v: Array, step: Array, allowed_error: float) -> tuple[Array, Array]:
        """Return the prox z and the subgradient y, with an error in the penalties' norm."""
        return self.function.resolve(v, step)

    def value(self, z: Array, y: Array) -> float:
        """Return g(z). For a norm that is y'z, which needs no decomposition."""
        if self.function.is_constraint:
            return 0.0
        return float(y @ z if self._is_homogeneous else self.function.values(z).sum())

    def equilibrate(self, metric: Array) -> None:
        """Set the weights that give each row unit length in the inverse of this metric on x."""
        squared_norms = self.block.operator.squares.apply(1 / metric)
        self.weights = 1 / fill_zeros(self.function.pooled(squared_norms))

    def rebalance(self, z: Array, y: Array) -> bool:
        """Adapt the weights to an iterate, and return whether they have changed."""
        return False


class _PiecewiseBlock(SplitBlock):
    """A piecewise linear function, whose equalities get a higher penalty."""

    def penalties(self, rho: float) -> Array:
        assert isinstance(self.function, Piecewise)
        is_equality = np.isinf(self.function.lower) & np.isinf(self.function.upper)
        return rho * np.where(is_equality, _EQUALITY_FACTOR, 1.0) * self.weights


class _SquaresBlock(SplitBlock):
    """A sum of squares. With its own curvature as the penalty, one step minimises it exactly."""

    def penalties(self, rho: float) -> Array:
        return self.function.smoothness()


class _NuclearBlock(SplitBlock):
    """A nuclear norm, whose prox may be inexact."""

    def __init__(self, block: Block, weights: Array, function: Nuclear) -> None:
        super().__init__(block, weights)
        self._svd = PartialSVD(function)

    def resolve(self, v: Array, step: Array, allowed_error: float) -> tuple[Array, Array]:
        result = self._svd.resolve(v, step[0], allowed_error * np.sqrt(step[0]))
        self.work = self._svd.work
        return result


class _SemidefiniteBlock(SplitBlock):
    """The semidefinite cone or a log-determinant, under an adaptive diagonal scaling D Z D.

    Such a scaling leaves the cone as it is, and adds a constant to the log-determinant.
    """

    def __init__(self, block: Block, weights: Array, order: int) -> None:
        super().__init__(block, weights)
        self._order = order

    def resolve(self, v: Array, step: Array, allowed_error: float) -> tuple[Array, Array]:
        root = np.sqrt(step)
        z, y = self.function.resolve(v / root, np.ones(len(v)))
        return z * root, y / root

    def rebalance(self, z: Array, y: Array) -> bool:
        """Choose D so that the scaled primal and dual matrices have proportional diagonals."""
        root = np.sqrt(self.weights)
        ratios = self._diagonals(y / root) / self._diagonals(z * root)
        ratios /= np.exp(np.log(ratios).mean(axis=1, keepdims=True))
        if not _IMBALANCE < ratios.max() / ratios.min() < np.inf:
            return False
        rows, columns, _ = triangle(self._order)
        self.weights = self.weights * np.sqrt(ratios[:, rows] * ratios[:, columns]).ravel()
        return True

    def _diagonals(self, packed: Array) -> Array:
        """Return the magnitudes on each matrix's diagonal, which in a cone are kept from zero."""
        diagonals = np.abs(self.function.grouped(packed))[:, positions(self._order).diagonal()]
        floor = _FLOOR if self.function.is_constraint else 0.0
        return diagonals + floor * diagonals.mean(axis=1, keepdims=True)


def split_block(block: Block, weights: Array) -> SplitBlock:
    """Return the kind of split block that suits the block's function."""
    match block.function:
        case Square():
            return _SquaresBlock(block, weights)
        case Nuclear() as function:
            return _NuclearBlock(block, weights, function)
        case Piecewise():
            return _PiecewiseBlock(block, weights)
        case NegativeLogDet(order=order) | SemidefiniteCone(order=order):
            return _SemidefiniteBlock(block, weights, order)
    return SplitBlock(block, weights)
