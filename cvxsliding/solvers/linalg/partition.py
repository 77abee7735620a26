"""Which nodes of a symmetric matrix form its dense border, and what that choice costs."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxsliding.arrays import Array
from cvxsliding.caching import cached_property
from cvxsliding.operators.base import CALL_WORK, DENSE_ENTRY_WORK, FLOP_WORK
from cvxsliding.operators.entries import Entries
from cvxsliding.solvers.linalg.factors import SparseLDL
from cvxsliding.solvers.linalg.symmetric import Panel, SymmetricMatrix

# A sparse factor costs this much for each unit of its squared column counts.
SPARSE_FLOP_WORK = 0.3
# An entry of an array costs this much if it is written among the sparse entries.
INLINED_ENTRY_WORK = 50
SOLVES_PER_FACTOR = 5
_ORDERING_WORK = 0.3
# Each pair of panels costs these calls at every factorisation.
PANEL_WORK = 250 * CALL_WORK
# A node with this many edges ties too many others by_ports to be eliminated among them.
_HIGH_DEGREE = 24
# Up to this size even a full factor costs less than the count would.
_FEWEST_COUNTED = 250


class Partition:
    """A split of the nodes into a sparse interior, which is eliminated first, and a dense border.

    A *port* is a node of the border or a row of a panel's array: whatever the interior touches.
    """

    def __init__(self, matrix: SymmetricMatrix, is_border: Array) -> None:
        self.matrix = matrix
        self.is_border = is_border
        self.border, self.interior = np.flatnonzero(is_border), np.flatnonzero(~is_border)
        self.place = np.empty(self.matrix.size, dtype=np.intp)
        """The index of each node within the border or within the interior."""
        self.place[self.border] = np.arange(len(self.border))
        self.place[self.interior] = np.arange(len(self.interior))
        self.ends_on_border = self.is_border[self.matrix.rows].astype(np.int8)
        self.ends_on_border += self.is_border[self.matrix.columns]

    def edges(self, ends_on_border: int) -> tuple[Array, Array, Array]:
        """Return the edges with this many ends on the border.

        The arrays are the `place` of each end, the interior's first, and the index of each value.
        """
        at = np.flatnonzero(self.ends_on_border == ends_on_border)
        first, second = self.matrix.rows[at], self.matrix.columns[at]
        if ends_on_border == 1:
            swap = self.is_border[first]
            first, second = np.where(swap, second, first), np.where(swap, first, second)
        return self.place[first], self.place[second], self.matrix.size + at

    @cached_property
    def sparse_part(self) -> SparseLDL:
        return SparseLDL(self.interior, *self.edges(0), self.matrix.source)

    @cached_property
    def is_diagonal(self) -> bool:
        return bool(self.ends_on_border.all())

    @cached_property
    def components(self) -> Array:
        """The connected component of each interior node."""
        size = len(self.interior)
        if self.is_diagonal:
            return np.arange(size)
        rows, columns, _ = self.edges(0)
        places = rows.astype(np.int32), columns.astype(np.int32)
        graph = sp.csr_array((np.ones(len(rows)), places), shape=(size, size))
        return connected_components(graph, directed=False)[1].astype(np.intp)

    @cached_property
    def couplings(self) -> tuple[Array, Array]:
        """The interior node and the port of each coupling: the border's, then each panel's."""
        node, port, _ = self.edges(1)
        nodes, ports = [node], [port]
        start = len(self.border)
        for panel in self.matrix.panels:
            inside = ~self.is_border[panel.ports.columns]
            nodes.append(self.place[panel.ports.columns[inside]])
            ports.append(start + panel.ports.rows[inside])
            start += len(panel.array)
        return np.concatenate(nodes), np.concatenate(ports)

    @property
    def port_count(self) -> int:
        return len(self.border) + sum(len(panel.array) for panel in self.matrix.panels)

    @cached_property
    def contacts(self) -> sp.csr_array:
        """The incidence matrix of the components and the ports that they touch."""
        nodes, ports = self.couplings
        shape = (self.components.max(initial=0) + 1, self.port_count)
        return sp.csr_array((np.ones(len(nodes)), (self.components[nodes], ports)), shape=shape)

    @cached_property
    def _interior_factor(self) -> tuple[float, float]:
        """The number of entries in the interior's factor, and the work of computing it."""
        size = len(self.interior)
        if self.is_diagonal:
            return size, 2.0 * size
        sizes = np.bincount(self.components).astype(float) if len(self.border) else np.array([size])
        if sizes.max() <= _FEWEST_COUNTED:
            entries = min(4 * np.count_nonzero(self.ends_on_border == 0), sizes @ sizes / 2)
            flops = entries**2 / size
        else:
            counts = self.sparse_part.column_counts()
            entries = counts.sum()
            flops = counts @ counts
        return float(entries + size), float(SPARSE_FLOP_WORK * flops + 12 * (entries + size))

    @property
    def _solve_work(self) -> float:
        return 3 * CALL_WORK + 2 * self._interior_factor[0] + 4 * len(self.interior)

    @cached_property
    def _schur_work(self) -> tuple[float, float]:
        """The work of the Schur complement through the ports, and column by column."""
        ports = np.diff(self.contacts.indptr).astype(float)
        widths = [panel.array.shape[1] for panel in self.matrix.panels]
        by_ports = PANEL_WORK * (1 + len(widths)) ** 2 / 2
        by_ports += 0.0 if self.is_diagonal else ports.max() * self._solve_work
        by_ports += 3 * ports @ ports + 6 * ports @ np.bincount(self.components, minlength=1)
        many = ports[ports > 2]
        by_ports += 0.5 * (many @ many) * max(widths, default=0)
        by_columns = len(self.border) * (self._solve_work + 2 * self._product_work)
        return by_ports, by_columns

    @property
    def is_port_by_port(self) -> bool:
        by_ports, by_columns = self._schur_work
        return by_ports <= by_columns

    @property
    def _product_work(self) -> float:
        dense = sum(10 * CALL_WORK + DENSE_ENTRY_WORK * p.array.size for p in self.matrix.panels)
        return 5 * CALL_WORK + len(self.couplings[0]) + dense

    @cached_property
    def factor_work(self) -> float:
        if not len(self.border):
            return self._interior_factor[1]
        schur = dense_work(self.matrix, len(self.border)) + min(self._schur_work)
        return self._interior_factor[1] + schur

    @property
    def work(self) -> float:
        """The work of one factorisation and its solves."""
        solve = self._solve_work
        if len(self.border):
            solve = 2 * solve + 2 * self._product_work
        return self.factor_work + SOLVES_PER_FACTOR * solve

    @property
    def memory(self) -> float:
        """The bytes that the factors take."""
        entries = 16 * self._interior_factor[0] + 32 * len(self.border) ** 2
        if len(self.border) and self.is_port_by_port:
            entries += 40 * np.diff(self.contacts.indptr)[self.components].sum()
        return float(entries)


