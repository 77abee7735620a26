"""Equations of which only rounding is left.

`M == M.T` holds for M = A @ X @ A.T with a symmetric X, and trace(H @ X) is real for Hermitian H
and X, but computed coefficients cancel only to 1e-16. Rows count whatever their scale, so each
such row would be an equation with random coefficients.
"""

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.frontend.parsing.context import Context
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries

# What a few products of matrices leave, as a share of the coefficients that went into them.
_ROUNDING = 500 * EPSILON
_GOLDEN = (5**0.5 - 1) / 4


def may_cancel(rows: Affine) -> bool:
    """A quick test, on a real sum whose repeated entries have not been added up yet."""
    entries = rows.entries
    if rows.chains or entries.one_per_row or not rows.size:
        return bool(rows.chains)
    rounding = _ROUNDING * np.abs(entries.values).max(initial=0.0)
    # Weights from a half to one that differ by column, or the sum of x - y would be zero too.
    weighted = entries.values * (0.5 + entries.columns * _GOLDEN % 0.5)
    sums, counts = (np.bincount(entries.rows, part, rows.size) for part in (weighted, None))
    if (np.abs(sums) > rounding * counts**2).all():  # this spares sorting the entries
        return False
    compact = entries.compact()
    significant = compact.rows[np.abs(compact.values) > rounding]
    return not np.bincount(significant, minlength=rows.size).all()


def without_rounding(context: Context, rows: Affine, beside: list[Affine]) -> Affine:
    """With those rows set to zero in which every summand is rounding of the maps `beside` them."""
    compact = rows.compact()
    cores = [id(chain.core) for part in beside for chain in part.chains]
    if not rows.size or (compact.chains and len(set(cores)) == len(cores)):
        return rows  # large data that occurs once cannot cancel, and a product with it is dear
    summands = [_summands(context, part) for part in (compact, *beside)]
    keys, places = np.unique(np.concatenate([key for key, _ in summands]), return_inverse=True)
    own, largest = summands[0][1], np.zeros(len(keys))
    np.maximum.at(largest, places, np.concatenate([size for _, size in summands]))
    is_significant = ~(own <= _ROUNDING * largest[places[: len(own)]]) | np.isinf(own)
    counts = np.bincount(summands[0][0] % rows.size, is_significant, rows.size)
    return rows.scaled(np.minimum(counts, 1.0))


def _summands(context: Context, part: Affine) -> tuple[Array, Array]:
    """Keys, which are a row modulo the height, and sizes.

    The constant, the large operators and each variable may be in units of their own.
    """
    entries, every = part.entries, np.arange(part.size)
    sources = 2 + context.variable_numbers(entries.columns)
    keys = [every, part.size + every, sources * part.size + entries.rows]
    sizes = [np.abs(part.offset), _chained_sizes(part, context.width), np.abs(entries.values)]
    return np.concatenate(keys), np.concatenate(sizes)


def _chained_sizes(part: Affine, width: int) -> Array:
    if not part.chains:
        return np.zeros(part.size)
    operator = Affine(Entries.empty(part.size), part.offset, part.chains).operator(width)
    return np.abs(operator.apply(np.random.default_rng(0).standard_normal(width)))
