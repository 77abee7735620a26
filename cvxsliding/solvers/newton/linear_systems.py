"""Newton systems (H + diag(shift) + K'JK) d = b, where H is the Hessian of a quadratic."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv

from cvxsliding.arrays import TINY, Array, Matrix
from cvxsliding.functions.curvature import Curvature
from cvxsliding.model.losses import Form
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.base import Operator
from cvxsliding.operators.composite import Product
from cvxsliding.operators.explicit import Dense, Sparse

Solve = Callable[[Array], Array]
MOST_CONJUGATE_STEPS = 500
# Against its diagonal. A smaller pivot leaves only rounding in the sparse factors of wide data.
_LEAST_PIVOT = 1e-13
_MOST_REFINEMENTS = 20


class System(ABC):
    def __init__(self, quadratic: Smooth, operator: Operator) -> None:
        self.quadratic, self.operator = quadratic, operator

    @abstractmethod
    def factor(self, shift: Array, curvature: Curvature) -> Solve: ...

    def quadratic_product(self, direction: Array) -> Array:
        return self.quadratic.hessian_product(direction)

    def _product(self, shift: Array, curvature: Curvature, direction: Array) -> Array:
        bent = self.operator.adjoint(curvature.apply(self.operator.apply(direction)))
        return self.quadratic_product(direction) + shift * direction + bent

    def _refined(self, shift: Array, curvature: Curvature, approximate: Solve) -> Solve:
        """Without pivoting, factors can be inexact, so they only precondition."""
        return lambda b: _conjugate_gradients(
            lambda d: self._product(shift, curvature, d), approximate, b, 1e-8, _MOST_REFINEMENTS
        )

    def _diagonal(self, shift: Array, curvature: Curvature) -> Array:
        weights = curvature.diagonal.copy()
        for correction in curvature.corrections:
            if correction.sign > 0:
                weights[correction.rows] += correction.values**2
        return self.quadratic.diagonal + shift + self.operator.squares.adjoint(weights)


class DenseSystem(System):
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


class WideSystem(System):
    """For a few dense rows beside terms on single variables: Woodbury's identity on those rows."""

    def __init__(self, quadratic: Smooth, operator: Operator) -> None:
        super().__init__(quadratic, operator)
        rows, self._weights = _with_least_squares(sp.csr_array(operator.matrix()), quadratic)
        self._is_long = np.diff(rows.indptr) > 1
        self._is_long[0] = True  # BLAS refuses an empty matrix
        self._long = rows[np.flatnonzero(self._is_long)].toarray()
        self._single_squares = rows[np.flatnonzero(~self._is_long)].power(2)

    def factor(self, shift: Array, curvature: Curvature) -> Solve:
        weights = np.concatenate([curvature.diagonal, *self._weights])
        diagonal = self.quadratic.ridge + shift + weights[~self._is_long] @ self._single_squares
        unit = 1 / np.sqrt(diagonal + _LEAST_PIVOT * self._diagonal(shift, curvature))
        rows = self._long * unit
        rows *= np.sqrt(weights[self._is_long])[:, None]
        small = rows @ rows.T + np.eye(len(rows))
        solve_small = _cholesky(small, 1e-16 * small.diagonal())

        def approximate(b: Array) -> Array:
            scaled = unit * b
            return unit * (scaled - solve_small(rows @ scaled) @ rows)

        return self._refined(shift, curvature, approximate)


