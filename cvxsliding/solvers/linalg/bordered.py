"""Elimination of the sparse interior, which leaves a dense Schur complement on the border."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix, consecutive_slices
from cvxsliding.operators.entries import Entries
from cvxsliding.solvers.linalg.factors import Solve, dense_factor
from cvxsliding.solvers.linalg.partition import Partition
from cvxsliding.solvers.linalg.symmetric import View, gram, inexact_gram, times, transpose_times

# Above this share of nonzeros, a product with a dense array is faster through BLAS.
_DENSE_SHARE = 0.05
# With no more ports to a node than this, their pairs are few enough to be listed once.
_FEW_PORTS = 4


def factoriser(layout: Partition) -> Callable[[Array], Solve]:
    """From the values of a matrix to a solver of its systems."""
    return Bordered(layout).factor if len(layout.border) else layout.sparse_part.factor


class Bordered:
    """The interior is coupled to the border by E'T: E is sparse, and T stacks the identity and
    the panels. So the Schur complement takes T'GT, where G = E S^-1 E' is sparse if the interior S
    falls into small components.
    """

    def __init__(self, layout: Partition) -> None:
        self.layout, self.interior = layout, layout.sparse_part
        matrix, size = layout.matrix, len(layout.border)
        self.arrays = [panel.array for panel in matrix.panels]
        self.maps = [self._on_border(panel.border) for panel in matrix.panels]
        self.slices = consecutive_slices([size] + [len(array) for array in self.arrays])
        self._edges = layout.edges(2)
        self._constant = self._constant_part()
        signs = matrix.is_positive[layout.border]
        self._sign = float(signs.all()) - float(not signs.any())
        self._grams: dict[int, tuple[Array, Array]] = {}

        (nodes, ports), self._picks = layout.couplings, layout.edges(1)[2]
        fixed = [p.ports.values[~layout.is_border[p.ports.columns]] for p in matrix.panels]
        self._couplings = np.concatenate([np.zeros(len(self._picks)), *fixed])
        shape = (layout.port_count, len(layout.interior))
        self._inward = View(nodes, ports, np.arange(len(nodes)), shape[::-1])
        self._outward = View(ports, nodes, np.arange(len(nodes)), shape)
        if layout.is_port_by_port and not layout.is_diagonal:
            self._colour_ports()
        self._pairs: list[list[_Pairs]] = []
        if layout.is_diagonal and self.arrays and np.bincount(nodes, None, 1).max() <= _FEW_PORTS:
            self._pairs = [
                [_Pairs(nodes, ports, above, at) for above in self.slices[: number + 1]]
                for number, at in enumerate(self.slices)
            ]

    def _on_border(self, entries: Entries) -> Entries:
        places = self.layout.place[entries.columns]
        return Entries(entries.rows, places, entries.values, entries.height, entries.one_per_row)

    def _constant_part(self) -> Array | float:
        """The dense blocks, and the lines of panels that are themselves on the border."""
        layout, size = self.layout, len(self.layout.border)
        total: Array | float = 0.0
        for nodes, block in layout.matrix.blocks:
            lines = self._on_border(Entries.selecting(nodes))
            total = total + _placed(block, lines, lines, size)
        for panel, border in zip(layout.matrix.panels, self.maps, strict=True):
            direct = self._on_border(panel.ports.where(layout.is_border[panel.ports.columns]))
            if len(direct.rows):
                part = _placed(_mixed(direct.csr(size).T.tocsr(), panel.array), None, border, size)
                total = total + part + part.T
        return total

    def _colour_ports(self) -> None:
        """Number the ports of each component, so that one solve serves a port of every one."""
        layout, contacts = self.layout, self.layout.contacts
        nodes, ports = layout.couplings
        owners = np.arange(contacts.shape[0]).repeat(np.diff(contacts.indptr))
        keys, component = owners * layout.port_count + contacts.indices, layout.components[nodes]
        colours = keys.searchsorted(component * layout.port_count + ports)
        colours -= contacts.indptr[component]
        size = len(layout.interior)
        self._colours, self._sources = colours.max(initial=0) + 1, colours * size + nodes
        self._reach = contacts[layout.components]
        counts = np.diff(self._reach.indptr)
        colours = np.arange(self._reach.nnz) - self._reach.indptr[:-1].repeat(counts)
        self._targets = colours * size + np.arange(size).repeat(counts)

    def _inverse_on_ports(self, solve: Solve) -> list[list[Matrix]]:
        """The blocks of G down to its diagonal, column by column."""
        size, inward = len(self.layout.interior), self._inward.matrix
        if self._pairs:
            scaled = self._couplings * solve(np.ones(size))[self.layout.couplings[0]]
            return [[one.summed(self._couplings, scaled) for one in row] for row in self._pairs]
        if self.layout.is_diagonal:
            scaled = inward.data * solve(np.ones(size)).repeat(np.diff(inward.indptr))
            reach = sp.csr_array((scaled, inward.indices, inward.indptr), shape=inward.shape)
        else:
            sources = np.bincount(self._sources, self._couplings, self._colours * size)
            solved = np.concatenate([solve(source) for source in sources.reshape(-1, size)])
            reach = self._reach
            reach.data = solved[self._targets]
        inverse, slices = self._outward.matrix @ reach, self.slices
        if len(slices) == 1:
            return [[inverse]]
        return [[inverse[above, at] for above in slices[: n + 1]] for n, at in enumerate(slices)]

    def _gram(self, number: int, inverse: Matrix) -> Array:
        """array' inverse array. That of least squares is the same at every step, and is kept."""
        array, weights = self.arrays[number], inverse.diagonal()
        if inverse.nnz > np.count_nonzero(weights) or weights.min() < 0 < weights.max():
            return times(array.T, inverse @ array)
        kept = self._grams.get(number)
        if kept is None or not np.array_equal(kept[0], weights):
            matrix, sign = self.layout.matrix, np.sign(weights.sum())
            if matrix.is_inexact:
                return sign * inexact_gram(matrix.panels[number], np.abs(weights))
            kept = weights, sign * gram(array, np.abs(weights))
            self._grams[number] = kept
        return kept[1]

    def _subtract_by_ports(self, schur: Array, solve: Solve) -> None:
        own, *lines = self._inverse_on_ports(solve)
        schur -= own[0].toarray()
        for number, ((*crosses, square), border) in enumerate(zip(lines, self.maps, strict=True)):
            if square.nnz:
                schur -= _placed(self._gram(number, square), border, border, len(schur))
            for other, cross in enumerate(crosses):
                if cross.nnz:
                    part, rows = _mixed(cross, self.arrays[number]), None
                    if other:
                        part, rows = times(self.arrays[other - 1].T, part), self.maps[other - 1]
                    part = _placed(part, rows, border, len(schur))
                    schur -= part + part.T

    def _to_interior(self, vector: Array) -> Array:
        lines = [times(a, m.apply(vector)) for a, m in zip(self.arrays, self.maps, strict=True)]
        return self._inward.matrix @ (np.concatenate([vector, *lines]) if lines else vector)

    def _to_border(self, vector: Array) -> Array:
        ports = self._outward.matrix @ vector
        result = ports[self.slices[0]]
        for array, border, at in zip(self.arrays, self.maps, self.slices[1:], strict=True):
            result += transpose_times(border, times(array.T, ports[at]), len(result))
        return result

    def factor(self, values: Array) -> Solve:
        layout = self.layout
        inside, border = layout.interior, layout.border
        self._couplings[: len(self._picks)] = values[self._picks]
        self._inward.read(self._couplings)
        self._outward.read(self._couplings)
        if any(panel.is_changing for panel in layout.matrix.panels):
            self._constant = self._constant_part()
            self._grams = {
                n: kept
                for n, kept in self._grams.items()
                if not layout.matrix.panels[n].is_changing
            }
        solve_inside = self.interior.factor(values)
        rows, columns, picks = self._edges
        schur = np.diag(values[border])
        schur[rows, columns] = schur[columns, rows] = values[picks]
        schur += self._constant
        if not len(layout.couplings[0]):
            pass
        elif layout.is_port_by_port:
            self._subtract_by_ports(schur, solve_inside)
        else:
            for line, unit in zip(schur, np.eye(len(border)), strict=True):
                line -= self._to_border(solve_inside(self._to_interior(unit)))
        solve_border = dense_factor(schur, self._sign)

        def solve(b: Array) -> Array:
            result, within = np.empty(len(b)), b[inside]
            outer = solve_border(b[border] - self._to_border(solve_inside(within)))
            result[border], result[inside] = outer, solve_inside(within - self._to_interior(outer))
            return result

        return solve


