"""A symmetric matrix as a sum of sparse entries, dense panels and dense diagonal blocks.

The matrix is read as a graph: a *node* is a row with its column, and an *edge* is a pair of entries
off the diagonal.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix
from cvxsliding.caching import cached_property
from cvxsliding.operators.entries import Entries
from cvxsliding.solvers.linalg.dense_products import CHUNK_ENTRIES, gram, times

# Below this fraction of a view's entries, it is faster to pick out those that change.
_FEW_CHANGING = 0.2
# The Gram matrix of a narrower array costs less than the solves that may have to make up for it.
_NARROWEST_INEXACT = 64
# An inexact Gram matrix leaves out the lightest rows, up to this fraction of its trace.
_NEGLIGIBLE_TRACE = 1e-4
# A few heavy rows can outweigh all others and yet not span the columns, so this many for each stay.
_ROWS_PER_COLUMN = 4


@dataclass(eq=False)
class Panel:
    """The matrix ports' @ array @ border, plus its transpose.

    Both maps are sparse, with a column for each node. The array is the user's, and is never copied
    whole.
    """

    ports: Entries
    array: Array
    border: Entries
    is_changing: bool = False
    """Whether the array is rewritten for each factorisation."""

    @cached_property
    def squared_row_norms(self) -> Array:
        return np.einsum("ij,ij->i", self.array, self.array, dtype=float, casting="same_kind")

    def transposed(self) -> "Panel":
        return Panel(self.border, self.array.T, self.ports, self.is_changing)


@dataclass(eq=False)
class SymmetricMatrix:
    """A matrix of fixed pattern, whose diagonal and first `changing` edges vary between steps."""

    size: int
    rows: Array
    columns: Array
    """With `rows`, these are the ends of each edge."""
    values: Array
    """The values are those of the diagonal, and then those of the edges."""
    is_positive: Array
    """Whether each node's pivot is positive."""
    changing: int = 0
    panels: list[Panel] = field(default_factory=list)
    blocks: list[tuple[Array, Array]] = field(default_factory=list)
    """Each block is a set of nodes and a constant dense matrix on them."""

    @property
    def repays_inexact_gram(self) -> bool:
        return not any(panel.is_changing for panel in self.panels) and any(
            panel.array.shape[1] >= _NARROWEST_INEXACT and panel.array.size >= CHUNK_ENTRIES / 2
            for panel in self.panels
        )

    @cached_property
    def degrees(self) -> Array:
        return np.bincount(np.concatenate([self.rows, self.columns]), minlength=self.size)

    @property
    def source(self) -> "ValueSource":
        return ValueSource(self.values, self.size + self.changing)

    @cached_property
    def csr(self) -> "CSRView":
        """The sparse entries, in both triangles."""
        nodes = np.arange(self.size)
        edges = self.size + np.arange(len(self.rows))
        return CSRView(
            np.concatenate([nodes, self.rows, self.columns]),
            np.concatenate([nodes, self.columns, self.rows]),
            np.concatenate([nodes, edges, edges]),
            (self.size, self.size),
            self.source,
        )

    def apply(self, vector: Array) -> Array:
        """Return the product, with the values as `csr` last read them."""
        result = self.csr.matrix @ vector
        for panel in self.panels:
            image = times(panel.array, panel.border.apply(vector))
            result += transpose_times(panel.ports, image, self.size)
            image = times(panel.array.T, panel.ports.apply(vector))
            result += transpose_times(panel.border, image, self.size)
        for nodes, block in self.blocks:
            result[nodes] += block @ vector[nodes]
        return result


class ValueSource(NamedTuple):
    """A vector of values, of which only the first `changing` ever change."""

    values: Array
    changing: int


class CSRView:
    """A CSR matrix of fixed pattern, whose entry k is values[picks[k]]."""

    def __init__(
        self,
        rows: Array,
        columns: Array,
        picks: Array,
        shape: tuple[int, int],
        source: ValueSource | None = None,
    ) -> None:
        order = (rows * shape[1] + columns).argsort(kind="stable")
        starts = np.zeros(shape[0] + 1, dtype=np.int32)
        np.cumsum(np.bincount(rows, minlength=shape[0]), out=starts[1:])
        self.picks = picks[order]
        indices = columns[order].astype(np.int32)
        self.matrix = sp.csr_array((np.zeros(len(order)), indices, starts), shape=shape)
        self._changing = (self.picks < (source.changing if source else 0)).nonzero()[0]
        is_mostly_constant = len(self._changing) < _FEW_CHANGING * len(order)
        self._source = source.values if source and is_mostly_constant else None
        self._holds_source = False

    def read(self, values: Array) -> Matrix:
        """Return the matrix, overwritten with these values."""
        if self._holds_source and values is self._source:
            self.matrix.data[self._changing] = values[self.picks[self._changing]]
        else:
            values.take(self.picks, out=self.matrix.data, mode="clip")
        self._holds_source = values is self._source
        return self.matrix


def transpose_times(entries: Entries, vector: Array, size: int) -> Array:
    """Return entries' @ vector, for a matrix with `size` columns."""
    picked = vector if entries.one_per_row else vector[entries.rows]
    return np.bincount(entries.columns, entries.values * picked, size)


def inexact_gram(panel: Panel, weights: Array) -> Array:
    """Return nearly array' diag(weights) array, at less cost.

    Early on a central path the weights are alike, and single precision will do. Late on it, most
    are negligible and their rows are left out.
    """
    traces = weights * panel.squared_row_norms
    ordered = np.sort(traces)
    sums = ordered.cumsum()
    light = sums.searchsorted(_NEGLIGIBLE_TRACE * sums[-1])
    light = min(light, len(traces) - _ROWS_PER_COLUMN * panel.array.shape[1])
    if 2 * light < len(traces):
        return gram(panel.array, weights, np.float32)
    return gram(panel.array, weights * (traces >= ordered[light]))
