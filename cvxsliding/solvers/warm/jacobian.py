"""Newton's equations for the conditions, on a sparse pattern that outlives the solve."""

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.solvers.warm.conditions import Conditions, State
from cvxsliding.solvers.warm.pattern import SHIFT, KeptPattern

# Each term of low rank costs one more solve in every step.
_MOST_RANK = 40


class Jacobian:
    """[[H, K'], [JK, J step - I]], where the diagonal of J is factored and the rest updates it."""

    def __init__(self, conditions: Conditions, kept: KeptPattern) -> None:
        self.conditions, entries, hessian = conditions, conditions.entries, conditions.rows.hessian
        self._width, size = hessian.height, hessian.height + entries.height
        upper = hessian.where(hessian.rows < hessian.columns)
        rows = np.concatenate([entries.columns, upper.rows])
        columns = np.concatenate([self._width + entries.rows, upper.columns])
        self._pattern = kept.of(size, rows, columns)
        self._values = np.concatenate([np.zeros(size), entries.values, upper.values])
        self._bends = hessian.where(hessian.rows == hessian.columns).apply(np.ones(self._width))
        self._shares = np.zeros(0)

    def direction(self, state: State) -> tuple[Array, Array]:
        """The steps in x and y. Raises `LinAlgError` where this method can give none."""
        conditions, width = self.conditions, self._width
        curvature, steps = conditions.curvature(state), conditions.steps
        shares = clip(curvature.diagonal * steps, SHIFT, 1 - SHIFT)
        if not np.array_equal(shares, self._shares):
            top = self._bends + SHIFT * conditions.metric
            diagonal = np.concatenate([top, steps - steps / shares])
            self._values[: len(diagonal)], self._shares = diagonal, shares
            self._factor = self._pattern.factor(self._values)
        move = self._solve(-state.gradient, state.mismatch)
        if curvature.corrections:
            move = self._corrected(move, *_low_rank(curvature))
        return move[:width], move[width:]

    def _solve(self, of_columns: Array, of_rows: Array) -> Array:
        scaled = of_rows * self.conditions.steps / self._shares
        return self._factor(np.concatenate([of_columns, scaled]))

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
