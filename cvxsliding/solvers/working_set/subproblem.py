"""What the solvers of the proximal Newton subproblem share: minimise a quadratic plus chi.

The unpenalised columns are eliminated first. Where chi has no norms, it is linear on the face of
x, a box, and a Newton step there can finish what first-order steps have begun.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.memory import fits_in_memory
from cvxsliding.operators.base import CALL_WORK, DENSE_ENTRY_WORK, FLOP_WORK, SPARSE_ENTRY_WORK
from cvxsliding.solvers.working_set.blocks import BlockPenalty
from cvxsliding.solvers.working_set.box_newton import box_newton
from cvxsliding.solvers.working_set.quadratic import RestrictedQuadratic

# Up to this many unpenalised columns are eliminated, each for the price of a sweep.
_MOST_ELIMINATED = 32
# Along a column with no curvature of its own, steps are this many times the usual length.
LONGEST_STEP = 1e10


class SubproblemSolver(ABC):
    """The reduced subproblem, and an iterate x with its weights * K(x - origin)."""

    def __init__(
        self, quadratic: RestrictedQuadratic, penalty: BlockPenalty, metric: Array
    ) -> None:
        self._postsolve: Callable[[Array], Array] = lambda x: x
        is_unpenalised = penalty.is_unpenalised()
        if 0 < np.count_nonzero(is_unpenalised) <= min(_MOST_ELIMINATED, len(metric) - 1):
            quadratic, self._postsolve = quadratic.eliminated(is_unpenalised)
            penalty = penalty.without(is_unpenalised)
            metric = metric[~is_unpenalised]
        self.quadratic = quadratic
        self.penalty = penalty
        self.metric = metric
        self._entry_work = 2 * (
            DENSE_ENTRY_WORK if quadratic.columns.is_dense else SPARSE_ENTRY_WORK
        )
        self._pass_work = self._entry_work * quadratic.columns.entry_counts().sum()
        self.work = 100 * CALL_WORK + quadratic.schur.shape[1] * self._pass_work
        self.x = quadratic.origin.copy()
        self._weighted_image = np.zeros(len(quadratic.weights))

    @abstractmethod
    def solve(self, goal: float, on_steps: Callable[[int], None]) -> Array:
        """Return an x whose squared residual, scaled by the Hessian's diagonal, nears `goal`.

        `on_steps` is given the number of steps in each batch.
        """

    def _move_if_better(self, point: Array) -> None:
        """Move to the point's projection on the face of x, if that lowers the objective."""
        point = clip(point, *self.penalty.face(self.x))
        move = point - self.x
        image = self.quadratic.image(move)
        change = self.quadratic.change(self.x, self._weighted_image, move, image)
        if change + self.penalty.change(self.x, point) < 0:
            self.x = point
            self._weighted_image = self._weighted_image + self.quadratic.weights * image

    def _hessian(self, free: Array) -> Array:
        return self.quadratic.hessian(free)

    def _try_newton(self, allowed_work: float) -> bool:
        """Try a Newton step on the face of x, and return whether it was within the allowance."""
        free, slopes = self.penalty.free_columns(self.x)
        height, width = len(self._weighted_image), len(free)
        entries = self.quadratic.columns.entry_counts()[free].sum()
        work = min(FLOP_WORK * width**2 * height, 10 * entries**2 / height) + 3 * entries
        work += 2 * FLOP_WORK * width**3
        if self.penalty.radii.any() or not width or work > allowed_work:
            return False
        if not fits_in_memory(24.0 * width**2):
            return False
        self.work += work
        gradient = slopes + self.quadratic.gradient_at(self.x, self._weighted_image)[free]
        lower, upper = ((bound - self.x)[free] for bound in self.penalty.face(self.x))
        point = self.x.copy()
        point[free] += box_newton(self._hessian(free), gradient, lower, upper)
        self._move_if_better(point)
        return True
