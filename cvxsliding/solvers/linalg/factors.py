"""Factors of the sparse interior and of the dense border."""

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
from cvxsliding.solvers.linalg.symmetric import Source, View

Solve = Callable[[Array], Array]


# A factorisation with at most this many flops is tried, which is quicker than counting its fill.
_MOST_TRIAL_FLOPS = 4e9


class SparseLDL:
    """An LDL' factorisation whose ordering and pattern are found once."""

    def __init__(
        self, nodes: Array, rows: Array, columns: Array, picks: Array, source: Source | None = None
    ) -> None:
        """The edges join places among the nodes. `picks` and `source` are as for a `View`."""
        self.nodes, self._edges, self.is_diagonal = nodes, (rows, columns), not len(rows)
        self._solver: Any = None
        if not self.is_diagonal:
            places = np.arange(len(nodes))
            self._lower = View(
                np.concatenate([np.maximum(rows, columns), places]),
                np.concatenate([np.minimum(rows, columns), places]),
                np.concatenate([picks, nodes]),
                (len(nodes), len(nodes)),
                source,
            )
            self._upper = self._lower.matrix.T

    def column_counts(self) -> Array:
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
        self._solver = _ldl(self._upper, self._solver)
        return self._solver.solve


def _ldl(upper: Matrix, solver: Any) -> Any:
    """Factor an upper triangle by QDLDL, in place of an earlier factor of its pattern if given."""
    try:
        if solver is None:
            return qdldl.Solver(upper, upper=True)
        solver.update(upper, upper=True)
    except (RuntimeError, ValueError) as error:
        raise np.linalg.LinAlgError("a pivot is zero") from error
    # An update stops at a zero pivot without a word, and leaves the rest of the old factor.
    if not solver.factors()[1].all():
        raise np.linalg.LinAlgError("a pivot is zero")
    return solver


def dense_factor(matrix: Array, sign: float) -> Solve:
    """Overwrites the matrix. A sign of 1 or -1 says that it is definite, but for rounding."""
    unit = 1 / np.sqrt(np.abs(matrix.diagonal()) + TINY)
    matrix *= unit
    matrix *= (sign or 1.0) * unit[:, None]
    left = (sign or 1.0) * unit
    if sign:
        with suppress(np.linalg.LinAlgError):
            solve = cholesky_solver(matrix)
            return lambda b: left * solve(unit * b)
    if hasattr(lapack, "dsytrs"):
        decompose = partial(lapack.dsytrf, lower=True, lwork=64 * len(matrix))
        substitute = partial(lapack.dsytrs, lower=True)
    else:  # before SciPy 1.15, LU does it at twice the work
        decompose, substitute = partial(lapack.dgetrf), partial(lapack.dgetrs)
    factor, pivots, failure = decompose(matrix.T, overwrite_a=True)
    if failure:
        raise np.linalg.LinAlgError("a pivot is zero")
    return lambda b: left * substitute(factor, pivots, unit * b)[0]
