"""A metric that knows how the columns of the data are correlated."""

import numpy as np

from cvxsliding.arrays import Array, fill_zeros
from cvxsliding.memory import fits_in_memory
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.affine import Chain
from cvxsliding.operators.base import DENSE_ENTRY_WORK, FLOP_WORK
from cvxsliding.operators.structured import AlongAxis

# Added to the unit diagonal of the correlations, which may be singular.
_SHIFT = 1e-6


class GramMetric:
    """f's diagonal at first, and then that with the correlations of its largest data matrix.

    Where the data multiplies a matrix variable, one small Gram matrix serves all its columns.
    """

    def __init__(self, f: Smooth, diagonal: Array) -> None:
        self._f, self._root = f, np.sqrt(diagonal)
        terms = [loss.block.term for loss in f.losses if loss.block.term]
        chains = [chain for term in terms for chain in term.argument.chains if _is_plain(chain)]
        self._chain = max(chains, key=lambda chain: chain.core.stored, default=None)
        self._inverse_root: Array | None = None
        self._price = np.inf
        if self._chain:
            core = self._chain.core
            self._data = core.core if isinstance(core, AlongAxis) else core
            width = self._data.shape[1]
            before, after = (core.before, core.after) if isinstance(core, AlongAxis) else (1, 1)
            cube = np.arange(core.shape[1]).reshape(before, width, after)
            entries, places = self._chain.right.entries, cube.swapaxes(0, 1).reshape(width, -1)
            self._columns, self._signs = entries.columns[places], np.sign(entries.values[places])
            if width**2 <= self._data.stored and fits_in_memory(24.0 * width**2):
                self._price = self._data.gram_work + FLOP_WORK * width**3

    def improve(self, spent: float) -> float:
        """Takes the correlations in once the work spent would have paid for them. Its own work."""
        if self._inverse_root is not None:
            return 4 * DENSE_ENTRY_WORK * self._inverse_root.size
        if spent < self._price:
            return 0.0
        gram = self._data.gram(np.ones(self._data.shape[0]))
        self._f.tally.add(int(np.ceil(self._data.gram_work / self._f.work)))
        # The ridge's share of the diagonal is correlated with nothing.
        shares = 1 - (self._f.ridge / self._root**2)[self._columns].max(axis=1)
        scale = np.sqrt(np.maximum(shares, 0.0) / fill_zeros(gram.diagonal()))
        gram *= np.outer(scale, scale)
        np.fill_diagonal(gram, 1 + _SHIFT)
        self._inverse_root = np.linalg.inv(np.linalg.cholesky(gram))
        return self._price

    def solve(self, vector: Array) -> Array:
        scaled = vector / self._root
        if self._inverse_root is not None:
            sides = self._signs * scaled[self._columns]
            solved = self._inverse_root.T @ (self._inverse_root @ sides)
            scaled[self._columns] = self._signs * solved
        return scaled / self._root


def _is_plain(chain: Chain) -> bool:
    """Whether the data is in memory, and each of its columns meets a variable of its own."""
    entries = chain.right.entries
    is_selection = entries.one_per_row and not chain.right.chains
    return (
        chain.core.has_columns
        and is_selection
        and np.bincount(entries.columns).max() == 1
        and bool(entries.values.all())
    )
