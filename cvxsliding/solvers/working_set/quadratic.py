"""The quadratic model of f on a working set."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.solvers.working_set.column_pool import Columns

# A Hessian's diagonal is raised by this share before it is factorised, as it may be singular.
_SHIFT = 1e-10


@dataclass
class RestrictedQuadratic:
    """gradient @ d + (weights @ (K d)^2 + ridge @ d^2 - |d @ relief|^2) / 2, for d = x - origin."""

    columns: Columns
    weights: Array
    ridge: Array
    origin: Array
    gradient: Array
    relief: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def __post_init__(self) -> None:
        if not len(self.relief):
            self.relief = np.zeros((len(self.origin), 0))

    def image(self, move: Array) -> Array:
        return self.columns.combined(move, len(self.weights))

    def rise(self, x: Array, pull: Array, move: Array, image: Array) -> float:
        """From x to x + move, given pull = weights * K(x - origin) and the image of the move."""
        halfway = x - self.origin + move / 2
        rise = (self.gradient + self.ridge * halfway) @ move
        rise -= (halfway @ self.relief) @ (move @ self.relief)
        return float(rise + image @ (pull + self.weights * image / 2))

    def slopes(self, x: Array, pull: Array) -> Array:
        away = x - self.origin
        slopes = self.gradient + self.ridge * away - self.relief @ (away @ self.relief)
        return slopes + self.columns.products(pull)

    def hessian(self, index: Array) -> Array:
        """On some of the columns, and slightly raised."""
        return self.completed_hessian(index, self.columns.chosen(index).gram(self.weights))

    def completed_hessian(self, index: Array, gram: Array, rounding: float = 0.0) -> Array:
        """The same from K' diag(weights) K on those columns, which is overwritten."""
        relief, shift = self.relief[index], max(_SHIFT, rounding) * gram.diagonal()
        gram.flat[:: len(index) + 1] += self.ridge[index] + shift + TINY
        return gram - relief @ relief.T if relief.size else gram

    def eliminated(self, is_loose: Array) -> tuple["RestrictedQuadratic", Callable[[Array], Array]]:
        """The minimum over some columns, as a function of the others, and the way back.

        For an intercept this centres the other columns, which stay as sparse as they were.
        """
        loose, kept = np.flatnonzero(is_loose), np.flatnonzero(~is_loose)
        own, others = self.columns.chosen(loose), self.columns.chosen(kept)
        inverse = np.linalg.inv(np.linalg.cholesky(self.hessian(loose)))
        images = (
            self.weights * own.combined(np.ascontiguousarray(row), len(self.weights))
            for row in inverse
        )
        relief = np.column_stack([others.products(image) for image in images])
        pull = inverse @ self.gradient[loose]
        gradient, origin = self.gradient[kept] - relief @ pull, self.origin[kept]

        def completed(part: Array) -> Array:
            x = self.origin.copy()
            x[kept] = part
            x[loose] -= (pull + (part - origin) @ relief) @ inverse
            return x

        return RestrictedQuadratic(
            others, self.weights, self.ridge[kept], origin, gradient, relief
        ), completed
