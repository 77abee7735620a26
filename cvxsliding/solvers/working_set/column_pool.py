"""The columns of the data that working sets have needed so far, each copied once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix, consecutive_slices, dense
from cvxsliding.model.blocks import Block
from cvxsliding.operators.base import Operator
from cvxsliding.operators.explicit import Sparse
from cvxsliding.solvers.working_set.coordinate_kernels import add_combination, fill_products

# From this density on, columns are swept faster without their indices.
_LEAST_DENSITY = 0.25
# The copies of dense data may hold this fraction of the columns, or else this many entries.
_LARGEST_FRACTION = 0.3
_ALWAYS_ALLOWED_ENTRIES = 1 << 22
# Dense data is transposed in panels that stay in the cache, and are at least a cache line wide.
_PANEL_ENTRIES = 1 << 15
_CACHE_LINE = 8
# A product with fewer than this fraction of the dense copies picks them out first.
_FRACTION_TO_PICK = 0.2


class Columns(NamedTuple):
    """Column j has values[first[j]:last[j]], in the rows that `rows` lists at the same places.

    Dense columns have no `rows`. Unsigned indices spare a kernel its checks for negative ones.
    """

    first: Array
    last: Array
    rows: Array
    values: Array

    @property
    def is_dense(self) -> bool:
        return not len(self.rows)

    def entry_counts(self) -> Array:
        """Return the number of stored entries in each column, as floats."""
        return (self.last - self.first).astype(float)

    def chosen(self, index: Array) -> "Columns":
        """Return some of the columns, without copying their entries."""
        return Columns(self.first[index], self.last[index], self.rows, self.values)

    def apply(self, x: Array, height: int) -> Array:
        """Return Kx, for the matrix K of these columns."""
        if self.is_dense:
            held, places = self._dense(height)
            return np.bincount(places, x, len(held)) @ held
        total = np.zeros(height)
        add_combination(self, x, total)
        return total

    def adjoint(self, y: Array) -> Array:
        """Return K'y."""
        if self.is_dense:
            held, places = self._dense(len(y))
            return (held @ y)[places]
        products = np.empty(len(self.first))
        fill_products(self, y, products)
        return products

    def transposed_copy(self, height: int, precision: type) -> Array:
        """Return dense columns as the rows of a new array."""
        held, places = self._dense(height)
        most = _PANEL_ENTRIES // height + 1
        result: Array = np.empty((len(places), height), precision)
        for start in range(0, len(places), most):
            result[start : start + most] = held[places[start : start + most]]
        return result

    def _dense(self, height: int) -> tuple[Array, Array]:
        """Return an array that has these columns among its rows, and their places there."""
        held = self.values[: int(self.last.max())].reshape(-1, height)
        places = self.first.astype(np.intp) // height
        if len(places) < _FRACTION_TO_PICK * len(held):
            return held[places], np.arange(len(places))
        return held, places

    def gram(self, weights: Array) -> Array:
        """Return K' diag(weights) K."""
        parts = [slice(*ends) for ends in zip(self.first.tolist(), self.last.tolist(), strict=True)]
        values = np.concatenate([self.values[part] for part in parts])
        if self.is_dense:
            scaled = values.reshape(len(parts), -1)
            scaled *= np.sqrt(weights)
            return scaled @ scaled.T
        rows = np.concatenate([self.rows[part] for part in parts]).astype(np.int32)
        starts = np.concatenate([[0], (self.last - self.first).astype(np.intp).cumsum()])
        matrix = sp.csc_array((values, rows, starts), shape=(len(weights), len(parts)))
        return Sparse(matrix).gram(weights)


def is_dense(operators: Sequence[Operator]) -> bool:
    """Return whether these operators, taken together, are best stored without indices."""
    entries = sum(operator.shape[0] * operator.shape[1] for operator in operators)
    return sum(operator.stored for operator in operators) >= _LEAST_DENSITY * entries


class ColumnPool:
    """A cache of the columns of some blocks' operators, which stand one above the other."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._terms = [block.term for block in blocks]
        self._operators = operators = [block.operator for block in blocks]
        self.slices = consecutive_slices([operator.shape[0] for operator in operators])
        self.height = self.slices[-1].stop
        width = operators[0].shape[1]
        self.is_dense = is_dense(operators)
        self.is_held = np.zeros(width, dtype=bool)
        self._first, self._last = np.zeros((2, width), dtype=np.uint64)
        # Sparse columns have `rows` even while they have no entries.
        self._rows = np.zeros(0 if self.is_dense else 1, np.uint32)
        self._used = 0
        self._capacity = int(sum(operator.stored for operator in operators))
        if self.is_dense:
            entries = self.height * width
            allowed = max(_LARGEST_FRACTION * entries, _ALWAYS_ALLOWED_ENTRIES)
            self._capacity = min(int(allowed), entries)
        # Only what is written takes up memory.
        self._values = np.empty(self._capacity if self.is_dense else 0)

    def serves(self, blocks: Sequence[Block]) -> bool:
        """Return whether these blocks, of a later solve, have the same maps."""
        return len(blocks) == len(self._terms) and all(
            term
            and new.term
            and new.operator.shape == operator.shape
            and new.term.argument.has_linear_part_of(term.argument)
            for new, term, operator in zip(blocks, self._terms, self._operators, strict=True)
        )

    def make_room(self, index: Array) -> bool:
        """Return whether these columns fit, if need be in place of the others."""
        missing = np.count_nonzero(~self.is_held[index])
        if self.is_dense and self._used + missing * self.height > self._capacity:
            self.is_held[:] = False
            self._used = 0
            return len(index) * self.height <= self._capacity
        return True

    def columns(self, index: Array) -> Columns:
        """Return these columns, after copying those that the pool does not hold yet."""
        missing = np.sort(index[~self.is_held[index]])
        most = _PANEL_ENTRIES // self.height + _CACHE_LINE if self.is_dense else len(self.is_held)
        for start in range(0, len(missing), most):
            panel = missing[start : start + most]
            blocks = [operator.column_block(panel) for operator in self._operators]
            starts = self._used + (self._add_dense if self.is_dense else self._add_sparse)(blocks)
            self._first[panel], self._last[panel] = starts[:-1], starts[1:]
            self.is_held[panel] = True
            self._used = int(starts[-1])
        return Columns(self._first[index], self._last[index], self._rows, self._values)

    def _add_dense(self, blocks: list[Matrix]) -> Array:
        """Append a panel of columns, and return their offsets within it."""
        count = blocks[0].shape[1]
        end = self._used + count * self.height
        target = self._values[self._used : end].reshape(count, self.height)
        for block, rows in zip(blocks, self.slices, strict=True):
            target[:, rows] = dense(block).T
        return np.arange(count + 1) * self.height

    def _add_sparse(self, blocks: list[Matrix]) -> Array:
        """Append a panel of columns and their row indices, and return their offsets within it."""
        parts = [sp.csc_array(block) for block in blocks]
        whole = parts[0] if len(parts) == 1 else sp.vstack(parts, format="csc")
        end = self._used + whole.nnz
        self._rows = self._with_room(self._rows, end)
        self._values = self._with_room(self._values, end)
        self._rows[self._used : end], self._values[self._used : end] = whole.indices, whole.data
        return whole.indptr.astype(np.intp)

    def _with_room(self, buffer: Array, size: int) -> Array:
        if size <= len(buffer):
            return buffer
        larger = np.empty(max(size, min(2 * size, self._capacity)), buffer.dtype)
        larger[: self._used] = buffer[: self._used]
        return larger
