"""Products, sums and stacks of linear maps."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix, add_up, consecutive_slices, dense
from cvxsliding.operators.base import CALL_WORK, Operator
from cvxsliding.operators.explicit import Dense, Selection, Sparse

# Up to this size one dense product beats the call overhead of any smarter layout.
SMALL_ENTRIES = 1 << 15
# Dense data on less than this fraction of the rows or columns gives a sparse matrix, or a tall fit
# beside one variable for each row would take a square of memory.
_FEW_LINES = 0.1


class Product(Operator):
    """The product left @ right, which is never multiplied out."""

    def __init__(self, left: Operator, right: Operator) -> None:
        self.left, self.right = left, right
        self.shape = (left.shape[0], right.shape[1])
        self.work = left.work + right.work
        self.precision = max(left.precision, right.precision)
        is_plain = isinstance(left, Selection) or isinstance(right, Selection)
        self.has_columns = is_plain and left.has_columns and right.has_columns
        self.stored = np.inf
        if np.isfinite(left.stored + right.stored):
            paths = left.stored * max(right.stored / max(right.shape[0], 1), 1)
            self.stored = min(paths, self.shape[0] * self.shape[1])

    def apply(self, x: Array) -> Array:
        return self.left.apply(self.right.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.right.adjoint(self.left.adjoint(y))

    def rows(self, index: Array) -> Matrix:
        left, right = self.left, self.right
        if isinstance(left, Selection):
            picked = right.rows(left.columns[index])
            if sp.issparse(picked):
                return picked.multiply(left.scale[index, None]).tocsr()
            picked *= left.scale[index, None]
            return picked
        outer = left.rows(index)
        if right.stored < _FEW_LINES * self.shape[1] and not sp.issparse(outer):
            outer = sp.csr_array(outer)
        if sp.issparse(outer):
            needed = np.unique(outer.indices)
            return _mixed(outer[:, needed], right.rows(needed))
        if isinstance(right, Selection) and right.span:
            spread = np.zeros((len(index), self.shape[1]))
            np.multiply(outer, right.scale, out=spread[:, right.span])
            return spread
        if 0 < len(index) * right.work < right.stored:  # as for running sums
            return np.array([right.adjoint(row) for row in outer])
        return outer @ right.matrix()

    def column_block(self, index: Array) -> Matrix:
        left = self.left
        inner = self.right.column_block(index)
        if isinstance(left, Selection) and left.span and left.shape[0] == left.shape[1]:
            if sp.issparse(inner):
                inner.data *= left.scale[inner.indices]
            else:
                inner *= left.scale[:, None]
            return inner
        if isinstance(self.right, Selection):
            outer = left.column_block(inner.indices)
            starts = inner.indptr
            if self.right.unscaled and (np.diff(starts) == 1).all():
                return outer
            shape = (inner.nnz, len(index))
            placing = sp.csc_array((inner.data, np.arange(inner.nnz), starts), shape=shape)
            block = _mixed(placing.T, outer.T).T
        else:
            block = _mixed(left.matrix(), inner)
        return block.tocsc() if sp.issparse(block) else block

    def entrywise(self, power: int) -> Operator:
        return Product(self.left.entrywise(power), self.right.entrywise(power))

    def row_sizes(self, x: Array) -> Array:
        return self.left.row_sizes(self.right.row_sizes(x))

    def column_sizes(self, y: Array) -> Array:
        return self.right.column_sizes(self.left.column_sizes(y))

    def add_gram(self, total: Array, weights: Array) -> None:
        left, right = self.left, self.right
        if isinstance(left, Selection):
            right.add_gram(total, left.squares.adjoint(weights))
        elif isinstance(right, Selection) and right.span and right.unscaled:
            left.add_gram(total[right.span, right.span], weights)
        else:
            super().add_gram(total, weights)


class _Combination(Operator):
    """Several maps, each of which is applied in every product."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        self.parts = parts
        self.precision = max(part.precision for part in parts)
        self.work = sum(part.work + CALL_WORK for part in parts)
        self.stored = sum(part.stored for part in parts)

    def entrywise(self, power: int) -> Operator:
        return type(self)([part.entrywise(power) for part in self.parts])


