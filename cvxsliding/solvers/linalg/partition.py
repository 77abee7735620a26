"""Which nodes of a symmetric matrix form its dense border, and what that choice costs."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxsliding.arrays import Array
from cvxsliding.caching import cached_property
from cvxsliding.operators.base import CALL_WORK, DENSE_ENTRY_WORK, FLOP_WORK
from cvxsliding.operators.entries import Entries
from cvxsliding.solvers.linalg.factors import SparseLDL
from cvxsliding.solvers.linalg.symmetric import Panel, SymmetricMatrix

SPARSE_FLOP_WORK = 0.3
"""Per squared column count of a sparse factor."""
INLINED_ENTRY_WORK = 50
"""Per entry of an array that is written among the sparse ones."""
SOLVES_PER_FACTOR = 5
_ORDERING_WORK = 0.3
# The calls that each pair of panels costs at every factorisation.
PANEL_WORK = 250 * CALL_WORK
# A node with this many edges ties too many others together to be eliminated among them.
_CROWDED = 24
# Up to this size even a full factor costs less than the count would.
_FEWEST_COUNTED = 250


@dataclass(eq=False)
class Partition:
    """The nodes that are not on the border are the interior, and are eliminated first.

    A *port* is a line of a panel or a node of the border: whatever the interior is coupled to.
    """

    matrix: SymmetricMatrix
    is_border: Array

    def __post_init__(self) -> None:
        self.border, self.interior = np.flatnonzero(self.is_border), np.flatnonzero(~self.is_border)
        self.place = np.empty(self.matrix.size, dtype=np.intp)
        self.place[self.border] = np.arange(len(self.border))
        self.place[self.interior] = np.arange(len(self.interior))
        self.ends_on_border = self.is_border[self.matrix.rows].astype(np.int8)
        self.ends_on_border += self.is_border[self.matrix.columns]

    def edges(self, ends_on_border: int) -> tuple[Array, Array, Array]:
        """Places within the interior or the border, the interior's first, and those of values."""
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
        nodes, ports, start = [node], [port], len(self.border)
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
        """The ports of each component."""
        nodes, ports = self.couplings
        shape = (self.components.max(initial=0) + 1, self.port_count)
        return sp.csr_array((np.ones(len(nodes)), (self.components[nodes], ports)), shape=shape)

    @cached_property
    def _interior_factor(self) -> tuple[float, float]:
        """Its entries, and the work of computing it."""
        size = len(self.interior)
        if self.is_diagonal:
            return size, 2.0 * size
        sizes = np.bincount(self.components).astype(float) if len(self.border) else np.array([size])
        if sizes.max() <= _FEWEST_COUNTED:
            entries = min(4 * np.count_nonzero(self.ends_on_border == 0), sizes @ sizes / 2)
            flops = entries**2 / size
        else:
            counts = self.sparse_part.column_counts()
            entries, flops = counts.sum(), counts @ counts
        return float(entries + size), float(SPARSE_FLOP_WORK * flops + 12 * (entries + size))

    @property
    def _solve_work(self) -> float:
        return 3 * CALL_WORK + 2 * self._interior_factor[0] + 4 * len(self.interior)

    @cached_property
    def _schur_works(self) -> tuple[float, float]:
        """Through the ports of all components at once, and through one border node at a time."""
        ports = np.diff(self.contacts.indptr).astype(float)
        widths = [panel.array.shape[1] for panel in self.matrix.panels]
        together = PANEL_WORK * (1 + len(widths)) ** 2 / 2
        together += 0.0 if self.is_diagonal else ports.max() * self._solve_work
        together += 3 * ports @ ports + 6 * ports @ np.bincount(self.components, minlength=1)
        crowded = ports[ports > 2]
        together += 0.5 * (crowded @ crowded) * max(widths, default=0)
        return together, len(self.border) * (self._solve_work + 2 * self._product_work)

    @property
    def is_port_by_port(self) -> bool:
        return self._schur_works[0] <= self._schur_works[1]

    @property
    def _product_work(self) -> float:
        dense = sum(10 * CALL_WORK + DENSE_ENTRY_WORK * p.array.size for p in self.matrix.panels)
        return 5 * CALL_WORK + len(self.couplings[0]) + dense

    @cached_property
    def factor_work(self) -> float:
        if not len(self.border):
            return self._interior_factor[1]
        schur = dense_work(self.matrix, len(self.border)) + min(self._schur_works)
        return self._interior_factor[1] + schur

    @property
    def work(self) -> float:
        """Of one factorisation and its solves."""
        solve = self._solve_work
        if len(self.border):
            solve = 2 * solve + 2 * self._product_work
        return self.factor_work + SOLVES_PER_FACTOR * solve

    @property
    def memory(self) -> float:
        """In bytes."""
        entries = 16 * self._interior_factor[0] + 32 * len(self.border) ** 2
        if len(self.border) and self.is_port_by_port:
            entries += 40 * np.diff(self.contacts.indptr)[self.components].sum()
        return float(entries)


