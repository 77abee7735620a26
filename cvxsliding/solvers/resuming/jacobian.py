"""Newton's equations for the conditions, on a sparse pattern that outlives the solve."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, clip
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.solvers.newton.algebra.fill import column_counts
from cvxsliding.solvers.resuming.conditions import Conditions, State

# Without pivoting, a smaller shift of the two diagonals would drown in the rounding it causes.
_SHIFT = 1e-7
# Each term of low rank costs one more solve in every step.
_MOST_RANK = 40


class Pattern:
    """The upper triangle of a symmetric matrix, with its ordering and symbolic factor."""

    def __init__(self, keys: Array, size: int) -> None:
        """Each key is column * size + row. Entries with the same key add up."""
        self.keys, self.size = keys, size
        distinct, self._slots = np.unique(keys, return_inverse=True)
        columns, rows = np.divmod(distinct, size)
        starts = np.searchsorted(columns, np.arange(size + 1))
        self._matrix = sp.csc_matrix((np.ones(len(rows)), rows, starts), shape=(size, size))
        counts = column_counts(size, rows[rows != columns], columns[rows != columns])
        self.flops = float(counts @ counts)
        self._solver: Any = None

    def factor(self, values: Array) -> None:
        import qdldl

        self._matrix.data = np.bincount(self._slots, values)
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            else:
                self._solver.update(self._matrix, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError("a pivot is zero") from error

    def solve(self, b: Array) -> Array:
        return self._solver.solve(b)


class Jacobian:
    """[[H, K'], [JK, J step - I]], where the diagonal of J is factored and the rest updates it."""

    def __init__(self, conditions: Conditions, earlier: Pattern | None) -> None:
        self.conditions, entries, hessian = conditions, conditions.entries, conditions.hessian
        self._width, size = hessian.height, hessian.height + entries.height
        upper = hessian.where(hessian.rows <= hessian.columns)
        rows = np.concatenate([np.arange(size), entries.columns, upper.rows])
        columns = np.concatenate([np.arange(size), self._width + entries.rows, upper.columns])
        self._values = np.concatenate([np.zeros(size), entries.values, upper.values])
        keys = columns * size + rows
        if not (earlier and earlier.size == size and np.array_equal(earlier.keys, keys)):
            earlier = Pattern(keys, size)
        self.pattern = earlier
        self._shares = np.zeros(0)

    def direction(self, state: State) -> tuple[Array, Array]:
        """The steps in x and y. Raises `LinAlgError` where this method can give none."""
        conditions, width = self.conditions, self._width
        curvature, steps = conditions.curvature(state), conditions.steps
        shares = clip(curvature.diagonal * steps, _SHIFT, 1 - _SHIFT)
        if not np.array_equal(shares, self._shares):
            diagonal = np.concatenate([_SHIFT * conditions.metric, steps - steps / shares])
            self._values[: len(diagonal)], self._shares = diagonal, shares
            self.pattern.factor(self._values)
        move = self._solve(-state.gradient, state.mismatch)
        if curvature.corrections:
            move = self._corrected(move, *_low_rank(curvature))
        return move[:width], move[width:]

    def _solve(self, of_columns: Array, of_rows: Array) -> Array:
        scaled = of_rows * self.conditions.steps / self._shares
        return self.pattern.solve(np.concatenate([of_columns, scaled]))

    def _corrected(self, move: Array, roots: Array, signs: Array) -> Array:
        """Woodbury's formula, for roots' diag(signs) roots added to J."""
        conditions, width = self.conditions, self._width
        responses = np.array([self._solve(np.zeros(width), root) for root in roots])
        readings = np.hstack(
            [[conditions.adjoint(root) for root in roots], roots * conditions.steps]
        )
        weights = np.linalg.solve(np.diag(signs) + readings @ responses.T, readings @ move)
        return move - weights @ responses


def _low_rank(curvature: Curvature) -> tuple[Array, Array]:
    roots, signs = [], []
    for correction in curvature.corrections:
        if not isinstance(correction, RankOnes):
            raise np.linalg.LinAlgError("a correction is not of low rank")
        count = correction.labels.max(initial=0) + 1
        signs += [correction.sign] * count
        if len(signs) > _MOST_RANK:
            raise np.linalg.LinAlgError("the corrections are not of low rank")
        roots.append(np.zeros((count, len(curvature.diagonal))))
        roots[-1][correction.labels, correction.rows] = correction.values
    return np.vstack(roots), np.array(signs)