class Sum(_Combination):
    """The sum of maps of equal shape."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        super().__init__(parts)
        self.shape = parts[0].shape
        self.has_columns = all(part.has_columns for part in parts)

    def apply(self, x: Array) -> Array:
        return add_up(part.apply(x) for part in self.parts)

    def adjoint(self, y: Array) -> Array:
        return add_up(part.adjoint(y) for part in self.parts)

    def rows(self, index: Array) -> Matrix:
        return _added([part.rows(index) for part in self.parts])

    def column_block(self, index: Array) -> Matrix:
        return _added([part.column_block(index) for part in self.parts])

    def row_sizes(self, x: Array) -> Array:
        return np.sqrt(add_up(part.row_sizes(x) ** 2 for part in self.parts))

    def column_sizes(self, y: Array) -> Array:
        return np.sqrt(add_up(part.column_sizes(y) ** 2 for part in self.parts))

    def add_gram(self, total: Array, weights: Array) -> None:
        """Take apart data plus an intercept, the commonest sum, to spare a copy of each row."""
        data, last = self.parts[0], self.parts[-1]
        if len(self.parts) > 2 or not isinstance(last, Selection) or np.ptp(last.columns):
            super().add_gram(total, weights)
            return
        data.add_gram(total, weights)
        last.add_gram(total, weights)
        cross = data.adjoint(weights * last.scale)
        total[last.columns[0]] += cross
        total[:, last.columns[0]] += cross


def _mixed(mixer: Matrix, lines: Matrix) -> Matrix:
    """Return mixer @ lines, as a sparse matrix if most rows of the mixer are empty."""
    is_mostly_empty = sp.issparse(mixer) and mixer.nnz < _FEW_LINES * mixer.shape[0]
    return mixer @ (sp.csr_array(lines) if is_mostly_empty else lines)


def _added(matrices: list[Matrix]) -> Matrix:
    """Return the sum, which may overwrite one of the matrices."""
    total, *others = sorted(matrices, key=sp.issparse)
    for other in others:
        if sp.issparse(other) and not sp.issparse(total):
            entries = other.tocoo()
            np.add.at(total, (entries.row, entries.col), entries.data)
        elif other.size:
            total += other
    return total


class Stack(_Combination):
    """The block column of maps of equal width, one above the other."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        super().__init__(parts)
        self.slices = consecutive_slices([part.shape[0] for part in parts])
        self.shape = (self.slices[-1].stop, parts[0].shape[1])

    def apply(self, x: Array) -> Array:
        return np.concatenate([part.apply(x) for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        total = np.zeros(self.shape[1])
        for part, rows in zip(self.parts, self.slices, strict=True):
            total += part.adjoint(y[rows])
        return total

    def rows(self, index: Array) -> Matrix:
        owned = [np.flatnonzero((index >= at.start) & (index < at.stop)) for at in self.slices]
        pieces = [
            sp.csr_array(part.rows(index[own] - at.start))
            for part, at, own in zip(self.parts, self.slices, owned, strict=True)
        ]
        return sp.vstack(pieces, format="csr")[np.argsort(np.concatenate(owned))]

    def row_sizes(self, x: Array) -> Array:
        return np.concatenate([part.row_sizes(x) for part in self.parts])

    def column_sizes(self, y: Array) -> Array:
        pairs = zip(self.parts, self.slices, strict=True)
        return np.sqrt(add_up(part.column_sizes(y[rows]) ** 2 for part, rows in pairs))

    def add_gram(self, total: Array, weights: Array) -> None:
        for part, rows in zip(self.parts, self.slices, strict=True):
            part.add_gram(total, weights[rows])


class Transpose(Operator):
    """The transpose of another map."""

    def __init__(self, source: Operator) -> None:
        self.source = source
        self.shape = source.shape[::-1]
        self.work, self.stored = source.work, source.stored
        self.precision = source.precision

    def apply(self, x: Array) -> Array:
        return self.source.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.source.apply(y)

    def rows(self, index: Array) -> Matrix:
        columns = self.source.matrix()[:, index].T
        return columns.tocsr() if sp.issparse(columns) else columns

    def entrywise(self, power: int) -> Operator:
        return Transpose(self.source.entrywise(power))

    def row_sizes(self, x: Array) -> Array:
        return self.source.column_sizes(x)

    def column_sizes(self, y: Array) -> Array:
        return self.source.row_sizes(y)


def product(*factors: Operator) -> Operator:
    """Return the composition, leftmost factor last, without its identities."""
    kept = [f for f in factors if not (isinstance(f, Selection) and f.is_identity)]
    result = kept.pop() if kept else factors[0]
    for factor in reversed(kept):
        result = Product(factor, result)
    return result


def stack(parts: Sequence[Operator], width: int) -> Operator:
    """Return a stack, fused into one matrix where that makes its products cheaper."""
    if len(parts) == 1:
        return parts[0]
    if not parts:
        return Dense(np.zeros((0, width)))
    whole = Stack(parts)
    if whole.shape[0] * width <= SMALL_ENTRIES and np.isfinite(whole.stored):
        array = np.zeros(whole.shape)
        for part, rows in zip(parts, whole.slices, strict=True):
            if isinstance(part, Selection):
                array[np.arange(rows.start, rows.stop), part.columns] = part.scale
            else:
                array[rows] = dense(part.matrix())
        return Dense(array)
    if all(isinstance(part, Sparse | Selection) for part in parts):
        return Sparse(sp.vstack([part.matrix() for part in parts], format="csr"))
    return whole
