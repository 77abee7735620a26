"""First-order information on h(x) = sum_i g_i(K_i x + c_i) for the published algorithms.

The exact oracle returns sum_i K_i' g_i'(K_i x + c_i). The sampled one draws b of the n terms, and
returns n / b times their sum.
"""

from collections.abc import Iterator
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix
from cvxsliding.errors import Refusal
from cvxsliding.functions.base import Function
from cvxsliding.memory import fits_in_memory
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.operators.base import PANEL_ENTRIES
from cvxsliding.solvers.published.constants import source_of

_DRAWS_AT_ONCE = 4096


def _slope(function: Function, z: Array, eta: float | None) -> Array:
    return function.subgradient(z) if eta is None else function.smoothed_gradient(z, eta)


class ExactOracle:
    """It returns a subgradient of h, or given eta, the gradient of its smoothing."""

    def __init__(self, h: Blocks) -> None:
        self.h = h

    def __call__(self, x: Array, eta: float | None = None) -> Array:
        z = self.h.image(x)
        return self.h.operator.adjoint(self.h.each(lambda g, rows: _slope(g, z[rows], eta)))

    def sigma(self) -> float:
        return 0.0


class SampledOracle(ExactOracle):
    """It returns an unbiased estimate from terms of h, drawn uniformly with replacement."""

    def __init__(self, h: Blocks, batch_size: int, seed: int) -> None:
        super().__init__(h)
        starts = [0, *accumulate(block.function.groups for block in h.blocks)]
        self.count = starts[-1]
        self.batch_size = batch_size
        if self.count < 2:
            source = source_of(h.blocks[0]) if h else None
            raise Refusal("batch_size needs an h that is a sum over rows", source)
        self._blocks = list(zip(map(_RowSampler, h.blocks), starts[:-1], starts[1:], strict=True))
        self._batches = self._drawn(np.random.default_rng(seed))

    def _drawn(self, random: np.random.Generator) -> Iterator[Array]:
        """Yield batches of indices, in the stream that one call for each batch would give."""
        shape = (max(_DRAWS_AT_ONCE // self.batch_size, 1), self.batch_size)
        while True:
            yield from random.integers(self.count, size=shape)

    def __call__(self, x: Array, eta: float | None = None) -> Array:
        drawn = next(self._batches)
        total = np.zeros(len(x))
        for sampler, start, stop in self._blocks:
            is_all = stop - start == self.count
            groups = drawn if is_all else drawn[(drawn >= start) & (drawn < stop)] - start
            if len(groups):
                total += sampler.gradient(groups, x, eta)
        return total * (self.count / self.batch_size)

    def sigma(self) -> float:
        """Return a bound on the standard deviation, with each term's gradient at its largest."""
        moment = sum(
            block.function.dual_radii() ** 2 @ block.function.group_sums(_row_squares(block))
            for block in self.h.blocks
        )
        return float(np.sqrt(self.count / self.batch_size * moment))


class _RowSampler:
    """The groups of one block, of which a step reads a few."""

    def __init__(self, block: Block) -> None:
        self.block = block
        operator = block.operator
        is_sparse = block.function.groups > 1 and sp.issparse(operator.rows(np.arange(1)))
        is_kept = is_sparse and fits_in_memory(16 * operator.stored)
        self._csr = sp.csr_array(operator.matrix()) if is_kept else None

    def gradient(self, groups: Array, x: Array, eta: float | None) -> Array:
        block, function = self.block, self.block.function
        if function.groups == 1:
            return len(groups) * block.operator.adjoint(_slope(function, block.image(x), eta))
        index = groups if function.width == 1 else function.group_rows(groups)
        function = function.restricted(groups)
        offset = block.offset[index]
        if self._csr is None:
            rows = block.operator.rows(index)
            return _slope(function, rows @ x + offset, eta) @ rows
        owners, columns, values = _entries_of_rows(self._csr, index)
        image = np.bincount(owners, values * x[columns], len(index)) + offset
        return np.bincount(columns, values * _slope(function, image, eta)[owners], len(x))


def _entries_of_rows(csr: Matrix, index: Array) -> tuple[Array, Array, Array]:
    """Return `csr[index]` as triplets. SciPy would take ten times as long to build a matrix."""
    if len(index) == 1:
        start, end = csr.indptr[index[0] : index[0] + 2].tolist()
        return np.zeros(end - start, dtype=np.intp), csr.indices[start:end], csr.data[start:end]
    ends = csr.indptr[index + 1]
    counts = ends - csr.indptr[index]
    owners = np.arange(len(index)).repeat(counts)
    places = np.arange(len(owners)) + (ends - counts.cumsum())[owners]
    return owners, csr.indices[places], csr.data[places]


def _row_squares(block: Block) -> Array:
    operator = block.operator
    height = operator.shape[0]
    panels = np.ceil(min(operator.stored, height * operator.shape[1]) / PANEL_ENTRIES)
    parts = []
    for index in np.array_split(np.arange(height), int(min(max(panels, 1), height))):
        rows = operator.rows(index)
        parts.append((rows.multiply(rows) if sp.issparse(rows) else rows * rows).sum(axis=1))
    return np.concatenate(parts)
