"""The equilibration of an affine symmetric matrix M as DMD, which keeps it semidefinite."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from cvxsliding.arrays import Array
from cvxsliding.functions.triangles import triangle
from cvxsliding.operators.affine import Affine
from cvxsliding.precision import RESOLUTION

# Each round takes weight from the coefficients that fit badly.
_ROUNDS = 4
# Where a row's scale and a variable's explain the same coefficients, the variable's is taken.
_COLUMN_PREFERENCE = 10.0
# Along a band, an exact fit would add up the scatter of the coefficients into wild scales.
_DAMPING = 0.3


def equilibration_factors(matrix: Affine, order: int) -> Array:
    """Return a power of two for each packed entry, which takes out its row's and column's scale.

    As in Curtis-Reid scaling, the logarithm of each coefficient is fitted as a sum: of a term for
    its row, one for its column, and one for its variable. The constants count as one more variable.
    Iteratively reweighted least squares makes the fit robust.
    """
    entries = matrix.entries.where(matrix.entries.values != 0)
    sizes = np.abs(matrix.offset)
    constants = np.flatnonzero(sizes > RESOLUTION * sizes.max())  # rounding noise has no scale
    places = np.concatenate([entries.rows, constants])
    if not len(places):
        return np.ones(matrix.size)
    owners = np.concatenate([entries.columns, np.full(len(constants), -1)])
    owners = np.unique(owners, return_inverse=True)[1]
    logs = np.log2(np.abs(np.concatenate([entries.values, matrix.offset[constants]])))
    logs -= np.median(logs)
    rows, columns, _ = triangle(order)
    unknowns = np.column_stack([rows[places], columns[places], order + owners]).ravel()
    coefficients = np.tile([1.0, 1.0, _COLUMN_PREFERENCE], len(places))
    design = sp.csr_array((coefficients, (np.arange(len(places)).repeat(3), unknowns)))
    weights = np.ones(len(places))
    for _ in range(_ROUNDS):
        fit = lsqr(sp.diags_array(weights) @ design, weights * logs, _DAMPING, 1e-4, 1e-4)[0]
        weights = 1 / np.maximum(np.abs(design @ fit - logs), 1.0)
    powers = np.round(np.median(fit[:order]) - fit[:order])
    return 2.0 ** (powers[rows] + powers[columns])
