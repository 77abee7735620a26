"""Sparse matrices as plain triplets of row, column and value.

Parsing handles thousands of tiny matrices of a width that is not yet known. SciPy's formats
cost tens of microseconds per operation there; these cost a few.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix
from cvxsliding.operators.base import Operator
from cvxsliding.operators.composite import SMALL_ENTRIES
from cvxsliding.operators.explicit import Dense, Selection, Sparse

_NO_INDEX = np.zeros(0, dtype=np.intp)
_NO_VALUES = np.zeros(0)
# Repeated entries are summed after this many nested additions, or reuse would double them forever.
_MOST_NESTED_SUMS = 4
# From this many entries on, it pays to avoid a sort.
_FEWEST_KEPT_SORTED = 2000


class Entries:
    """An immutable sparse matrix. Entries at the same place add up."""

    __slots__ = ("_by_row", "columns", "height", "nesting", "one_per_row", "rows", "values")

    def __init__(
        self,
        rows: Array,
        columns: Array,
        values: Array,
        height: int,
        one_per_row: bool = False,
        nesting: int = 0,
    ) -> None:
        # Keys such as row * width + column overflow the 32-bit default of NumPy 1 on Windows.
        self.rows = rows.astype(np.intp, copy=False)
        self.columns = columns.astype(np.intp, copy=False)
        self.values = values
        self.height = height
        self.one_per_row = one_per_row  # if so they are in order, and `rows` is a range
        self.nesting = nesting  # the additions since repeated entries were last summed
        self._by_row: tuple[Array, Array] | None = None

    @classmethod
    def empty(cls, height: int) -> "Entries":
        return cls(_NO_INDEX, _NO_INDEX, _NO_VALUES, height)

    @classmethod
    def selecting(cls, columns: Array) -> "Entries":
        height = len(columns)
        return cls(np.arange(height), columns, np.ones(height), height, True)

    @classmethod
    def of(cls, matrix: Matrix) -> "Entries":
        if sp.issparse(matrix):
            coo = matrix.tocoo()
            return cls(coo.row, coo.col, coo.data, coo.shape[0])
        rows, columns = np.nonzero(matrix)
        return cls(rows, columns, matrix[rows, columns], len(matrix))

    @classmethod
    def total(cls, parts: Sequence["Entries"]) -> "Entries":
        filled = [part for part in parts if len(part.rows)]
        if len(filled) <= 1:
            return filled[0] if filled else parts[0]
        join: Callable[[list[Array]], Array] = np.concatenate
        if filled[0].height >= _FEWEST_KEPT_SORTED and all(part.one_per_row for part in filled):
            # A sum of shifted slices, such as a difference, then comes out compact.
            filled = sorted(filled, key=lambda part: part.columns[0])
            join = _interleaved
        result = cls(
            join([part.rows for part in filled]),
            join([part.columns for part in filled]),
            join([part.values for part in filled]),
            parts[0].height,
            nesting=1 + max(part.nesting for part in filled),
        )
        return result.compact() if result.nesting > _MOST_NESTED_SUMS else result

    @classmethod
    def stacked(cls, parts: Sequence["Entries"]) -> "Entries":
        if not parts:
            return cls.empty(0)
        heights = np.array([part.height for part in parts])
        shifts = np.repeat(heights.cumsum() - heights, [len(part.rows) for part in parts])
        return cls(
            np.concatenate([part.rows for part in parts]) + shifts,
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.values for part in parts]),
            int(heights.sum()),
            all(part.one_per_row for part in parts),
            max(part.nesting for part in parts),
        )

    def scaled(self, factor: Array | float) -> "Entries":
        if isinstance(factor, np.ndarray) and not self.one_per_row:
            factor = factor[self.rows]
        values = self.values * factor
        return Entries(self.rows, self.columns, values, self.height, self.one_per_row, self.nesting)

    def take(self, index: Array) -> "Entries":
        """Return the given rows, in time proportional to the result once the rows are indexed."""
        height = len(index)
        if self.one_per_row:
            return Entries(np.arange(height), self.columns[index], self.values[index], height, True)
        if not len(self.rows):
            return Entries.empty(height)
        if self._by_row is None:
            self._by_row = self._row_starts(np.intp), self.rows.argsort(kind="stable")
        starts, order = self._by_row
        ends = starts[index + 1]
        counts = ends - starts[index]
        rows = np.arange(height).repeat(counts)
        picked = order[np.arange(len(rows)) + (ends - counts.cumsum())[rows]]
        return Entries(rows, self.columns[picked], self.values[picked], height, False, self.nesting)

    def moved(self, target: Array, height: int) -> "Entries":
        """Return the matrix of `height` rows in which row i is added into row target[i]."""
        rows = target[self.rows]
        return Entries(rows, self.columns, self.values, height, nesting=self.nesting + 1)

    def where(self, keep: Array) -> "Entries":
        """Return only the entries marked in `keep`."""
        return Entries(self.rows[keep], self.columns[keep], self.values[keep], self.height)

    def times(self, right: "Entries") -> "Entries":
        """Return the matrix product."""
        if self.one_per_row:
            return right.take(self.columns).scaled(self.values)
        if right.one_per_row:
            values = self.values * right.values[self.columns]
            return Entries(self.rows, right.columns[self.columns], values, self.height)
        if not len(right.rows):
            return Entries.empty(self.height)
        if len(self.rows) * len(right.rows) > SMALL_ENTRIES * right.height:
            return Entries.of(self.csr(right.height) @ right.csr(right.columns.max() + 1))
        paths = right.take(self.columns).scaled(self.values)
        return paths.moved(self.rows, self.height).compact()

    def apply(self, x: Array) -> Array:
        products = self.values * x[self.columns]
        return np.bincount(self.rows, products, self.height).astype(float, copy=False)

    def compact(self) -> "Entries":
        """Return the same matrix, sorted by row and column, with no repeated or zero entry."""
        rows, columns, values = self.rows, self.columns, self.values
        if not self.one_per_row and len(rows) > 1:
            keys = rows * (columns.max() + 1) + columns
            if not (keys[1:] > keys[:-1]).all():
                order = keys.argsort(kind="stable")
                keys = keys[order]
                firsts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
                values = np.add.reduceat(values[order], firsts)
                rows, columns = rows[order[firsts]], columns[order[firsts]]
        if not values.all():
            kept = values != 0
            rows, columns, values = rows[kept], columns[kept], values[kept]
        one_per_row = len(rows) == self.height and bool((rows[1:] > rows[:-1]).all())
        return Entries(rows, columns, values, self.height, one_per_row)

    def equals(self, other: "Entries") -> bool:
        return self is other or (
            self.height == other.height
            and np.array_equal(self.columns, other.columns)
            and np.array_equal(self.rows, other.rows)
            and np.array_equal(self.values, other.values)
        )

    def csr(self, width: int) -> Matrix:
        index = np.int32 if max(width, self.height, len(self.rows)) < 2**31 else np.int64
        rows, columns = self.rows, self.columns.astype(index)
        shape = (self.height, width)
        if not (rows[1:] >= rows[:-1]).all():
            return sp.csr_array((self.values, (rows.astype(index), columns)), shape=shape)
        matrix = sp.csr_array((self.values.copy(), columns, self._row_starts(index)), shape=shape)
        matrix.sum_duplicates()
        return matrix

    def _row_starts(self, dtype: type) -> Array:
        """Return where each row starts once the entries are sorted by row: CSR's `indptr`."""
        starts: Array = np.zeros(self.height + 1, dtype=dtype)
        np.cumsum(np.bincount(self.rows, minlength=self.height), out=starts[1:])
        return starts

    def operator(self, width: int) -> Operator:
        if self.one_per_row:
            return Selection(self.columns, self.values, width)
        size = self.height * width
        if size <= max(SMALL_ENTRIES, 4 * len(self.rows)):
            flat = np.bincount(self.rows * width + self.columns, self.values, size)
            return Dense(flat.astype(float, copy=False).reshape(self.height, width))
        return Sparse(self.csr(width))


def _interleaved(parts: list[Array]) -> Array:
    return np.stack(parts, axis=1).ravel()
