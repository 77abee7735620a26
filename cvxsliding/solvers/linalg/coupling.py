"""The sparse matrix E that couples the interior S to the ports, and G = E S^-1 E'."""

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix, consecutive_slices
from cvxsliding.solvers.linalg.factors import Solve
from cvxsliding.solvers.linalg.partition import Partition
from cvxsliding.solvers.linalg.symmetric import CSRView

# With no more ports to a node than this, their pairs are few enough to be listed once.
_FEW_PORTS = 4


class Coupling:
    """E, whose rows are in `slices`: one for the border's nodes, and then one for each panel."""

    def __init__(self, partition: Partition) -> None:
        panels = partition.matrix.panels
        self.slices = consecutive_slices([len(partition.border), *(len(p.array) for p in panels)])
        nodes, ports = partition.couplings
        self._nodes = nodes
        self._picks = partition.edges(1)[2]
        constant = [p.ports.values[~partition.is_border[p.ports.columns]] for p in panels]
        self._values = np.concatenate([np.zeros(len(self._picks)), *constant])
        shape = (partition.port_count, len(partition.interior))
        self.to_ports = CSRView(ports, nodes, np.arange(len(nodes)), shape)
        self.to_interior = CSRView(nodes, ports, np.arange(len(nodes)), shape[::-1])
        needs_colours = partition.is_port_by_port and not partition.is_diagonal
        self._colouring = _Colouring(partition) if needs_colours else None
        self._pairs: list[list[_Pairs]] = []
        if partition.is_diagonal and panels and np.bincount(nodes, minlength=1).max() <= _FEW_PORTS:
            self._pairs = [[_Pairs(nodes, ports, *at) for at in line] for line in self._blocks()]

    def _blocks(self) -> list[list[tuple[slice, slice]]]:
        slices = self.slices
        return [[(rows, columns) for rows in slices[: n + 1]] for n, columns in enumerate(slices)]

    def read(self, values: Array) -> None:
        """Take the entries of E from the matrix's values."""
        self._values[: len(self._picks)] = values[self._picks]
        self.to_ports.read(self._values)
        self.to_interior.read(self._values)

    def inverse_on_ports(self, solve: Solve) -> list[list[Matrix]]:
        """Return the blocks of G down to its diagonal, column by column. `solve` applies S^-1."""
        Et = self.to_interior.matrix
        if self._pairs:
            scaled = self._values * solve(np.ones(Et.shape[0]))[self._nodes]
            return [[pairs.summed(self._values, scaled) for pairs in line] for line in self._pairs]
        if self._colouring:
            solved = self._colouring.solved(self._values, solve)
        else:  # S is diagonal.
            scaled = Et.data * solve(np.ones(Et.shape[0])).repeat(np.diff(Et.indptr))
            solved = sp.csr_array((scaled, Et.indices, Et.indptr), shape=Et.shape)
        G = self.to_ports.matrix @ solved
        if len(self.slices) == 1:
            return [[G]]
        return [[G[at] for at in line] for line in self._blocks()]


class _Colouring:
    """A numbering of each component's ports, so that one solve serves a port of every component."""

    def __init__(self, partition: Partition) -> None:
        contacts = partition.contacts
        nodes, ports = partition.couplings
        owners = np.arange(contacts.shape[0]).repeat(np.diff(contacts.indptr))
        keys = owners * partition.port_count + contacts.indices
        components = partition.components[nodes]
        colours = keys.searchsorted(components * partition.port_count + ports)
        colours -= contacts.indptr[components]
        size = len(partition.interior)
        self._count = colours.max(initial=0) + 1
        self._sources = colours * size + nodes
        self._result = contacts[partition.components]
        counts = np.diff(self._result.indptr)
        colours = np.arange(self._result.nnz) - self._result.indptr[:-1].repeat(counts)
        self._targets = colours * size + np.arange(size).repeat(counts)

    def solved(self, values: Array, solve: Solve) -> Matrix:
        """Return S^-1 E', given the entries of E."""
        size = self._result.shape[0]
        right_sides = np.bincount(self._sources, values, self._count * size).reshape(-1, size)
        self._result.data = np.concatenate([solve(b) for b in right_sides])[self._targets]
        return self._result


class _Pairs:
    """A block of G for a diagonal S, as a sum over the pairs of entries in each column of E."""

    def __init__(self, nodes: Array, ports: Array, rows: slice, columns: slice) -> None:
        first = np.flatnonzero((rows.start <= ports) & (ports < rows.stop))
        second = np.flatnonzero((columns.start <= ports) & (ports < columns.stop))
        second = second[nodes[second].argsort(kind="stable")]
        stops = nodes[second].searchsorted(nodes[first], "right")
        counts = stops - nodes[second].searchsorted(nodes[first], "left")
        self._first = first.repeat(counts)
        self._second = second[np.arange(counts.sum()) + (stops - counts.cumsum()).repeat(counts)]
        height, width = rows.stop - rows.start, columns.stop - columns.start
        keys = (ports[self._first] - rows.start) * width + ports[self._second] - columns.start
        keys, self._places = np.unique(keys, return_inverse=True)
        self._view = CSRView(keys // width, keys % width, np.arange(len(keys)), (height, width))

    def summed(self, values: Array, scaled: Array) -> Matrix:
        """Return the block, given the entries of E and of E S^-1."""
        products = values[self._first] * scaled[self._second]
        return self._view.read(np.bincount(self._places, products).astype(float, copy=False))
