"""The system (D + R'WR) x = b of ADMM's x-update, where R holds the rows with several entries.

D and W are diagonal. With S = W^(1/2) R D^(-1/2), the matrix to factorise is I + S'S.
"""

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import EPSILON, Array, Matrix, dense
from cvxsliding.cholesky import cholesky_solver
from cvxsliding.operators.base import DENSE_ENTRY_WORK, FLOP_WORK, SPARSE_DENSITY, SPARSE_ENTRY_WORK
from cvxsliding.solvers.linalg.factors import Solve, ldl
from cvxsliding.solvers.linalg.fill import column_counts

# Up to this order a dense factor costs less than counting the fill of a sparse one.
_ALWAYS_DENSE = 300


class CoupledRows:
    """The rows R, with the cheaper of a dense and a sparse factorisation, and its costs."""

    def __init__(self, rows: Matrix) -> None:
        height, width = rows.shape
        is_sparse = sp.issparse(rows) and rows.nnz < SPARSE_DENSITY * (float(height) * width)
        self.rows = sp.csr_array(rows) if is_sparse else dense(rows)
        order = float(min(height, width))
        self.is_dense = True
        self.entries = order**2
        """The number of entries in the factor."""
        self.factor_work = FLOP_WORK * order**2 * (order if is_sparse else max(height, width))
        self.solve_work = 2 * DENSE_ENTRY_WORK * self.entries
        if is_sparse and order > _ALWAYS_DENSE:
            pattern = sp.coo_array(rows)
            counts = column_counts(height + width, pattern.row + width, pattern.col)
            if SPARSE_ENTRY_WORK * (counts @ counts) < self.factor_work:
                self.is_dense = False
                self.entries = float(counts.sum())
                self.factor_work = SPARSE_ENTRY_WORK * (counts @ counts + 200 * rows.nnz)
                self.solve_work = 2 * SPARSE_ENTRY_WORK * self.entries

    def factor(self, diagonal: Array, weights: Array) -> Solve:
        """Return the map from b to x, for D = diag(diagonal) and W = diag(weights)."""
        root = 1 / np.sqrt(diagonal)
        rows = sp.diags_array(np.sqrt(weights)) @ self.rows @ sp.diags_array(root)
        solve = _dense_solver(rows) if self.is_dense else _sparse_solver(rows)
        return lambda b: root * solve(root * b)


def _dense_solver(rows: Matrix) -> Solve:
    """Factorise I + S'S by Cholesky, or for a wide S, I + SS' for Woodbury's identity."""
    is_wide = rows.shape[0] < rows.shape[1]
    transposed = rows.T
    gram = dense(rows @ transposed if is_wide else transposed @ rows)
    # The static regularisation keeps dependent rows from breaking the factorisation.
    gram[np.diag_indices(len(gram))] += 1 + 8 * len(gram) * EPSILON * gram.diagonal()
    solve = cholesky_solver(gram)
    return (lambda b: b - transposed @ solve(rows @ b)) if is_wide else solve


def _sparse_solver(rows: Matrix) -> Solve:
    """Factorise the quasidefinite KKT matrix [[I, S'], [S, -I]] as LDL'."""
    height, width = rows.shape
    blocks = [[sp.eye_array(width), sp.csr_array(rows).T], [None, -sp.eye_array(height)]]
    solver = ldl(sp.csc_matrix(sp.block_array(blocks)))
    return lambda b: solver.solve(np.concatenate([b, np.zeros(height)]))[:width]