class _Pairs:
    """A block of G under a diagonal interior: a sum over the pairs of couplings at each node."""

    def __init__(self, nodes: Array, ports: Array, rows: slice, columns: slice) -> None:
        first, second = (
            np.flatnonzero((at.start <= ports) & (ports < at.stop)) for at in (rows, columns)
        )
        second = second[nodes[second].argsort(kind="stable")]
        starts, stops = (
            nodes[second].searchsorted(nodes[first], side) for side in ("left", "right")
        )
        counts = stops - starts
        self._first = first.repeat(counts)
        self._second = second[np.arange(counts.sum()) + (stops - counts.cumsum()).repeat(counts)]
        height, width = rows.stop - rows.start, columns.stop - columns.start
        keys = (ports[self._first] - rows.start) * width + ports[self._second] - columns.start
        keys, self._places = np.unique(keys, return_inverse=True)
        self._view = View(keys // width, keys % width, np.arange(len(keys)), (height, width))

    def summed(self, couplings: Array, scaled: Array) -> Matrix:
        products = couplings[self._first] * scaled[self._second]
        return self._view.read(np.bincount(self._places, products).astype(float, copy=False))


def _mixed(mixer: Matrix, array: Array) -> Array:
    """mixer @ array, for a CSR mixer of which few rows may be filled."""
    counts, result = np.diff(mixer.indptr), np.zeros((mixer.shape[0], array.shape[1]))
    filled = np.flatnonzero(counts)
    if mixer.nnz > _DENSE_SHARE * len(filled) * len(array):
        rows = np.zeros((len(filled), len(array)))
        rows[np.arange(len(filled)).repeat(counts[filled]), mixer.indices] = mixer.data
        result[filled] = times(array.T, rows.T).T
    else:
        needed = np.flatnonzero(np.bincount(mixer.indices))
        result[filled] = mixer[filled][:, needed] @ array[needed]
    return result


def _placed(part: Array, rows: Entries | None, columns: Entries, size: int) -> Array:
    """rows' @ part @ columns, where None is the identity."""
    return _spread_rows(_spread_rows(part, rows, size).T, columns, size).T


def _spread_rows(part: Array, lines: Entries | None, size: int) -> Array:
    if lines is None:
        return part
    if not (lines.one_per_row and (np.diff(lines.columns) > 0).all()):
        return lines.csr(size).T @ part
    if (lines.values != 1).any():
        part = part * lines.values[:, None]
    if len(part) == size:
        return part
    result = np.zeros((size, part.shape[1]))
    result[lines.columns] = part
    return result
