"""A safeguarded Newton method for many increasing scalar equations at once."""

from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import Array

_MOST_STEPS = 200


def increasing_root(
    equation: Callable[[Array], tuple[Array, Array]],
    lower: Array,
    upper: Array,
    start: Array,
    positive: bool = False,
) -> Array:
    """Return the roots within brackets, by Newton's method with bisection where that stalls.

    `equation` returns values and slopes. With `positive`, the roots may span many decades: the
    bisection is geometric and the accuracy relative.
    """
    point = start
    last_value = np.full(len(start), np.inf)
    converged = lower >= upper
    for _ in range(_MOST_STEPS):
        value, slope = equation(point)
        below = value < 0
        lower, upper = np.where(below, point, lower), np.where(below, upper, point)
        newton = point - value / slope
        inside = (newton >= lower) & (newton <= upper) & np.isfinite(slope)
        scale = np.abs(point) if positive else np.abs(point) + 1
        # Convergence is quadratic, so the step after one this short would be rounding.
        arrived = inside & (np.abs(newton - point) <= 1e-9 * scale)
        if positive:
            middle = np.where(lower > 0, np.sqrt(lower) * np.sqrt(upper), 1e-3 * upper)
        else:
            middle = (lower + upper) / 2
        trusted = arrived | (inside & (np.abs(value) <= 0.3 * last_value))
        point = np.where(converged, point, np.where(trusted, newton, middle))
        last_value = np.where(trusted, np.abs(value), np.inf)
        converged = converged | arrived | (upper - lower <= 1e-15 * scale)
        if converged.all():
            break
    return point
