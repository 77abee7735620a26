"""Block elimination of a matrix with a sparse interior S and a dense border D.

    [ S    E'T ]
    [ T'E  D   ]   has the Schur complement   D - T'GT,   where G = E S^-1 E'.

E is sparse, and T stacks the identity and the panels' arrays. G is sparse too if S falls into
small components. If it is not, the complement is formed one column at a time.
"""

from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import Array, Matrix
from cvxsliding.operators.entries import Entries
from cvxsliding.solvers.linalg.coupling import Coupling
from cvxsliding.solvers.linalg.dense_products import gram, times
from cvxsliding.solvers.linalg.factors import Solve, dense_factor
from cvxsliding.solvers.linalg.partition import Partition
from cvxsliding.solvers.linalg.symmetric import inexact_gram, transpose_times

# Above this density, a product with a dense array is faster through BLAS.
_BLAS_DENSITY = 0.05


def factoriser(partition: Partition) -> Callable[[Array, bool], Solve]:
    """Return the function that factorises the matrix, with the arguments of `Bordered.factor`."""
    if len(partition.border):
        return Bordered(partition).factor
    return lambda values, _: partition.sparse_part.factor(values)


class Bordered:
    """The factorisation of a matrix with a border, and what it keeps between steps."""

    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        self.panels = partition.matrix.panels
        self._border_maps = [self._on_border(panel.border) for panel in self.panels]
        self._coupling = Coupling(partition)
        self._edges = partition.edges(2)
        self._dense_part = self._dense_part_of_border()
        is_positive = partition.matrix.is_positive[partition.border]
        self._sign = 1.0 if is_positive.all() else 0.0 if is_positive.any() else -1.0
        """The sign of the Schur complement if it is definite, and otherwise zero."""
        self._grams: dict[int, tuple[Array, Array]] = {}
        """The last weights of each constant panel, and its Gram matrix for them."""

    def factor(self, values: Array, is_inexact: bool) -> Solve:
        """Factorise the matrix with these values. `is_inexact` allows `inexact_gram`."""
        interior, border = self.partition.interior, self.partition.border
        self._coupling.read(values)
        if any(panel.is_changing for panel in self.panels):
            self._dense_part = self._dense_part_of_border()
        solve_interior = self.partition.sparse_part.factor(values)
        schur = self._schur_complement(values, solve_interior, is_inexact)
        solve_border = dense_factor(schur, self._sign)

        def solve(b: Array) -> Array:
            b_interior = b[interior]
            x_border = solve_border(b[border] - self._to_border(solve_interior(b_interior)))
            x = np.empty(len(b))
            x[border] = x_border
            x[interior] = solve_interior(b_interior - self._to_interior(x_border))
            return x

        return solve

    def _schur_complement(self, values: Array, solve: Solve, is_inexact: bool) -> Array:
        rows, columns, picks = self._edges
        schur = np.diag(values[self.partition.border])
        schur[rows, columns] = schur[columns, rows] = values[picks]
        schur += self._dense_part
        if not len(self.partition.couplings[0]):
            return schur
        if self.partition.is_port_by_port:
            self._subtract_by_ports(schur, solve, is_inexact)
        else:
            for row, unit_vector in zip(schur, np.eye(len(schur)), strict=True):
                row -= self._to_border(solve(self._to_interior(unit_vector)))
        return schur

    def _on_border(self, entries: Entries) -> Entries:
        """Return the entries with their columns numbered within the border."""
        places = self.partition.place[entries.columns]
        return Entries(entries.rows, places, entries.values, entries.height, entries.one_per_row)

    def _dense_part_of_border(self) -> Array | float:
        """Return what D takes from the dense blocks, and from panels with ports on the border."""
        size = len(self.partition.border)
        total: Array | float = 0.0
        for nodes, block in self.partition.matrix.blocks:
            selection = self._on_border(Entries.selecting(nodes))
            total = total + _placed(block, selection, selection, size)
        for panel, border in zip(self.panels, self._border_maps, strict=True):
            ports = panel.ports.where(self.partition.is_border[panel.ports.columns])
            if len(ports.rows):
                part = _sparse_times(self._on_border(ports).csr(size).T.tocsr(), panel.array)
                part = _placed(part, None, border, size)
                total = total + part + part.T
        return total

    def _subtract_by_ports(self, schur: Array, solve: Solve, is_inexact: bool) -> None:
        """Subtract T'GT, one block of G at a time."""
        (on_border,), *by_panel = self._coupling.inverse_on_ports(solve)
        schur -= on_border.toarray()
        for number, (*above, on_diagonal) in enumerate(by_panel):
            columns = self._border_maps[number]
            if on_diagonal.nnz:
                part = self._gram(number, on_diagonal, is_inexact)
                schur -= _placed(part, columns, columns, len(schur))
            for other, block in enumerate(above, start=-1):  # The border comes before panel 0.
                if block.nnz:
                    part = _sparse_times(block, self.panels[number].array)
                    rows = None
                    if other >= 0:
                        part = times(self.panels[other].array.T, part)
                        rows = self._border_maps[other]
                    part = _placed(part, rows, columns, len(schur))
                    schur -= part + part.T

    def _gram(self, number: int, block: Matrix, is_inexact: bool) -> Array:
        """Return A' block A for a panel's array A. It is kept, as in least squares it repeats."""
        panel = self.panels[number]
        weights = block.diagonal()
        if block.nnz > np.count_nonzero(weights) or weights.min() < 0 < weights.max():
            return times(panel.array.T, block @ panel.array)
        kept = self._grams.get(number)
        if kept and np.array_equal(kept[0], weights):
            return kept[1]
        sign = np.sign(weights.sum())
        if is_inexact:
            return sign * inexact_gram(panel, np.abs(weights))
        result = sign * gram(panel.array, np.abs(weights))
        if not panel.is_changing:
            self._grams[number] = weights, result
        return result

    def _to_interior(self, vector: Array) -> Array:
        """Return E'T vector."""
        pairs = zip(self.panels, self._border_maps, strict=True)
        images = [times(panel.array, border.apply(vector)) for panel, border in pairs]
        on_ports = np.concatenate([vector, *images]) if images else vector
        return self._coupling.to_interior.matrix @ on_ports

    def _to_border(self, vector: Array) -> Array:
        """Return T'E vector."""
        on_ports = self._coupling.to_ports.matrix @ vector
        result, *by_panel = (on_ports[at] for at in self._coupling.slices)
        for panel, border, part in zip(self.panels, self._border_maps, by_panel, strict=True):
            result += transpose_times(border, times(panel.array.T, part), len(result))
        return result


