"""What the inner loops on a working set share. Each minimises a quadratic plus chi."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.memory import fits_in_memory
from cvxsliding.operators.base import CALL_WORK, DENSE_ENTRY_WORK, FLOP_WORK, SPARSE_ENTRY_WORK
from cvxsliding.solvers.working_set.blocks import Penalty
from cvxsliding.solvers.working_set.faces import box_newton
from cvxsliding.solvers.working_set.quadratic import RestrictedQuadratic

# Up to this many unpenalised columns are eliminated, each for the price of a sweep.
_MOST_ELIMINATED = 32
# Along a column with no curvature of its own, steps are this many times the usual length.
LONGEST_STEP = 1e10


class RestrictedLoop(ABC):
    def __init__(self, quadratic: RestrictedQuadratic, penalty: Penalty, metric: Array) -> None:
        self._completed: Callable[[Array], Array] = lambda x: x
        is_loose = penalty.is_loose()
        if 0 < np.count_nonzero(is_loose) <= min(_MOST_ELIMINATED, len(metric) - 1):
            quadratic, self._completed = quadratic.eliminated(is_loose)
            penalty, metric = penalty.without(is_loose), metric[~is_loose]
        self.quadratic, self.penalty, self.metric = quadratic, penalty, metric
        columns = quadratic.columns
        self._entry_work = 2 * (SPARSE_ENTRY_WORK if len(columns.rows) else DENSE_ENTRY_WORK)
        self._lengths = (columns.last - columns.first).astype(float)
        self._pass_work = self._entry_work * self._lengths.sum()
        self.work = 100 * CALL_WORK + quadratic.relief.shape[1] * self._pass_work
        self.x, self._pull = quadratic.origin.copy(), np.zeros(len(quadratic.weights))

    @abstractmethod
    def solve(self, goal: float, on_steps: Callable[[int], None]) -> Array:
        """Until the residual's squared length, in the Hessian's diagonal, is at most `goal`."""

    def _try(self, point: Array) -> bool:
        """Move to the nearest point of x's face, if that is better."""
        point = self.penalty.on_face_of(self.x, point)
        move = point - self.x
        image = self.quadratic.image(move)
        rise = self.quadratic.rise(self.x, self._pull, move, image)
        is_better = rise + self.penalty.change(self.x, point) < 0
        if is_better:
            self.x, self._pull = point, self._pull + self.quadratic.weights * image
        return is_better

    def _hessian(self, free: Array) -> Array:
        return self.quadratic.hessian(free)

    def _jump(self, affordable: float) -> bool:
        """Newton steps on the columns in use, if they cost at most this. Whether they did."""
        quadratic, (free, slopes) = self.quadratic, self.penalty.face_of(self.x)
        size, height, entries = len(free), len(self._pull), self._lengths[free].sum()
        price = min(FLOP_WORK * size**2 * height, 10 * entries**2 / height) + 3 * entries
        price += 2 * FLOP_WORK * size**3
        if self.penalty.radii.any() or not size or price > affordable:
            return False
        if not fits_in_memory(24.0 * size**2):
            return False
        self.work += price
        hessian = self._hessian(free)
        slopes = slopes + quadratic.slopes(self.x, self._pull)[free]
        point = self.x.copy()
        ends = [
            self.penalty.on_face_of(point, np.full(len(point), end))[free]
            for end in (-np.inf, np.inf)
        ]
        point[free] += box_newton(hessian, slopes, ends[0] - point[free], ends[1] - point[free])
        self._try(point)
        return True
