"""The part of a complex equation that is only the rounding of its other part.

trace(H @ X) is real for Hermitian H and X, but a computed H leaves it an imaginary part of 1e-16.
Rows count whatever their scale, so that part would be an equation with random coefficients.
"""

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.frontend.complex_rules import Parts
from cvxsliding.frontend.context import Context
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.base import probed_squares
from cvxsliding.operators.entries import Entries

# What a few products of matrices leave, as a share of the coefficients beside it.
_ROUNDING = 500 * EPSILON


def without_rounding(context: Context, rows: Parts) -> Parts:
    """With a row's part set to zero where all of its summands are rounding."""
    owners, sizes = _summands(context, rows)
    is_significant = ~(sizes <= _ROUNDING * sizes[::-1])
    height = rows.real.size
    return Parts(
        *(
            part.scaled(np.minimum(np.bincount(owners, counts, height), 1.0))
            for part, counts in zip(rows, is_significant, strict=True)
        )
    )


def _summands(context: Context, rows: Parts) -> tuple[Array, Array]:
    """The row of each summand, and its size in both parts.

    Variables may be in different units, so each is a summand of its own.
    """
    real, imaginary = (part.entries.compact() for part in rows)
    variables = context.variable_numbers(np.concatenate([real.columns, imaginary.columns]))
    count = variables.max(initial=0) + 1
    keys = np.concatenate([real.rows, imaginary.rows]) * count + variables
    keys, places = np.unique(keys, return_inverse=True)
    sizes = np.zeros((2, len(keys)))
    parts = np.repeat([0, 1], [len(real.rows), len(imaginary.rows)])
    np.maximum.at(sizes, (parts, places), np.abs(np.concatenate([real.values, imaginary.values])))
    offsets = [np.abs(part.offset) for part in rows]
    chained = [_chained_sizes(part, context.width) for part in rows]
    every = np.arange(rows.real.size)
    return np.concatenate([keys // count, every, every]), np.hstack([sizes, offsets, chained])


def _chained_sizes(part: Affine, width: int) -> Array:
    if not part.chains:
        return np.zeros(part.size)
    operator = Affine(Entries.empty(part.size), part.offset, part.chains).operator(width)
    return np.sqrt(probed_squares(operator.apply, np.ones(width)))