def _sparse_times(sparse: Matrix, array: Array) -> Array:
    """Return sparse @ array, for a CSR matrix of which few rows may be filled."""
    result = np.zeros((sparse.shape[0], array.shape[1]))
    counts = np.diff(sparse.indptr)
    filled = np.flatnonzero(counts)
    if sparse.nnz > _BLAS_DENSITY * len(filled) * len(array):
        rows = np.zeros((len(filled), len(array)))
        rows[np.arange(len(filled)).repeat(counts[filled]), sparse.indices] = sparse.data
        result[filled] = times(array.T, rows.T).T
    else:
        needed = np.flatnonzero(np.bincount(sparse.indices))
        result[filled] = sparse[filled][:, needed] @ array[needed]
    return result


def _placed(part: Array, rows: Entries | None, columns: Entries, size: int) -> Array:
    """Return rows' @ part @ columns, where None is the identity."""
    return _placed_rows(_placed_rows(part, rows, size).T, columns, size).T


def _placed_rows(part: Array, rows: Entries | None, size: int) -> Array:
    if rows is None:
        return part
    if not (rows.one_per_row and (np.diff(rows.columns) > 0).all()):
        return rows.csr(size).T @ part
    if (rows.values != 1).any():
        part = part * rows.values[:, None]
    if len(part) == size:
        return part
    result = np.zeros((size, part.shape[1]))
    result[rows.columns] = part
    return result
