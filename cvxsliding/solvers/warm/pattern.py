"""The pattern of a symmetric matrix, with an ordering and a factor that outlive the solve."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.caching import cached_property
from cvxsliding.solvers.linalg.factors import SparseLDL
from cvxsliding.solvers.linalg.symmetric import SymmetricMatrix, View

# Beyond this, the finish's dense blocks repay the cost of splitting and planning again.
_MOST_FLOPS = 2e7
# Without pivoting, a smaller shift of the two diagonals would drown in the rounding it causes.
SHIFT = 1e-7


class Pattern:
    """Its values are the diagonal, and then the edges: each pair off the diagonal once."""

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        self.size, self._rows, self._columns = size, rows, columns
        interior = SparseLDL(np.arange(size), rows, columns, size + np.arange(len(rows)))
        counts = np.zeros(0) if interior.is_diagonal else interior.column_counts()
        self.factor, self.is_cheap = interior.factor, bool(counts @ counts <= _MOST_FLOPS)

    @cached_property
    def csr(self) -> View:
        return SymmetricMatrix(self.size, self._rows, self._columns, np.zeros(0), np.zeros(0)).csr

    def has(self, size: int, rows: Array, columns: Array) -> bool:
        is_alike = size == self.size and np.array_equal(rows, self._rows)
        return is_alike and np.array_equal(columns, self._columns)


class KeptPattern:
    def __init__(self) -> None:
        self._last: Pattern | None = None

    def of(self, size: int, rows: Array, columns: Array) -> Pattern:
        """Raises `LinAlgError` if its factor would be too dear."""
        if not (self._last and self._last.has(size, rows, columns)):
            self._last = Pattern(size, rows, columns)
        if not self._last.is_cheap:
            raise np.linalg.LinAlgError("the factor is too full")
        return self._last
