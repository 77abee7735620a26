"""FISTA with adaptive restart, for a quadratic plus chi on dense columns, without compiled code.

With the Hessian's diagonal D, and the L and beta of `first_order.acceleration`,

    x_new = prox(x_low - gradient(x_low) / (L D)),    x_low <- x_new + beta (x_new - x).

The gradients are affine in x, so one product with the Hessian updates both of them.
"""

from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.operators.base import CALL_WORK
from cvxsliding.solvers.first_order.acceleration import (
    LIPSCHITZ_GROWTH,
    Momentum,
    adapted_lipschitz,
)
from cvxsliding.solvers.working_set.blocks import BlockPenalty
from cvxsliding.solvers.working_set.quadratic import RestrictedQuadratic
from cvxsliding.solvers.working_set.subproblem import LONGEST_STEP, SubproblemSolver

# After each batch the gradient is recomputed in double precision, and a Newton step may be tried.
_STEPS_PER_BATCH = 20
# After this many, a fresh gradient may show that other columns matter more.
_MOST_BATCHES = 15
# L is relative to the Hessian's diagonal, so the true constant is at least 1.
_FIRST_LIPSCHITZ = 2.0
# Single precision needs the squared norms of the columns within this factor of 1.
_WIDEST_RANGE = 1e20
# It also needs this fraction of them to be left after the Schur correction.
_LEAST_LEFT = 1e-3


class FISTA(SubproblemSolver):
    """Its products read a copy of the columns in single precision, which halves their cost."""

    def __init__(
        self, quadratic: RestrictedQuadratic, penalty: BlockPenalty, metric: Array
    ) -> None:
        super().__init__(quadratic, penalty, metric)
        self._weight = float(self.quadratic.weights.max()) + TINY
        self._matrix, diagonal = self._weighted_copy()
        self._diagonal = self.penalty.compatible(np.maximum(diagonal, self.metric / LONGEST_STEP))
        self._prox = self.penalty.prox_map()
        self._step_work = 40 * CALL_WORK + self._pass_work / 2
        self.work += 2 * self._pass_work
        self._lipschitz = _FIRST_LIPSCHITZ
        self._momentum = Momentum()
        self._low = self.x
        self._gradient = self._low_gradient = self.quadratic.gradient

    def _weighted_copy(self) -> tuple[Array, Array]:
        """Return K' diag(weights / the largest)^(1/2) in the least safe precision, and diag(H)."""
        weights = self.quadratic.weights
        correction = (self.quadratic.schur**2).sum(axis=1)
        for precision in (np.float32, np.float64):
            matrix = self.quadratic.columns.transposed_copy(len(weights), precision)
            if weights.min() < weights.max():
                matrix *= np.sqrt(weights / self._weight).astype(precision)
            squares = np.einsum("ij,ij->i", matrix, matrix).astype(float)
            diagonal = self._weight * squares + self.quadratic.ridge
            is_in_range = max(squares.max(), self._weight / self.metric.min()) < _WIDEST_RANGE
            if is_in_range and (correction <= (1 - _LEAST_LEFT) * diagonal).all():
                break
        return matrix, diagonal - correction

    def solve(self, goal: float, on_steps: Callable[[int], None]) -> Array:
        quadratic = self.quadratic
        work_at_newton = -np.inf
        for _ in range(_MOST_BATCHES):
            errors = [self._step()]
            while errors[-1] > goal and len(errors) < _STEPS_PER_BATCH:
                errors.append(self._step())
            on_steps(len(errors))
            if not errors[-1] > goal:
                break
            self._weighted_image = quadratic.weights * quadratic.image(self.x - quadratic.origin)
            work_ahead = _steps_ahead(errors, goal) * self._step_work
            before_newton = self.x
            # A forecast is trusted once. After that, Newton steps cost no more than the others.
            if self._try_newton(min(work_ahead, self.work - work_at_newton)):
                work_at_newton = self.work
            gradient = quadratic.gradient_at(self.x, self._weighted_image)
            self._low_gradient = self._low_gradient + (gradient - self._gradient)
            self._gradient = gradient
            if self.x is not before_newton:
                self._low, self._low_gradient = self.x, gradient
                self._momentum = Momentum()
        return self._postsolve(self.x)

    def _step(self) -> float:
        """Take a step, or only raise L, and return the squared residual at x_low."""
        self.work += self._step_work
        step = 1 / (self._lipschitz * self._diagonal)
        new = self._prox(self._low - step * self._low_gradient, step)
        move = new - self._low
        scaled_move = self._diagonal * move
        squared_norm = move @ scaled_move
        error = self._lipschitz**2 * squared_norm
        advance = new - self.x
        gradient_change = self._hessian_product(advance)
        gradient = self._gradient + gradient_change
        curvature = (gradient - self._low_gradient) @ move / (squared_norm + TINY)
        if curvature > LIPSCHITZ_GROWTH * self._lipschitz:
            self._lipschitz = curvature
            return error
        beta = self._momentum.next_weight(scaled_move @ advance)
        self.x, self._gradient = new, gradient
        self._low, self._low_gradient = new + beta * advance, gradient + beta * gradient_change
        self._lipschitz = adapted_lipschitz(self._lipschitz, curvature)
        return error

    def _hessian_product(self, move: Array) -> Array:
        matrix, schur = self._matrix, self.quadratic.schur
        size = np.abs(move).max() + TINY
        product = (matrix @ ((move / size).astype(matrix.dtype) @ matrix)).astype(float)
        product = product * (self._weight * size) + self.quadratic.ridge * move
        return product - schur @ (move @ schur) if schur.size else product

    def _hessian(self, free: Array) -> Array:
        part = self._matrix[free]
        gram = self._weight * (part @ part.T).astype(float)
        return self.quadratic.hessian_from_gram(free, gram, float(np.finfo(part.dtype).resolution))


def _steps_ahead(errors: list[float], goal: float) -> float:
    """Return how many more steps would reach the goal, at the rate of the later half of these."""
    half = len(errors) // 2
    rate = np.log(min(errors[:half]) / min(errors[half:])) / half
    return float(np.log(errors[-1] / (goal + TINY)) / rate) if rate > 0 else np.inf