def dense_work(matrix: SymmetricMatrix, border: int) -> float:
    """Return the least work that a border of this size costs."""
    grams = sum(p.array.size * (FLOP_WORK * p.array.shape[1] + 1) for p in matrix.panels)
    return 100 * CALL_WORK + grams + border**2 * (FLOP_WORK * border / 2 + 8)


def _hubs(matrix: SymmetricMatrix) -> Array:
    """Mark the nodes of the very highest degrees, which may be few even if many are high."""
    return (matrix.degrees >= _HIGH_DEGREE) & (matrix.degrees**2 >= matrix.size)


def _ordering_work(matrix: SymmetricMatrix) -> float:
    """Return the work of ordering, per step. It is quadratic in all but the highest degrees."""
    degrees = matrix.degrees[matrix.degrees**2 <= 100 * matrix.size].astype(float)
    return _ORDERING_WORK * float(degrees @ degrees)


def densified(matrix: SymmetricMatrix) -> SymmetricMatrix:
    """Move the edges between the hubs and their long rows into a panel, if BLAS is faster."""
    is_hub = _hubs(matrix)
    sides = [is_hub & (matrix.is_positive == sign) for sign in (True, False)]
    is_hub = max(sides, key=lambda side: matrix.degrees[side].sum() / np.sqrt(side.sum() + 1))
    width = int(is_hub.sum())
    if not width:
        return matrix
    is_first = is_hub[matrix.rows]
    hubs = np.where(is_first, matrix.rows, matrix.columns)
    rows = np.where(is_first, matrix.columns, matrix.rows)
    is_taken = is_hub[hubs] & (matrix.is_positive[rows] != matrix.is_positive[hubs])
    is_taken[: matrix.changing] = False
    lengths = np.bincount(rows[is_taken], minlength=matrix.size).astype(float)
    as_dense = width * (FLOP_WORK * width + 1 + 4 * SOLVES_PER_FACTOR * DENSE_ENTRY_WORK)
    savings = lengths * (SPARSE_FLOP_WORK * lengths + 12 + 4 * SOLVES_PER_FACTOR) - as_dense
    is_long = savings + _ordering_work(matrix) * lengths / len(rows) > 0
    is_taken &= is_long[rows]
    saved = savings[is_long].sum() + _ordering_work(matrix) * is_taken.mean()
    if is_long.sum() < width or saved < PANEL_WORK * (2 + len(matrix.panels)) ** 2:
        return matrix
    edges = matrix.values[matrix.size :]
    array = np.zeros((is_long.sum(), width))
    places = (is_long.cumsum() - 1)[rows[is_taken]], (is_hub.cumsum() - 1)[hubs[is_taken]]
    array[places] = edges[is_taken]
    ports, border = (Entries.selecting(np.flatnonzero(mask)) for mask in (is_long, is_hub))
    return replace(
        matrix,
        rows=matrix.rows[~is_taken],
        columns=matrix.columns[~is_taken],
        values=np.concatenate([matrix.values[: matrix.size], edges[~is_taken]]),
        panels=[*matrix.panels, Panel(ports, array, border)],
    )


