"""The interface of a linear map."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import EPSILON, Array, Matrix, add_up, dense
from cvxsliding.caching import cached_property

VectorMap = Callable[[Array], Array]

# Work is counted in nominal nanoseconds and never timed, so that every solve is reproducible.
CALL_WORK = 1000.0
DENSE_ENTRY_WORK = 0.15
SPARSE_ENTRY_WORK = 1.0
FLOP_WORK = 0.018

PANEL_ENTRIES = 1 << 16
# Below this fraction of nonzeros, a sparse Gram product beats a dense one.
SPARSE_DENSITY = 0.04
# The root mean square of this many normal numbers is within 0.13 and 2.3 but once in a million.
PROBES = 8


class Operator(ABC):
    """A real matrix, known through its products."""

    shape: tuple[int, int]
    work: float
    """The cost of one product."""
    stored: float
    """The number of entries of the explicit matrix, or infinity if it must never be formed."""
    precision: float = EPSILON
    """The rounding of one product, relative to its summands."""
    has_columns = False
    """Whether `column_block` costs no more than the entries that it returns."""

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Return the product Kx. It may be a view of x, so callers must not write to it."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """Return the product K'y. It may be a view of y."""

    @abstractmethod
    def rows(self, index: Array) -> Matrix:
        """Return some rows, as a dense or a CSR array."""

    @abstractmethod
    def entrywise(self, power: int) -> "Operator":
        """Return roughly the map with entries |K_ij| ** power, for power 0 or 2, for scaling."""

    @cached_property
    def squares(self) -> "Operator":
        """The map whose entries are roughly the squares of this one's."""
        return self.entrywise(2)

    def row_sizes(self, x: Array) -> Array:
        """Return the 2-norm of the summands of each entry of Kx.

        Where entries cannot be read, `squares` knows only the norms of rows and columns. This
        measures at x itself, at the price of `PROBES` products.
        """
        if np.isfinite(self.stored):
            return np.sqrt(np.maximum(self.squares.apply(x * x), 0.0))
        return np.sqrt(probed_squares(self.apply, x))

    def column_sizes(self, y: Array) -> Array:
        """Return the 2-norm of the summands of each entry of K'y."""
        if np.isfinite(self.stored):
            return np.sqrt(np.maximum(self.squares.adjoint(y * y), 0.0))
        return np.sqrt(probed_squares(self.adjoint, y))

    def matrix(self) -> Matrix:
        return self.rows(np.arange(self.shape[0]))

    def column_block(self, index: Array) -> Matrix:
        """Return a copy of some columns, as a dense or a CSC array."""
        block = self.matrix()[:, index]
        return block.tocsc() if sp.issparse(block) else block

    def gram(self, weights: Array) -> Array:
        """Return the Gram matrix K' diag(weights) K."""
        total = np.zeros((self.shape[1], self.shape[1]))
        self.add_gram(total, weights)
        return total

    @property
    def gram_work(self) -> float:
        """The cost of `gram`."""
        height, width = self.shape
        if not np.isfinite(self.stored):
            return 2 * width * self.work
        return height * width * (FLOP_WORK * width + 1)

    def add_gram(self, total: Array, weights: Array) -> None:
        """Add K' diag(weights) K to `total`, one panel of rows at a time."""
        if not np.isfinite(self.stored):
            for row, unit in zip(total, np.eye(len(total)), strict=True):
                row += self.adjoint(weights * self.apply(unit))
            return
        active = np.flatnonzero(weights)
        height = PANEL_ENTRIES * self.shape[0] // max(int(self.stored), 1)
        height = max(height, min(self.shape[1], 512))
        height = min(height, 16 * max(PANEL_ENTRIES // self.shape[1], 256))
        for start in range(0, len(active), height):
            index = active[start : start + height]
            _add_panel_gram(total, self.rows(index), weights[index, None])


def probed_squares(multiply: VectorMap, vector: Array) -> Array:
    """Return an unbiased estimate of the sum of the squared summands of each entry of a product."""
    random = np.random.default_rng(0)
    images = (multiply(vector * random.standard_normal(len(vector))) for _ in range(PROBES))
    return add_up(image * image for image in images) / PROBES


def _add_panel_gram(total: Array, panel: Matrix, weights: Array) -> None:
    if sp.issparse(panel) and panel.nnz < SPARSE_DENSITY * panel.shape[0] * panel.shape[1]:
        square = (panel.T @ panel.multiply(weights)).tocoo()
        total[square.row, square.col] += square.data
    else:
        panel = dense(panel)
        panel *= np.sqrt(weights)
        total += panel.T @ panel


class RankOne(Operator):
    """The outer product of two vectors, which stands in for entries that cannot be read."""

    def __init__(self, left: Array, right: Array) -> None:
        self.left, self.right = left, right
        self.shape = (len(left), len(right))
        self.work = CALL_WORK + sum(self.shape)
        self.stored = len(left) * len(right)

    @classmethod
    def filled(cls, shape: tuple[int, int], value: float) -> "RankOne":
        return cls(np.full(shape[0], value), np.ones(shape[1]))

    @classmethod
    def with_sums(cls, row_sums: Array, column_sums: Array) -> "RankOne":
        """Return the matrix with these sums, which is exact for entries of the form r_i c_j."""
        return cls(row_sums / (row_sums.sum() or 1.0), column_sums)

    def apply(self, x: Array) -> Array:
        return self.left * (self.right @ x)

    def adjoint(self, y: Array) -> Array:
        return self.right * (self.left @ y)

    def rows(self, index: Array) -> Matrix:
        return np.outer(self.left[index], self.right)

    def entrywise(self, power: int) -> Operator:
        return RankOne(np.abs(self.left) ** power, np.abs(self.right) ** power)
