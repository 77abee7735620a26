"""Sparse LDL' factors by QDLDL, and dense ones by Cholesky or Bunch-Kaufman."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import qdldl
from scipy.linalg import lapack

from cvxsliding.arrays import TINY, Array, Matrix
from cvxsliding.cholesky import cholesky_solver
from cvxsliding.solvers.linalg.fill import column_counts, flops_bound
from cvxsliding.solvers.linalg.symmetric import CSRView, ValueSource

Solve = Callable[[Array], Array]
"""The map from a right side to the solution of a factorised system."""

# A factorisation with at most this many flops is tried, which is quicker than counting its fill.
_MOST_TRIAL_FLOPS = 4e9


class SparseLDL:
    """An LDL' factorisation whose ordering and pattern are found once."""

    def __init__(
        self,
        nodes: Array,
        rows: Array,
        columns: Array,
        picks: Array,
        source: ValueSource | None = None,
    ) -> None:
        """Take the submatrix on `nodes`, whose edges are numbered by their places among those.

        `picks` and `source` say where the edges' values are, as for a `CSRView`.
        """
        self.nodes = nodes
        self.is_diagonal = not len(rows)
        self._edges = rows, columns
        self._solver: Any = None
        if not self.is_diagonal:
            places = np.arange(len(nodes))
            self._lower = CSRView(
                np.concatenate([np.maximum(rows, columns), places]),
                np.concatenate([np.minimum(rows, columns), places]),
                np.concatenate([picks, nodes]),
                (len(nodes), len(nodes)),
                source,
            )
            self._upper = self._lower.matrix.T

    def column_counts(self) -> Array:
        """Return the number of entries below the diagonal in each column of L."""
        size = len(self.nodes)
        if size**3 / 3 > _MOST_TRIAL_FLOPS and flops_bound(size, *self._edges) > _MOST_TRIAL_FLOPS:
            return column_counts(size, *self._edges)
        identity = np.zeros(self._lower.picks.max() + 1)
        identity[self.nodes] = 1.0
        self.factor(identity)
        return np.diff(self._solver.factors()[0].indptr).astype(float)

    def factor(self, values: Array) -> Solve:
        if self.is_diagonal:
            inverse = 1 / values[self.nodes]
            return lambda b: inverse * b
        self._upper.data = self._lower.read(values).data
        self._solver = ldl(self._upper, self._solver)
        return self._solver.solve


def ldl(upper: Matrix, solver: Any = None) -> Any:
    """Factor an upper triangle by QDLDL, in place of an earlier factor of its pattern if given."""
    try:
        if solver is None:
            return qdldl.Solver(upper, upper=True)
        solver.update(upper, upper=True)
    except (RuntimeError, ValueError) as error:
        raise np.linalg.LinAlgError("a pivot is zero") from error
    # An update stops at a zero pivot silently, and leaves the rest of the old factor.
    if not solver.factors()[1].all():
        raise np.linalg.LinAlgError("a pivot is zero")
    return solver


def dense_factor(matrix: Array, sign: float) -> Solve:
    """Factorise in place. A sign of 1 or -1 says that the matrix is definite but for rounding."""
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()) + TINY)
    matrix *= scale
    matrix *= (sign or 1.0) * scale[:, None]
    left = (sign or 1.0) * scale
    if sign:
        with suppress(np.linalg.LinAlgError):
            solve = cholesky_solver(matrix)
            return lambda b: left * solve(scale * b)
    if hasattr(lapack, "dsytrs"):
        decompose = partial(lapack.dsytrf, lower=True, lwork=64 * len(matrix))
        substitute = partial(lapack.dsytrs, lower=True)
    else:  # Before SciPy 1.15, LU does it at twice the work.
        decompose, substitute = partial(lapack.dgetrf), partial(lapack.dgetrs)
    factor, pivots, failure = decompose(matrix.T, overwrite_a=True)
    if failure:
        raise np.linalg.LinAlgError("a pivot is zero")
    return lambda b: left * substitute(factor, pivots, scale * b)[0]
