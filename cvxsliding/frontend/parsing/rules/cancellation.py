"""Equations of which only rounding is left.

`M == M.T` holds for M = A @ X @ A.T with a symmetric X, and trace(H @ X) is real for Hermitian H
and X, but computed coefficients cancel only to 1e-16. Rows count whatever their scale, so each
such row would be an equation with random coefficients.
"""

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.frontend.parsing.variables import ColumnLayout
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries

# What a few products of matrices leave, relative to the coefficients that went into them.
_ROUNDING = 500 * EPSILON
_GOLDEN = (5**0.5 - 1) / 4


def may_cancel(rows: Affine) -> bool:
    """Return False if a quick test shows that no row of a real sum cancels.

    The sum's repeated entries must not have been added up yet.
    """
    entries = rows.entries
    if rows.chains or entries.one_per_row or not rows.size:
        return bool(rows.chains)
    rounding = _ROUNDING * np.abs(entries.values).max(initial=0.0)
    # Weights from a half to one that differ by column, or the sum of x - y would be zero too.
    weighted = entries.values * (0.5 + entries.columns * _GOLDEN % 0.5)
    sums = np.bincount(entries.rows, weighted, rows.size)
    counts = np.bincount(entries.rows, minlength=rows.size)
    if (np.abs(sums) > rounding * counts**2).all():  # this spares sorting the entries
        return False
    compact = entries.compact()
    significant = compact.rows[np.abs(compact.values) > rounding]
    return not np.bincount(significant, minlength=rows.size).all()


def without_rounding(layout: ColumnLayout, rows: Affine, summand_maps: list[Affine]) -> Affine:
    """Return the sum `rows`, with zeros for the rows that are only rounding of its summands."""
    compact = rows.compact()
    cores = [id(chain.core) for part in summand_maps for chain in part.chains]
    if not rows.size or (compact.chains and len(set(cores)) == len(cores)):
        return rows  # large data that occurs once cannot cancel, and a product with it is dear
    coefficients = [_coefficient_sizes(layout, part) for part in (compact, *summand_maps)]
    keys, places = np.unique(np.concatenate([key for key, _ in coefficients]), return_inverse=True)
    own_keys, own = coefficients[0]
    largest = np.zeros(len(keys))
    np.maximum.at(largest, places, np.concatenate([size for _, size in coefficients]))
    is_significant = ~(own <= _ROUNDING * largest[places[: len(own)]]) | np.isinf(own)
    counts = np.bincount(own_keys % rows.size, is_significant, rows.size)
    return rows.scaled(np.minimum(counts, 1.0))


def _coefficient_sizes(layout: ColumnLayout, part: Affine) -> tuple[Array, Array]:
    """Return a key and a magnitude for each coefficient. The key modulo the height is its row.

    The constant, the large operators and each variable have keys of their own, since their scales
    may differ.
    """
    entries = part.entries
    every = np.arange(part.size)
    sources = 2 + layout.variable_numbers(entries.columns)
    keys = [every, part.size + every, sources * part.size + entries.rows]
    sizes = [np.abs(part.offset), _operator_sizes(part, layout.width), np.abs(entries.values)]
    return np.concatenate(keys), np.concatenate(sizes)


def _operator_sizes(part: Affine, width: int) -> Array:
    """Estimate each row's magnitude in the large operators, by a product with a random vector."""
    if not part.chains:
        return np.zeros(part.size)
    operator = Affine(Entries.empty(part.size), part.offset, part.chains).operator(width)
    return np.abs(operator.apply(np.random.default_rng(0).standard_normal(width)))