def best_partition(matrix: SymmetricMatrix) -> Partition:
    """Return the cheapest of a few borders. Each holds the nodes that the dense parts need."""
    needed = np.zeros(matrix.size, dtype=bool)
    for panel in matrix.panels:
        needed[panel.border.columns] = True
    for nodes, _ in matrix.blocks:
        needed[nodes] = True
    if matrix.size <= _FEWEST_COUNTED and not needed.any():
        return Partition(matrix, needed)
    is_high_degree = matrix.degrees >= _HIGH_DEGREE
    extras = [_hubs(matrix), is_high_degree, matrix.is_positive, ~matrix.is_positive]
    masks = {int(mask.sum()): mask for mask in (needed | extra for extra in extras)}
    masks.pop(int(needed.sum()), None)
    # No sparse factor is cheaper than this, so a border that comes close saves the count.
    least_sparse: float = (12 + 2 * SOLVES_PER_FACTOR) * len(matrix.rows) + 42 * matrix.size
    least_sparse += _ordering_work(matrix)
    plain = Partition(matrix, needed)
    plain_dense = dense_work(matrix, len(plain.border)) if needed.any() else 0.0
    best = None
    for count, mask in sorted(masks.items()):
        least = dense_work(matrix, count)
        if best and least >= best.work:
            break
        if least > 2 * least_sparse + plain_dense:
            best = _cheapest(best, plain)
            if least >= best.work:
                break
        best = _cheapest(best, Partition(matrix, mask))
    if best and not needed.any() and best.work <= 3 * least_sparse:
        return best
    return _cheapest(plain, best)


def _cheapest(*partitions: Partition | None) -> Partition:
    return min(filter(None, partitions), key=lambda partition: partition.work)
