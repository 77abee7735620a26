"""A symmetric matrix as sparse entries, dense panels and dense diagonal blocks."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix, add_up
from cvxsliding.caching import cached_property
from cvxsliding.operators.entries import Entries

# Below this share of a view's entries, it is faster to pick out those that change.
_FEW_CHANGING = 0.2


@dataclass(eq=False)
class Panel:
    """The matrix ports' @ array @ border, plus its transpose.

    Both maps have a row for each line of the array, and a column for each node. The array is the
    user's, and is never copied whole.
    """

    ports: Entries
    array: Array
    border: Entries
    is_changing: bool = False
    """Whether the array is rewritten for each factorisation."""

    @cached_property
    def line_squares(self) -> Array:
        return np.einsum("ij,ij->i", self.array, self.array, dtype=float, casting="same_kind")

    def transposed(self) -> "Panel":
        return Panel(self.border, self.array.T, self.ports, self.is_changing)


@dataclass(eq=False)
class SymmetricMatrix:
    """The pattern is fixed. The diagonal and the first few edges change from step to step."""

    size: int
    rows: Array
    columns: Array
    """The edges: the entries off the diagonal, each pair once."""
    values: Array
    """The diagonal, then the edges."""
    is_positive: Array
    """The sign of each node's pivot."""
    changing: int = 0
    panels: list[Panel] = field(default_factory=list)
    blocks: list[tuple[Array, Array]] = field(default_factory=list)
    """Nodes, and a constant dense matrix on them."""
    is_inexact: bool = False
    """Whether the next factorisation may take the Gram matrices of the panels roughly."""

    @property
    def repays_inexact_gram(self) -> bool:
        return not any(panel.is_changing for panel in self.panels) and any(
            panel.array.shape[1] >= _NARROWEST_ROUGH and panel.array.size >= _CHUNK_ENTRIES / 2
            for panel in self.panels
        )

    @cached_property
    def degrees(self) -> Array:
        return np.bincount(np.concatenate([self.rows, self.columns]), minlength=self.size)

    @property
    def source(self) -> "Source":
        return Source(self.values, self.size + self.changing)

    @cached_property
    def csr(self) -> "View":
        nodes, edges = np.arange(self.size), self.size + np.arange(len(self.rows))
        return View(
            np.concatenate([nodes, self.rows, self.columns]),
            np.concatenate([nodes, self.columns, self.rows]),
            np.concatenate([nodes, edges, edges]),
            (self.size, self.size),
            self.source,
        )

    def apply(self, vector: Array) -> Array:
        """The product, with the values as `csr` last read them."""
        result = self.csr.matrix @ vector
        for panel in self.panels:
            result += transpose_times(
                panel.ports, times(panel.array, panel.border.apply(vector)), self.size
            )
            result += transpose_times(
                panel.border, times(panel.array.T, panel.ports.apply(vector)), self.size
            )
        for nodes, block in self.blocks:
            result[nodes] += block @ vector[nodes]
        return result


class Source(NamedTuple):
    """A vector of values, of which only so many at the start ever change."""

    values: Array
    changing: int


class View:
    """A CSR matrix whose entries are picked from a vector of values."""

    def __init__(
        self,
        rows: Array,
        columns: Array,
        picks: Array,
        shape: tuple[int, int],
        source: Source | None = None,
    ) -> None:
        order = (rows * shape[1] + columns).argsort(kind="stable")
        starts = np.zeros(shape[0] + 1, dtype=np.int32)
        np.cumsum(np.bincount(rows, minlength=shape[0]), out=starts[1:])
        self.picks = picks[order]
        indices = columns[order].astype(np.int32)
        self.matrix = sp.csr_array((np.zeros(len(order)), indices, starts), shape=shape)
        self._places = (self.picks < (source.changing if source else 0)).nonzero()[0]
        is_mostly_constant = len(self._places) < _FEW_CHANGING * len(order)
        self._steady = source.values if source and is_mostly_constant else None
        self._holds_steady = False

    def read(self, values: Array) -> Matrix:
        if self._holds_steady and values is self._steady:
            self.matrix.data[self._places] = values[self.picks[self._places]]
        else:
            values.take(self.picks, out=self.matrix.data, mode="clip")
        self._holds_steady = values is self._steady
        return self.matrix


def transpose_times(entries: Entries, vector: Array, size: int) -> Array:
    """The product with the transpose."""
    picked = vector if entries.one_per_row else vector[entries.rows]
    return np.bincount(entries.columns, entries.values * picked, size)


# Lines are converted and scaled this many entries at a time, which stay in the cache.
_CHUNK_ENTRIES = 1 << 18
# The Gram matrix of a narrower array costs less than the solves that may have to make up for it.
_NARROWEST_ROUGH = 64
# A rough Gram matrix leaves out the lightest lines, up to this share of its trace. A few heavy
# lines can outweigh all others and yet not span the columns, so it keeps this many for each.
_NEGLIGIBLE, _LINES_PER_COLUMN = 1e-4, 4


def _chunks(array: Array) -> list[slice]:
    height = max(_CHUNK_ENTRIES // array.shape[1], 256)
    return [slice(start, start + height) for start in range(0, len(array), height)]


def times(array: Array, other: Array) -> Array:
    """array @ other, without a whole copy of an array that is not in double precision."""
    if array.dtype == float:
        return array @ other
    if len(array) >= array.shape[1]:
        return np.concatenate([array[at].astype(float) @ other for at in _chunks(array)])
    return add_up(array[:, at].astype(float) @ other[at] for at in _chunks(array.T))


def gram(array: Array, weights: Array, precision: type = float) -> Array:
    """array' diag(weights) array, for nonnegative weights."""
    # Against the largest, the weights that matter stay in the range of single precision.
    unit, total = weights.max() or 1.0, np.zeros((array.shape[1],) * 2)
    roots: Array = np.sqrt(weights / unit).astype(precision)[:, None]
    used, height = np.flatnonzero(roots), _chunks(array)[0].stop
    for start in range(0, len(used), height):
        run = slice(start, start + height)
        at = used[run] if len(used) < len(array) else run
        scaled: Array = array[at].astype(precision)
        scaled *= roots[at]
        total += scaled.T @ scaled
    return unit * total


def inexact_gram(panel: Panel, weights: Array) -> Array:
    """Early weights are alike, and single precision will do. Late ones are mostly negligible."""
    shares = weights * panel.line_squares
    ordered = np.sort(shares)
    sums = ordered.cumsum()
    light = sums.searchsorted(_NEGLIGIBLE * sums[-1])
    light = min(light, len(shares) - _LINES_PER_COLUMN * panel.array.shape[1])
    if 2 * light < len(shares):
        return gram(panel.array, weights, np.float32)
    return gram(panel.array, weights * (shares >= ordered[light]))
