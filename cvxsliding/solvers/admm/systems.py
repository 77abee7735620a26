"""The systems (D + R' W R) x = b, where the rows R are those with more than one entry."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import EPSILON, Array, Matrix, dense
from cvxsliding.cholesky import cholesky_solver
from cvxsliding.operators.base import DENSE_ENTRY_WORK, FLOP_WORK, SPARSE_DENSITY, SPARSE_ENTRY_WORK
from cvxsliding.solvers.linalg.fill import column_counts

Solve = Callable[[Array], Array]

# Up to this order a dense factor costs less than counting the fill of a sparse one.
_ALWAYS_DENSE = 300


class CoupledRows:
    """Factorises densely by the rows or the columns, whichever are fewer, or else sparsely."""

    def __init__(self, rows: Matrix) -> None:
        is_sparse = sp.issparse(rows) and rows.nnz < SPARSE_DENSITY * np.prod(
            rows.shape, dtype=float
        )
        self.rows = sp.csr_array(rows) if is_sparse else dense(rows)
        order = float(min(rows.shape))
        self.is_dense, self.entries = True, order**2
        self.factor_work = FLOP_WORK * order**2 * (order if is_sparse else max(rows.shape))
        self.solve_work = 2 * DENSE_ENTRY_WORK * self.entries
        if is_sparse and order > _ALWAYS_DENSE:
            pattern = sp.coo_array(rows)
            counts = column_counts(sum(rows.shape), pattern.row + rows.shape[1], pattern.col)
            if SPARSE_ENTRY_WORK * (counts @ counts) < self.factor_work:
                self.is_dense, self.entries = False, float(counts.sum())
                self.factor_work = SPARSE_ENTRY_WORK * (counts @ counts + 200 * rows.nnz)
                self.solve_work = 2 * SPARSE_ENTRY_WORK * self.entries

    def factor(self, diagonal: Array, weights: Array) -> Solve:
        root = 1 / np.sqrt(diagonal)
        rows = sp.diags_array(np.sqrt(weights)) @ self.rows @ sp.diags_array(root)
        solve = _by_the_smaller_side(rows) if self.is_dense else _sparsely(rows)
        return lambda b: root * solve(root * b)


def _by_the_smaller_side(rows: Matrix) -> Solve:
    is_wide = rows.shape[0] < rows.shape[1]
    gram = dense(rows @ rows.T if is_wide else rows.T @ rows)
    # The second summand keeps dependent rows from breaking the factorisation.
    gram[np.diag_indices(len(gram))] += 1 + 8 * len(gram) * EPSILON * gram.diagonal()
    solve, transposed = cholesky_solver(gram), rows.T
    return (lambda b: b - transposed @ solve(rows @ b)) if is_wide else solve


def _sparsely(rows: Matrix) -> Solve:
    import qdldl

    height, width = rows.shape
    blocks = [[sp.eye_array(width), sp.csr_array(rows).T], [None, -sp.eye_array(height)]]
    solver = qdldl.Solver(sp.csc_matrix(sp.block_array(blocks)), upper=True)
    return lambda b: solver.solve(np.concatenate([b, np.zeros(height)]))[:width]
