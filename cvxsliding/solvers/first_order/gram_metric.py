"""A preconditioner for L-BFGS that knows how the columns of the data are correlated.

    M = D^(1/2) C D^(1/2),

where D is the diagonal of f's Hessian. C is the identity at first, and later the Gram matrix A'A of
the largest data matrix, scaled to a unit diagonal.
"""

import numpy as np

from cvxsliding.arrays import Array, fill_zeros
from cvxsliding.memory import fits_in_memory
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.affine import Chain
from cvxsliding.operators.base import DENSE_ENTRY_WORK, FLOP_WORK
from cvxsliding.operators.structured import AlongAxis

# The correlations may be singular, so this is added to their unit diagonal.
_SHIFT = 1e-6


class GramMetric:
    """Where the data multiplies a matrix variable, one small Gram matrix serves all its columns."""

    def __init__(self, f: Smooth, diagonal: Array) -> None:
        self._f = f
        self._root = np.sqrt(diagonal)
        terms = [loss.block.term for loss in f.losses if loss.block.term]
        chains = [chain for term in terms for chain in term.argument.chains if _is_plain(chain)]
        largest = max(chains, key=lambda chain: chain.core.stored, default=None)
        self._design = _Design(largest) if largest else None
        self._inverse_factor: Array | None = None

    def improve(self, spent: float) -> float:
        """Factorise C once the work spent would have paid for it. Return this step's own work."""
        if self._inverse_factor is not None:
            return 4 * DENSE_ENTRY_WORK * self._inverse_factor.size
        design = self._design
        if design is None or spent < design.factor_work:
            return 0.0
        gram = design.matrix.gram(np.ones(design.matrix.shape[0]))
        self._f.tally.add(int(np.ceil(design.matrix.gram_work / self._f.work)))
        # The ridge's part of the diagonal is correlated with nothing.
        data_fraction = 1 - (self._f.ridge / self._root**2)[design.columns].max(axis=1)
        scale = np.sqrt(np.maximum(data_fraction, 0.0) / fill_zeros(gram.diagonal()))
        gram *= np.outer(scale, scale)
        np.fill_diagonal(gram, 1 + _SHIFT)
        self._inverse_factor = np.linalg.inv(np.linalg.cholesky(gram))
        return design.factor_work

    def solve(self, vector: Array) -> Array:
        """Return M^-1 times the vector."""
        scaled = vector / self._root
        if self._design and self._inverse_factor is not None:
            columns, signs = self._design.columns, self._design.signs
            half_solved = self._inverse_factor @ (signs * scaled[columns])
            scaled[columns] = signs * (self._inverse_factor.T @ half_solved)
        return scaled / self._root


class _Design:
    """A data matrix, and in row j of `columns` the variables that its column j multiplies."""

    def __init__(self, chain: Chain) -> None:
        core, entries = chain.core, chain.right.entries
        self.matrix = core.core if isinstance(core, AlongAxis) else core
        width = self.matrix.shape[1]
        before, after = (core.before, core.after) if isinstance(core, AlongAxis) else (1, 1)
        cube = np.arange(core.shape[1]).reshape(before, width, after)
        places = cube.swapaxes(0, 1).reshape(width, -1)
        self.columns, self.signs = entries.columns[places], np.sign(entries.values[places])
        is_affordable = width**2 <= self.matrix.stored and fits_in_memory(24.0 * width**2)
        self.factor_work = self.matrix.gram_work + FLOP_WORK * width**3 if is_affordable else np.inf


def _is_plain(chain: Chain) -> bool:
    """Return whether the data is in memory, and each column meets a variable of its own."""
    entries = chain.right.entries
    is_selection = entries.one_per_row and not chain.right.chains
    return (
        chain.core.has_columns
        and is_selection
        and np.bincount(entries.columns).max() == 1
        and bool(entries.values.all())
    )
