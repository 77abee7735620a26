"""The quadratic model of f on a working set, whose data is the columns K. For d = x - origin,

    Q(x) = gradient'd + d'Hd / 2,    H = K' diag(weights) K + diag(ridge) - schur schur'.

The last term is the Schur correction that the elimination of other columns has left.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.solvers.working_set.column_pool import Columns

# The Hessian may be singular, so its diagonal is raised by this fraction before it is factorised.
_STATIC_REGULARISATION = 1e-10


@dataclass(frozen=True)
class RestrictedQuadratic:
    """The function Q. Where a method takes `weighted_image`, that is weights * K(x - origin)."""

    columns: Columns
    weights: Array
    ridge: Array
    origin: Array
    gradient: Array
    schur: Array

    def image(self, move: Array) -> Array:
        """Return K move."""
        return self.columns.apply(move, len(self.weights))

    def change(self, x: Array, weighted_image: Array, move: Array, image: Array) -> float:
        """Return Q(x + move) - Q(x), given the image of the move."""
        halfway = x - self.origin + move / 2
        change = (self.gradient + self.ridge * halfway) @ move
        change -= (halfway @ self.schur) @ (move @ self.schur)
        return float(change + image @ (weighted_image + self.weights * image / 2))

    def gradient_at(self, x: Array, weighted_image: Array) -> Array:
        """Return the gradient of Q at x."""
        move = x - self.origin
        gradient = self.gradient + self.ridge * move - self.schur @ (move @ self.schur)
        return gradient + self.columns.adjoint(weighted_image)

    def hessian(self, index: Array) -> Array:
        """Return H on some of the columns, with static regularisation."""
        return self.hessian_from_gram(index, self.columns.chosen(index).gram(self.weights))

    def hessian_from_gram(self, index: Array, gram: Array, rounding: float = 0.0) -> Array:
        """Return `hessian(index)` from K' diag(weights) K on those columns, and overwrite that."""
        shift = max(_STATIC_REGULARISATION, rounding) * gram.diagonal()
        gram.flat[:: len(index) + 1] += self.ridge[index] + shift + TINY
        schur = self.schur[index]
        return gram - schur @ schur.T if schur.size else gram

    def eliminated(self, is_gone: Array) -> tuple["RestrictedQuadratic", Callable[[Array], Array]]:
        """Return the minimum over some columns as a function of the others, and its postsolve.

        For an intercept this centres the other columns, which stay as sparse as they were.
        """
        gone, kept = np.flatnonzero(is_gone), np.flatnonzero(~is_gone)
        own, others = self.columns.chosen(gone), self.columns.chosen(kept)
        inverse_factor = np.linalg.inv(np.linalg.cholesky(self.hessian(gone)))
        images = (own.apply(np.ascontiguousarray(row), len(self.weights)) for row in inverse_factor)
        schur = np.column_stack([others.adjoint(self.weights * image) for image in images])
        own_gradient = inverse_factor @ self.gradient[gone]
        gradient = self.gradient[kept] - schur @ own_gradient
        origin = self.origin[kept]

        def postsolve(part: Array) -> Array:
            x = self.origin.copy()
            x[kept] = part
            x[gone] -= (own_gradient + (part - origin) @ schur) @ inverse_factor
            return x

        ridge = self.ridge[kept]
        return RestrictedQuadratic(others, self.weights, ridge, origin, gradient, schur), postsolve
