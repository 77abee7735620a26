"""Linear maps whose entries are in memory."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix, add_up
from cvxsliding.caching import cached_property
from cvxsliding.operators.base import (
    CALL_WORK,
    DENSE_ENTRY_WORK,
    PANEL_ENTRIES,
    SPARSE_ENTRY_WORK,
    Operator,
    RankOne,
)

# The squares of a sparse matrix are made in pieces of this many entries, which fit in a cache.
_LARGEST_SPARSE_PANEL = 1 << 18
# Up to this height, the cache lines that one column touches are still there for its neighbours.
_GATHERED_ROWS = 2048
# Below this fraction of a large matrix's entries, copying the used columns beats reading them all.
_FEW_USED = 0.2


class Dense(Operator):
    """A view of a two-dimensional array."""

    has_columns = True

    def __init__(self, array: Array, column_squares: Array | None = None) -> None:
        self.array = array
        self._known_column_squares = column_squares
        self.shape = (array.shape[0], array.shape[1])
        self.work = CALL_WORK + DENSE_ENTRY_WORK * array.size
        self.stored = array.size
        self._narrow: tuple[Array, Dense] | None = None

    def columns(self, index: Array) -> "Dense":
        """Return a copy of some columns. The last is kept, for vectors that are zero elsewhere."""
        narrow = self._narrow
        if narrow and np.array_equal(narrow[0], index):
            return narrow[1]
        self._narrow = narrow = None  # frees the old copy first
        part = Dense(self.column_block(index), self.column_squares[index])
        self._narrow = index, part
        return part

    def column_block(self, index: Array) -> Matrix:
        if self.array.flags.f_contiguous or self.shape[0] <= _GATHERED_ROWS:
            return self.array.T[index].T
        return self.array.take(index, axis=1, mode="wrap")

    @cached_property
    def column_squares(self) -> Array:
        """The squared 2-norm of each column."""
        if self._known_column_squares is not None:
            return self._known_column_squares
        return np.einsum("ij,ij->j", self.array, self.array)

    def apply(self, x: Array) -> Array:
        if narrow := self._narrow:
            part = x[narrow[0]]
            if np.count_nonzero(part) == np.count_nonzero(x):
                return narrow[1].array @ part
        return self.array @ x

    def adjoint(self, y: Array) -> Array:
        return y @ self.array

    def rows(self, index: Array) -> Matrix:
        return self.array[index]

    def matrix(self) -> Matrix:
        return self.array

    def gram(self, weights: Array) -> Array:
        if weights.min() < weights.max():
            return super().gram(weights)
        total = self.array.T @ self.array
        total *= weights[0]
        return total

    def entrywise(self, power: int) -> Operator:
        if self.array.size <= PANEL_ENTRIES:
            return Dense(_entry_powers(self.array, power))
        return _DenseSquares(self) if power else RankOne.filled(self.shape, 1.0)


class _DenseSquares(Operator):
    """The squared entries of a large array, which are never stored."""

    def __init__(self, source: Dense) -> None:
        # Keeping the source itself would make a cycle, and so hold a dropped array in memory.
        self.array, self.column_squares = source.array, source.column_squares
        self.shape, self.stored = source.shape, source.stored
        self.work = 5 * source.work

    def apply(self, x: Array) -> Array:
        return np.einsum("ij,ij,j->i", self.array, self.array, x)

    def adjoint(self, y: Array) -> Array:
        if y.min() == y.max():
            return y[0] * self.column_squares
        return np.einsum("ij,ij,i->j", self.array, self.array, y)

    def rows(self, index: Array) -> Matrix:
        return self.array[index] ** 2

    def entrywise(self, power: int) -> Operator:
        return Dense(self.matrix()).entrywise(power)


class Sparse(Operator):
    """A view of a CSR or CSC array. The other layout is made only for those who ask for it."""

    has_columns = True

    def __init__(self, matrix: Matrix) -> None:
        is_usable = isinstance(matrix, sp.csr_array | sp.csc_array)
        layout = sp.csc_array if getattr(matrix, "format", None) == "csc" else sp.csr_array
        held = matrix if is_usable else layout(matrix)
        if not held.has_canonical_format:
            held = held.copy()  # the arrays may be the user's
            held.sum_duplicates()
        self.held = held
        self.shape, self.stored = held.shape, held.nnz
        self.work = 4 * CALL_WORK + SPARSE_ENTRY_WORK * (held.nnz + self.shape[0])

    @cached_property
    def csr(self) -> Matrix:
        return self.held.tocsr()

    @cached_property
    def csc(self) -> Matrix:
        return self.held.tocsc()

    @cached_property
    def transposed(self) -> Matrix:
        return self.csc.T

    @cached_property
    def _flipped(self) -> Matrix:
        return self.held.T

    @cached_property
    def is_finite(self) -> bool:
        """Whether all entries are finite. The column norms tell, and scaling needs them anyway."""
        return bool(np.isfinite(self.squares.adjoint(np.ones(self.shape[0]))).all())

    def columns(self, index: Array) -> "Sparse":
        """Return a copy of some columns."""
        return Sparse(self.column_block(index))

    def column_block(self, index: Array) -> Matrix:
        return self.csc[:, index]

    def apply(self, x: Array) -> Array:
        held = self.held
        if self.stored > _LARGEST_SPARSE_PANEL and held.format == "csc" and x.ndim == 1:
            is_used = x != 0
            is_few = np.count_nonzero(is_used) < _FEW_USED * len(x)
            if is_few and np.diff(held.indptr) @ is_used < _FEW_USED * self.stored:
                return held[:, is_used.nonzero()[0]] @ x[is_used]
        return held @ x

    def adjoint(self, y: Array) -> Array:
        return self._flipped @ y

    def rows(self, index: Array) -> Matrix:
        return self.csr[index]

    def matrix(self) -> Matrix:
        return self.csr

    def entrywise(self, power: int) -> Operator:
        return self.squares if power else self._powers(0)

    @cached_property
    def squares(self) -> Operator:
        return self._powers(2)

    def _powers(self, power: int) -> Operator:
        if self.stored > _LARGEST_SPARSE_PANEL:
            return _SparsePowers(self.held, power)
        return Sparse(_powered(self.held, power))

    @property
    def gram_work(self) -> float:
        return min(super().gram_work, 300 * CALL_WORK + 20 * self.stored**2 / self.shape[0])


def _entry_powers(values: Array, power: int) -> Array:
    """Return the squares for power 2, and for power 0 a one in place of each nonzero."""
    return values**2 if power else (values != 0).astype(float)


def _powered(matrix: Matrix, power: int) -> Matrix:
    values = _entry_powers(matrix.data, power)
    powered = type(matrix)((values, matrix.indices, matrix.indptr), shape=matrix.shape)
    powered.has_canonical_format = True
    return powered


class _SparsePowers(Operator):
    """The squares or the pattern of a large sparse matrix, made panel by panel and never stored."""

    def __init__(self, held: Matrix, power: int) -> None:
        self._held = held
        self._power = power
        self._is_by_row = held.format == "csr"
        self.shape, self.stored = held.shape, held.nnz
        self.work = 2 * SPARSE_ENTRY_WORK * held.nnz

    def apply(self, x: Array) -> Array:
        return self._product(x, by_line=self._is_by_row)

    def adjoint(self, y: Array) -> Array:
        if y.ndim == 1 and y.min() == y.max():
            return y[0] * self._column_sums
        return self._product(y, by_line=not self._is_by_row)

    @cached_property
    def _column_sums(self) -> Array:
        if self._is_by_row:
            return self._product(np.ones(self.shape[0]), by_line=False)
        return np.concatenate([panel.sum(axis=0) for _, panel in self._panels(sp.csc_array)])

    def _product(self, vector: Array, by_line: bool) -> Array:
        """Multiply by the panels. Lines are the rows of a CSR array, or columns of a CSC one."""
        if by_line:
            return np.concatenate([panel @ vector for _, panel in self._panels(sp.csr_array)])
        return add_up(panel @ vector[lines] for lines, panel in self._panels(sp.csc_array))

    def _panels(self, layout: type) -> Iterator[tuple[slice, Matrix]]:
        """Yield panels, with the lines as the rows of a CSR array or the columns of a CSC one."""
        held = self._held
        width = self.shape[1] if self._is_by_row else self.shape[0]
        size = max(_LARGEST_SPARSE_PANEL, width)  # a panel's product may be a whole vector
        cuts = held.indptr.searchsorted(np.arange(size, held.nnz, size))
        for start, stop in pairwise(np.unique([0, *cuts, len(held.indptr) - 1])):
            entries = slice(held.indptr[start], held.indptr[stop])
            shape = (stop - start, width)
            # Given to the constructor, the indices would be copied.
            panel = layout(shape if layout is sp.csr_array else shape[::-1])
            panel.data = _entry_powers(held.data[entries], self._power)
            panel.indices = held.indices[entries]
            panel.indptr = held.indptr[start : stop + 1] - entries.start
            yield slice(start, stop), panel

    def rows(self, index: Array) -> Matrix:
        return _powered(self._held[index].tocsr(), self._power)

    def entrywise(self, power: int) -> Operator:
        return Sparse(self.matrix()).entrywise(power)


class Selection(Operator):
    """The map x -> scale * x[columns], which has one entry in each row."""

    has_columns = True

    def __init__(self, columns: Array, scale: Array, width: int) -> None:
        self.columns, self.scale = columns, scale
        self.shape = (len(columns), width)
        self.work = 2 * CALL_WORK + SPARSE_ENTRY_WORK * len(columns)
        self.stored = len(columns)
        self.unscaled = bool((scale == 1).all())
        is_run = len(columns) > 0 and bool((columns[1:] - columns[:-1] == 1).all())
        self.span = slice(columns[0], columns[-1] + 1) if is_run else None
        self.is_identity = self.unscaled and is_run and len(columns) == width

    def apply(self, x: Array) -> Array:
        picked = x[self.span or self.columns]
        return picked if self.unscaled else self.scale * picked

    def adjoint(self, y: Array) -> Array:
        scaled = y if self.unscaled else self.scale * y
        if self.span and self.shape[0] == self.shape[1]:
            return scaled
        return np.bincount(self.columns, scaled, self.shape[1]).astype(float, copy=False)

    def rows(self, index: Array) -> Matrix:
        starts = np.arange(len(index) + 1)
        shape = (len(index), self.shape[1])
        return sp.csr_array((self.scale[index], self.columns[index], starts), shape=shape)

    def column_block(self, index: Array) -> Matrix:
        if not self.span:
            return super().column_block(index)
        is_read = (index >= self.span.start) & (index < self.span.stop)
        rows = index[is_read] - self.span.start
        starts = np.concatenate([[0], is_read.cumsum()])
        return sp.csc_array((self.scale[rows], rows, starts), shape=(self.shape[0], len(index)))

    def entrywise(self, power: int) -> Operator:
        return Selection(self.columns, _entry_powers(self.scale, power), self.shape[1])

    @property
    def gram_work(self) -> float:
        return self.work

    def add_gram(self, total: Array, weights: Array) -> None:
        total.flat[:: len(total) + 1] += self.squares.adjoint(weights)


def explicit(matrix: Matrix) -> Operator:
    return Sparse(matrix) if sp.issparse(matrix) else Dense(matrix)
