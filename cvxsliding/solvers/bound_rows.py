"""The bounds l <= x <= u as rows z = Kx + c <= 0, which are l_j - x_j and x_j - u_j."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries


def bound_rows(lower: Array, upper: Array, upper_first: bool = False) -> Affine:
    """Return a row for each finite bound. To leave a bound out, pass it as infinite."""
    sides = [(-1.0, lower), (1.0, upper)]
    columns, signs, offsets = [], [], []
    for sign, bound in reversed(sides) if upper_first else sides:
        bounded = np.flatnonzero(sign * bound < np.inf)
        columns.append(bounded)
        signs.append(np.full(len(bounded), sign))
        offsets.append(-sign * bound[bounded])
    entries = Entries.selecting(np.concatenate(columns)).scaled(np.concatenate(signs))
    return Affine(entries, np.concatenate(offsets))
