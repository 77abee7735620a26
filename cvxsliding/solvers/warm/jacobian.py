"""The semismooth Newton system of the KKT conditions in `conditions.py`.

    [ H    K'     ] [dx]   [ -dual residual ]
    [ JK   Jt - I ] [dy] = [  prox residual ]

Divided by the diagonal of J, the lower rows make this symmetric and quasi-definite, for an LDL'
factorisation. The rest of J has low rank, and enters by the Woodbury formula.
"""

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.solvers.linalg.factors import Solve
from cvxsliding.solvers.warm.conditions import KKTConditions, KKTPoint
from cvxsliding.solvers.warm.pattern import REGULARISATION, PatternCache

# Each term of low rank costs one more solve in every step.
_MOST_RANK = 40


class Jacobian:
    """The system, which is factorised again only when the diagonal of J changes."""

    def __init__(self, conditions: KKTConditions, patterns: PatternCache) -> None:
        self.conditions = conditions
        K, H = conditions.rows.entries, conditions.rows.hessian
        self._width = H.height
        self._pattern, self._values = patterns.assemble(K, H, H.height, H.height + K.height, [])
        self._values[: self._width] += REGULARISATION * conditions.metric
        self._activity = np.zeros(0)
        """The diagonal of Jt as last factorised: near 1 on an active row, and near 0 otherwise."""
        self._factor: Solve | None = None

    def direction(self, point: KKTPoint) -> tuple[Array, Array]:
        """Return dx and dy, or raise `LinAlgError` if this method can give none."""
        steps = self.conditions.steps
        curvature = self.conditions.curvature(point)
        activity = clip(curvature.diagonal * steps, REGULARISATION, 1 - REGULARISATION)
        if not np.array_equal(activity, self._activity):
            self._activity = activity
            self._values[self._width : self._pattern.size] = steps - steps / activity
            self._factor = self._pattern.factor(self._values)
        direction = self._solve(-point.dual_residual, point.prox_residual)
        if curvature.corrections:
            direction = self._woodbury(direction, *_low_rank(curvature))
        return direction[: self._width], direction[self._width :]

    def _solve(self, top: Array, bottom: Array) -> Array:
        assert self._factor
        return self._factor(np.concatenate([top, bottom * self.conditions.steps / self._activity]))

    def _woodbury(self, direction: Array, roots: Array, signs: Array) -> Array:
        """Return the direction corrected for roots' diag(signs) roots in J."""
        conditions = self.conditions
        solved = np.array([self._solve(np.zeros(self._width), root) for root in roots])
        right = np.hstack([[conditions.adjoint(root) for root in roots], roots * conditions.steps])
        capacitance = np.diag(signs) + right @ solved.T
        return direction - np.linalg.solve(capacitance, right @ direction) @ solved


def _low_rank(curvature: Curvature) -> tuple[Array, Array]:
    """Return the vector and the sign of each term of rank one in J."""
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
