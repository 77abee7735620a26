"""The exact prox of weighted one-dimensional total variation."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.jit import kernel


@kernel
def fuse(signal: Array, penalties: Array) -> Array:
    """argmin of |x - signal|^2 / 2 + sum of penalties[i] * |x[i + 1] - x[i]|, in linear time.

    Dynamic programming: the derivative of the best cost of x[:i + 1], given x[i], is piecewise
    linear, and each penalty clips it. Its knots sit in a double-ended queue, each with the change
    of slope and intercept across it.
    """
    size = len(signal)
    knot, slope_change, intercept_change = (
        np.empty(2 * size),
        np.empty(2 * size),
        np.empty(2 * size),
    )
    floor, ceiling, result = np.empty(size), np.empty(size), np.empty(size)
    first, last, previous = size, size - 1, 0.0
    for i in range(size):
        penalty = penalties[i] if i < size - 1 else 0.0
        left_slope, left_intercept = 1.0, -signal[i] - previous
        while first <= last and left_slope * knot[first] + left_intercept < -penalty:
            left_slope += slope_change[first]
            left_intercept += intercept_change[first]
            first += 1
        right_slope, right_intercept = 1.0, -signal[i] + previous
        while first <= last and right_slope * knot[last] + right_intercept > penalty:
            right_slope -= slope_change[last]
            right_intercept -= intercept_change[last]
            last -= 1
        floor[i] = (-penalty - left_intercept) / left_slope
        ceiling[i] = (penalty - right_intercept) / right_slope
        if penalty == 0.0:  # the chain breaks here
            first, last, ceiling[i] = size, size - 1, floor[i]
        else:
            first -= 1
            last += 1
            knot[first], knot[last] = floor[i], ceiling[i]
            slope_change[first], slope_change[last] = left_slope, -right_slope
            intercept_change[first] = left_intercept + penalty
            intercept_change[last] = penalty - right_intercept
        previous = penalty
    value = floor[size - 1]
    for i in range(size - 1, -1, -1):
        value = min(max(value, floor[i]), ceiling[i])
        result[i] = value
    return result
