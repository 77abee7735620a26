"""The semismooth Newton system (H + diag(shift) + K'JK) d = b.

H is the Hessian of the quadratic, and J, the `curvature`, a generalised Jacobian of the duals.
"""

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
from cvxsliding.solvers.linalg.factors import Solve

MOST_CG_STEPS = 500
# An inexact Newton step needs only this relative residual.
_CG_TOLERANCE = 1e-2


class NewtonSystem(ABC):
    def __init__(self, quadratic: Smooth, operator: Operator) -> None:
        self.quadratic = quadratic
        self.operator = operator

    @abstractmethod
    def factor(self, shift: Array, curvature: Curvature) -> Solve:
        """Return the map from b to d."""

    def hessian_product(self, direction: Array) -> Array:
        return self.quadratic.hessian_product(direction)


class DenseSystem(NewtonSystem):
    """A Cholesky factorisation of the whole matrix."""

    def __init__(self, quadratic: Smooth, operator: Operator) -> None:
        super().__init__(quadratic, operator)
        self.hessian = quadratic.hessian()

    def hessian_product(self, direction: Array) -> Array:
        return self.hessian @ direction

    def factor(self, shift: Array, curvature: Curvature) -> Solve:
        operator = self.operator
        total = self.hessian.copy()
        operator.add_gram(total, curvature.diagonal)
        diagonal = total.reshape(-1)[:: len(total) + 1]
        regularisation = 1e-15 * diagonal
        for correction in curvature.corrections:
            root = correction.root(operator.shape[0])
            if isinstance(operator, Dense):
                rows = root @ operator.array
                total += correction.sign * (rows.T @ rows)
            else:
                gram = Product(Sparse(root), operator).gram(np.ones(root.shape[0]))
                total += correction.sign * gram
        regularisation = np.maximum(regularisation, 1e-15 * diagonal)
        diagonal += shift
        return _regularised_cholesky(total, regularisation)


class IterativeSystem(NewtonSystem):
    """Jacobi-preconditioned conjugate gradients, for a matrix that cannot be formed or held."""

    def __init__(self, quadratic: Smooth, operator: Operator, on_step: Callable[[], None]) -> None:
        super().__init__(quadratic, operator)
        self.on_step = on_step

    def factor(self, shift: Array, curvature: Curvature) -> Solve:
        weights = curvature.diagonal.copy()
        for correction in curvature.corrections:
            if correction.sign > 0:
                weights[correction.rows] += correction.values**2
        diagonal = self.quadratic.diagonal + shift + self.operator.squares.adjoint(weights)

        def product(direction: Array) -> Array:
            self.on_step()
            KtJKd = self.operator.adjoint(curvature.apply(self.operator.apply(direction)))
            return self.hessian_product(direction) + shift * direction + KtJKd

        return lambda b: _conjugate_gradients(product, diagonal, b)


def _regularised_cholesky(total: Array, regularisation: Array) -> Solve:
    """Add the regularisation to the diagonal in place, and more until the matrix is definite."""
    diagonal = total.reshape(-1)[:: len(total) + 1]
    for _ in range(10):
        diagonal += regularisation
        try:
            return cholesky_solver(total)
        except np.linalg.LinAlgError:  # Rounding has outweighed the shift.
            regularisation = 100 * regularisation
    return lambda b: np.zeros(len(b))


def _conjugate_gradients(product: Callable[[Array], Array], diagonal: Array, b: Array) -> Array:
    """Solve roughly. Unlike SciPy's, the stopping test does not depend on the scaling of b."""
    solution = np.zeros(len(b))
    residual = b
    direction = residual / diagonal
    squared_norm = residual @ direction
    target = _CG_TOLERANCE**2 * abs(squared_norm)
    for _ in range(MOST_CG_STEPS):
        image = product(direction)
        curvature = direction @ image
        if not curvature > 0:
            break
        length = residual @ direction / curvature
        solution = solution + length * direction
        residual = residual - length * image
        preconditioned = residual / diagonal
        squared_norm, previous = residual @ preconditioned, squared_norm
        if not abs(squared_norm) > target:
            break
        direction = preconditioned + squared_norm / previous * direction
    return solution
