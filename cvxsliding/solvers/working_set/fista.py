"""The inner loop on dense columns without compiled code: accelerated prox steps."""

from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.operators.base import CALL_WORK
from cvxsliding.solvers.first_order.acceleration import LIPSCHITZ_DECAY, LIPSCHITZ_GROWTH
from cvxsliding.solvers.working_set.blocks import Penalty
from cvxsliding.solvers.working_set.quadratic import RestrictedQuadratic
from cvxsliding.solvers.working_set.restricted import LONGEST_STEP, RestrictedLoop

# After each batch the slopes are recomputed in double precision, and Newton steps may be tried.
_STEPS_PER_BATCH = 20
# After this many, a fresh gradient may show that other columns matter more.
_MOST_BATCHES = 15
# In units of the Hessian's diagonal, which no step can be longer than.
_FIRST_STIFFNESS = 2.0
# Single precision needs squared lengths of columns within this factor of 1,
_WIDEST_RANGE = 1e20
# and this share of them left after the unpenalised columns are eliminated.
_LEAST_LEFT = 1e-3


class FISTA(RestrictedLoop):
    """Its products read a copy of the columns in single precision, which halves their cost."""

    def __init__(self, quadratic: RestrictedQuadratic, penalty: Penalty, metric: Array) -> None:
        super().__init__(quadratic, penalty, metric)
        self._weight = float(self.quadratic.weights.max()) + TINY
        relieved = (self.quadratic.relief**2).sum(axis=1)
        for precision in (np.float32, np.float64):
            squares = self._copy(precision)
            diagonal = self._weight * squares + self.quadratic.ridge
            is_in_range = max(squares.max(), self._weight / self.metric.min()) < _WIDEST_RANGE
            if is_in_range and (relieved <= (1 - _LEAST_LEFT) * diagonal).all():
                break
        least = self.metric / LONGEST_STEP
        self._diagonal = self.penalty.pooled(np.maximum(diagonal - relieved, least))
        self._prox = self.penalty.prox_map()
        self._step_work = 40 * CALL_WORK + self._pass_work / 2
        self.work += 2 * self._pass_work
        self._low, self._stiffness, self._age = self.x, _FIRST_STIFFNESS, 0
        self._slopes = self._low_slopes = self.quadratic.gradient

    def _copy(self, precision: type) -> Array:
        """With the rows weighed. Returns the squared length of each column."""
        weights = self.quadratic.weights
        self._matrix = matrix = self.quadratic.columns.copied(len(weights), precision)
        if weights.min() < weights.max():
            matrix *= np.sqrt(weights / self._weight).astype(precision)
        return np.einsum("ij,ij->i", matrix, matrix).astype(float)

    def solve(self, goal: float, on_steps: Callable[[int], None]) -> Array:
        quadratic, jumped_at = self.quadratic, -np.inf
        for _ in range(_MOST_BATCHES):
            lengths = [self._step()]
            while lengths[-1] > goal and len(lengths) < _STEPS_PER_BATCH:
                lengths.append(self._step())
            on_steps(len(lengths))
            if not lengths[-1] > goal:
                break
            self._pull = quadratic.weights * quadratic.image(self.x - quadratic.origin)
            ahead = _steps_ahead(lengths, goal) * self._step_work
            # A forecast is trusted once. After that, Newton steps cost no more than the others.
            start = self.x
            if self._jump(min(ahead, self.work - jumped_at)):
                jumped_at = self.work
            slopes = quadratic.slopes(self.x, self._pull)
            self._slopes, self._low_slopes = slopes, self._low_slopes + (slopes - self._slopes)
            if self.x is not start:
                self._low, self._low_slopes, self._age = self.x, slopes, 0
        return self._completed(self.x)

    def _step(self) -> float:
        """Returns the squared length of the residual that it started from."""
        stiffness, step = self._stiffness, 1 / (self._stiffness * self._diagonal)
        self.work += self._step_work
        new = self._prox(self._low - step * self._low_slopes, step)
        move, advance = new - self._low, new - self.x
        bent, pushed = self._bent(advance), self._diagonal * move
        slopes, length = self._slopes + bent, move @ pushed
        curvature = (slopes - self._low_slopes) @ move / (length + TINY)
        if curvature > LIPSCHITZ_GROWTH * stiffness:
            self._stiffness = curvature
            return stiffness**2 * length
        self._age = self._age + 1 if pushed @ advance >= 0 else self._age // 3
        momentum = self._age / (self._age + 3)
        self.x, self._slopes = new, slopes
        self._low, self._low_slopes = new + momentum * advance, slopes + momentum * bent
        is_stiffer = curvature > stiffness
        self._stiffness = (
            LIPSCHITZ_GROWTH * stiffness
            if is_stiffer
            else max(LIPSCHITZ_DECAY * stiffness, curvature)
        )
        return stiffness**2 * length

    def _bent(self, move: Array) -> Array:
        """The Hessian times a move."""
        matrix, relief, size = self._matrix, self.quadratic.relief, np.abs(move).max() + TINY
        product = (matrix @ ((move / size).astype(matrix.dtype) @ matrix)).astype(float)
        product = product * (self._weight * size) + self.quadratic.ridge * move
        return product - relief @ (move @ relief) if relief.size else product

    def _hessian(self, free: Array) -> Array:
        part = self._matrix[free]
        gram = self._weight * (part @ part.T).astype(float)
        return self.quadratic.completed_hessian(free, gram, float(np.finfo(part.dtype).resolution))


def _steps_ahead(lengths: list[float], goal: float) -> float:
    """How many more would reach the goal, at the pace of the later half of these."""
    half = len(lengths) // 2
    pace = np.log(min(lengths[:half]) / min(lengths[half:])) / half
    return float(np.log(lengths[-1] / (goal + TINY)) / pace) if pace > 0 else np.inf
