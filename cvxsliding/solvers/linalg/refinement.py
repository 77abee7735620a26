"""Iterative refinement of Ax = b by the generalised conjugate residual method (GCR).

Each step takes d = M^-1 r for the factors M, makes WAd orthogonal to the earlier such images, and
moves x along d to minimise |W(b - Ax)|, where W holds the weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxsliding.arrays import Array

_MOST_STEPS = 10
# A step that leaves more of the residual than this is fighting rounding or inconsistency.
_STALL = 0.9


class Refined(NamedTuple):
    solution: Array
    error: float
    first_error: float
    """The norm of the weighted residual before any refinement."""


def refined(
    product: Callable[[Array], Array],
    solve: Callable[[Array], Array],
    b: Array,
    guess: Array,
    weights: Array,
) -> Refined:
    """Improve the guess until the norm of its weighted residual is at most 1, or stalls.

    The factors behind `solve` are those of a regularised matrix, so they err in a few directions.
    Plain refinement would crawl along those, where conjugate residuals take a step for each.
    """
    residual = weights * (b - product(guess))
    error = first_error = float(np.sqrt(residual @ residual))
    basis: list[tuple[Array, Array]] = []
    while error > 1 and len(basis) < _MOST_STEPS:
        direction = solve(residual / weights)
        image = weights * product(direction)
        for earlier, its_image in basis:
            overlap = image @ its_image
            direction, image = direction - overlap * earlier, image - overlap * its_image
        length = np.sqrt(image @ image)
        direction, image = direction / length, image / length
        step = residual @ image
        residual = residual - step * image
        remaining = float(np.sqrt(residual @ residual))
        if not remaining < _STALL * error:
            break
        guess = guess + step * direction
        error = remaining
        basis.append((direction, image))
    return Refined(guess, error, first_error)
