"""The sparsity pattern of a KKT matrix, whose symbolic factorisation outlives the solve."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.caching import cached_property
from cvxsliding.operators.entries import Entries
from cvxsliding.solvers.linalg.factors import SparseLDL
from cvxsliding.solvers.linalg.symmetric import CSRView, SymmetricMatrix

# Beyond this, the finish's dense blocks repay the cost of splitting and planning again.
_MOST_FLOPS = 2e7
# Without pivoting, a smaller static regularisation would drown in the rounding that it causes.
REGULARISATION = 1e-7


class Pattern:
    """A pattern given by its edges. Its values are ordered as those of a `SymmetricMatrix`."""

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        self.size = size
        self._rows, self._columns = rows, columns
        ldl = SparseLDL(np.arange(size), rows, columns, size + np.arange(len(rows)))
        counts = np.zeros(0) if ldl.is_diagonal else ldl.column_counts()
        self.factor = ldl.factor
        self.is_cheap = bool(counts @ counts <= _MOST_FLOPS)

    @cached_property
    def csr(self) -> CSRView:
        return SymmetricMatrix(self.size, self._rows, self._columns, np.zeros(0), np.zeros(0)).csr

    def has(self, size: int, rows: Array, columns: Array) -> bool:
        is_alike = size == self.size and np.array_equal(rows, self._rows)
        return is_alike and np.array_equal(columns, self._columns)


class PatternCache:
    """The last pattern, which serves again while only the values change."""

    def __init__(self) -> None:
        self._last: Pattern | None = None

    def assemble(
        self, K: Entries, H: Entries, width: int, size: int, more_edges: list[tuple[Array, Array]]
    ) -> tuple[Pattern, Array]:
        """Return the pattern and values of [H, K'; K, 0], on `size` nodes. K has `width` columns.

        The further edges come last, with values of zero. A factor that would cost too much raises
        `LinAlgError`.
        """
        upper = H.where(H.rows < H.columns)
        edges = [(K.columns, width + K.rows), (upper.rows, upper.columns), *more_edges]
        rows, columns = map(np.concatenate, zip(*edges, strict=True))
        if not (self._last and self._last.has(size, rows, columns)):
            self._last = Pattern(size, rows, columns)
        if not self._last.is_cheap:
            raise np.linalg.LinAlgError("the factor is too full")
        padding = np.zeros(sum(len(first) for first, _ in more_edges))
        values = np.concatenate([np.zeros(size), K.values, upper.values, padding])
        is_diagonal = H.rows == H.columns
        values[H.rows[is_diagonal]] = H.values[is_diagonal]
        return self._last, values
