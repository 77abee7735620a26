"""Newton systems (H + diag(shift) + K'JK) d = b, where H is the Hessian of a quadratic."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.cholesky import cholesky_solver
from cvxsliding.functions.curvature import Curvature
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.base import Operator
from cvxsliding.operators.composite import Product
from cvxsliding.operators.explicit import Dense, Sparse

Solve = Callable[[Array], Array]
MOST_CONJUGATE_STEPS = 500


class NewtonSystem(ABC):
    def __init__(self, quadratic: Smooth, operator: Operator) -> None:
        self.quadratic, self.operator = quadratic, operator

    @abstractmethod
    def factor(self, shift: Array, curvature: Curvature) -> Solve: ...

    def quadratic_product(self, direction: Array) -> Array:
        return self.quadratic.hessian_product(direction)

    def _product(self, shift: Array, curvature: Curvature, direction: Array) -> Array:
        bent = self.operator.adjoint(curvature.apply(self.operator.apply(direction)))
        return self.quadratic_product(direction) + shift * direction + bent

    def _diagonal(self, shift: Array, curvature: Curvature) -> Array:
        weights = curvature.diagonal.copy()
        for correction in curvature.corrections:
            if correction.sign > 0:
                weights[correction.rows] += correction.values**2
        return self.quadratic.diagonal + shift + self.operator.squares.adjoint(weights)


class DenseSystem(NewtonSystem):
    """A Cholesky factorisation of the whole matrix."""

    def __init__(self, quadratic: Smooth, operator: Operator) -> None:
        super().__init__(quadratic, operator)
        self.hessian = quadratic.hessian()

    def quadratic_product(self, direction: Array) -> Array:
        return self.hessian @ direction

    def factor(self, shift: Array, curvature: Curvature) -> Solve:
        total, operator = self.hessian.copy(), self.operator
        operator.add_gram(total, curvature.diagonal)
        diagonal = total.reshape(-1)[:: len(total) + 1]
        margin = 1e-15 * diagonal
        for correction in curvature.corrections:
            root = correction.root(operator.shape[0])
            if isinstance(operator, Dense):
                rows = root @ operator.array
                total += correction.sign * (rows.T @ rows)
            else:
                total += correction.sign * Product(Sparse(root), operator).gram(
                    np.ones(root.shape[0])
                )
        margin = np.maximum(margin, 1e-15 * diagonal)
        diagonal += shift
        return _cholesky(total, margin)


class IterativeSystem(NewtonSystem):
    """Conjugate gradients, for matrices that cannot be formed or would not fit."""

    def __init__(self, quadratic: Smooth, operator: Operator, on_step: Callable[[], None]) -> None:
        super().__init__(quadratic, operator)
        self.on_step = on_step

    def factor(self, shift: Array, curvature: Curvature) -> Solve:
        diagonal = self._diagonal(shift, curvature)

        def product(direction: Array) -> Array:
            self.on_step()
            return self._product(shift, curvature, direction)

        return lambda b: _conjugate_gradients(
            product, lambda r: r / diagonal, b, 1e-2, MOST_CONJUGATE_STEPS
        )


def _cholesky(total: Array, margin: Array) -> Solve:
    """Adds the margin to the diagonal in place, and more of it until the matrix is definite."""
    diagonal = total.reshape(-1)[:: len(total) + 1]
    for _ in range(10):
        diagonal += margin
        try:
            return cholesky_solver(total)
        except np.linalg.LinAlgError:  # rounding has outweighed the shift
            margin = 100 * margin
    return lambda b: np.zeros(len(b))


def _conjugate_gradients(
    product: Solve, precondition: Solve, b: Array, tolerance: float, most_steps: int
) -> Array:
    """Unlike SciPy's, this measures residuals through the preconditioner, free of units."""
    solution, residual = np.zeros(len(b)), b
    direction = precondition(residual)
    energy = residual @ direction
    target = tolerance**2 * abs(energy)
    for _ in range(most_steps):
        image = product(direction)
        curvature = direction @ image
        if not curvature > 0:
            break
        length = residual @ direction / curvature
        solution, residual = solution + length * direction, residual - length * image
        preconditioned = precondition(residual)
        energy, previous = residual @ preconditioned, energy
        if not abs(energy) > target:
            break
        direction = preconditioned + energy / previous * direction
    return solution