class SparseSystem(System):
    """An LDL' factorisation of the quasi-definite augmented matrix, which keeps K sparse."""

    def __init__(self, quadratic: Smooth, operator: Operator) -> None:
        super().__init__(quadratic, operator)
        size = operator.shape[1]
        self._corner = sp.diags_array(quadratic.ridge + TINY, format="csr")
        for loss in quadratic.losses:
            if isinstance(loss, Form):
                self._corner = self._corner + sp.csr_array(loss.hessian_matrix())
        self._own_rows = sp.csr_array(operator.matrix())
        self._rows, self._weights = _with_least_squares(self._own_rows, quadratic)
        self._corner_diagonal = self._corner.diagonal()
        self.upper = _augmented(self._corner, self._rows)
        self._size = size
        self._solver: Any = None

    def _with_corrections(self, curvature: Curvature) -> tuple[Matrix, Array, Array]:
        """The matrix, and the diagonal for its further unknowns and rows.

        A positive correction is more rows. A negative one, w w' against the diagonal d, is one
        more unknown s: the least sum(d * (z - s w / d)^2) + (1 - sum(w^2 / d)) s^2 has its effect.
        """
        height = self.operator.shape[0]
        roots = [(c.sign, c.root(height)) for c in curvature.corrections]
        empty = [sp.csr_array((0, height))]
        negative = sp.vstack(empty + [root for sign, root in roots if sign < 0], format="csr")
        positive = sp.vstack(empty + [root for sign, root in roots if sign > 0], format="csr")
        coupling = sp.csr_array(negative.multiply(1 / (curvature.diagonal + TINY)))
        slack = np.maximum(1 - coupling.multiply(negative).sum(axis=1), 1e-14)
        rows = sp.vstack([self._rows, positive @ self._own_rows], format="csr")
        coupling.resize((coupling.shape[0], rows.shape[0]))
        corner = sp.block_diag([self._corner, sp.eye_array(len(slack))], format="csr")
        return _augmented(corner, sp.hstack([rows, coupling.T])), slack, np.ones(positive.shape[0])

    def factor(self, shift: Array, curvature: Curvature) -> Solve:
        import qdldl

        upper, slack, more_weights = self.upper, np.zeros(0), np.zeros(0)
        if curvature.corrections:
            upper, slack, more_weights = self._with_corrections(curvature)
        weights = np.concatenate([curvature.diagonal, *self._weights, more_weights])
        scale = self._diagonal(shift, curvature)
        top = self._corner_diagonal + shift + _LEAST_PIVOT * scale
        upper.data[upper.indptr[1:] - 1] = np.concatenate([top, slack, -1 / (weights + 1e-150)])
        try:
            if curvature.corrections:
                solver = qdldl.Solver(upper, upper=True)
            elif self._solver is None:
                solver = self._solver = qdldl.Solver(upper, upper=True)
            else:
                solver = self._solver
                solver.update(upper, upper=True)
        except (RuntimeError, ValueError):  # a zero pivot
            return lambda b: b / scale
        padding = np.zeros(upper.shape[0] - self._size)

        def approximate(b: Array) -> Array:
            return solver.solve(np.concatenate([b, padding]))[: self._size]

        return self._refined(shift, curvature, approximate)


class IterativeSystem(System):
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


def _with_least_squares(rows: Matrix, quadratic: Smooth) -> tuple[Matrix, list[Array]]:
    """The rows stacked on those of the least-squares losses, and the weights of the latter."""
    blocks = [loss.block for loss in quadratic.losses if not isinstance(loss, Form)]
    parts = [rows, *(sp.csr_array(block.operator.matrix()) for block in blocks)]
    return sp.vstack(parts, format="csr"), [block.function.smoothness() for block in blocks]


def _cholesky(total: Array, margin: Array) -> Solve:
    """Adds the margin to the diagonal in place, and more of it until the matrix is definite."""
    diagonal = total.reshape(-1)[:: len(total) + 1]
    for _ in range(10):
        diagonal += margin
        try:
            upper = np.linalg.cholesky(total).T
        except np.linalg.LinAlgError:  # rounding has outweighed the shift
            margin = 100 * margin
        else:
            return lambda b: dtrsv(upper, dtrsv(upper, b, trans=1))
    return lambda b: np.zeros(len(b))


def _augmented(corner: Matrix, rows: Matrix) -> Matrix:
    """The upper triangle of [[corner, rows'], [rows, I]]. Each column ends with its diagonal."""
    blocks = [[sp.triu(corner), rows.T], [None, sp.eye_array(rows.shape[0])]]
    upper = sp.csc_matrix(sp.block_array(blocks, format="csc"))
    upper.sort_indices()
    return upper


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