def dense_work(matrix: SymmetricMatrix, border: int) -> float:
    """What a border of this size costs at least."""
    grams = sum(p.array.size * (FLOP_WORK * p.array.shape[1] + 1) for p in matrix.panels)
    return 100 * CALL_WORK + grams + border**2 * (FLOP_WORK * border / 2 + 8)


def _hubs(matrix: SymmetricMatrix) -> Array:
    """The most crowded nodes. They may be few, where the merely crowded are too many."""
    return (matrix.degrees >= _CROWDED) & (matrix.degrees**2 >= matrix.size)


def _ordering_work(matrix: SymmetricMatrix) -> float:
    """Each step's share of finding an order, which is quadratic in all but the highest degrees."""
    degrees = matrix.degrees[matrix.degrees**2 <= 100 * matrix.size].astype(float)
    return _ORDERING_WORK * float(degrees @ degrees)


def densified(matrix: SymmetricMatrix) -> SymmetricMatrix:
    """With the edges between hubs and long lines in a panel, if BLAS takes those faster."""
    is_hub = _hubs(matrix)
    sides = [is_hub & (matrix.is_positive == sign) for sign in (True, False)]
    is_hub = max(sides, key=lambda side: matrix.degrees[side].sum() / np.sqrt(side.sum() + 1))
    if not (width := int(is_hub.sum())):
        return matrix
    is_first = is_hub[matrix.rows]
    hubs = np.where(is_first, matrix.rows, matrix.columns)
    lines = np.where(is_first, matrix.columns, matrix.rows)
    is_taken = is_hub[hubs] & (matrix.is_positive[lines] != matrix.is_positive[hubs])
    is_taken[: matrix.changing] = False
    lengths = np.bincount(lines[is_taken], minlength=matrix.size).astype(float)
    as_dense = width * (FLOP_WORK * width + 1 + 4 * SOLVES_PER_FACTOR * DENSE_ENTRY_WORK)
    savings = lengths * (SPARSE_FLOP_WORK * lengths + 12 + 4 * SOLVES_PER_FACTOR) - as_dense
    is_long = savings + _ordering_work(matrix) * lengths / len(lines) > 0
    is_taken &= is_long[lines]
    saved = savings[is_long].sum() + _ordering_work(matrix) * is_taken.mean()
    if is_long.sum() < width or saved < PANEL_WORK * (2 + len(matrix.panels)) ** 2:
        return matrix
    array, edges = np.zeros((is_long.sum(), width)), matrix.values[matrix.size :]
    places = (is_long.cumsum() - 1)[lines[is_taken]], (is_hub.cumsum() - 1)[hubs[is_taken]]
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
    """The cheapest of a few borders. Each holds at least what the dense parts need."""
    needed = np.zeros(matrix.size, dtype=bool)
    for panel in matrix.panels:
        needed[panel.border.columns] = True
    for nodes, _ in matrix.blocks:
        needed[nodes] = True
    if matrix.size <= _FEWEST_COUNTED and not needed.any():
        return Partition(matrix, needed)
    extras = [_hubs(matrix), matrix.degrees >= _CROWDED, matrix.is_positive, ~matrix.is_positive]
    masks = {int(mask.sum()): mask for mask in (needed | extra for extra in extras)}
    masks.pop(int(needed.sum()), None)
    # No sparse factor is cheaper than this, so a border that comes close saves the count.
    least_sparse: float = (12 + 2 * SOLVES_PER_FACTOR) * len(matrix.rows) + 42 * matrix.size
    least_sparse += _ordering_work(matrix)
    plain, best = Partition(matrix, needed), None
    for count, mask in sorted(masks.items()):
        least = dense_work(matrix, count)
        if best and least >= best.work:
            break
        if least > 2 * least_sparse + dense_work(matrix, len(plain.border)) * needed.any():
            best = min(filter(None, (best, plain)), key=lambda layout: layout.work)
            if least >= best.work:
                break
        best = min(filter(None, (best, Partition(matrix, mask))), key=lambda layout: layout.work)
    if best and not needed.any() and best.work <= 3 * least_sparse:
        return best
    return min(filter(None, (plain, best)), key=lambda layout: layout.work)
