"""The exact prox of weighted one-dimensional total variation, also called the fused lasso.

minimise |x - signal|^2 / 2 + sum_i penalties_i |x_{i+1} - x_i|
"""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.jit import kernel_with
from cvxsliding.operators.base import CALL_WORK

# Most signals take 1 to 12 rounds. A smooth one may take a round for each entry.
_USUAL_ROUNDS, _MOST_ROUNDS = 5, 40
# A dual this close to its bound is on it, so that ties do not change sides for ever.
_TIE = 1e-12


def fuse_by_rounds(signal: Array, penalties: Array, guess: Array) -> Array | None:
    """Return the prox by a primal-dual active-set method, or None if that takes too long.

    It guesses the jumps and their signs, and corrects them in rounds.
    """
    signs = np.sign(guess[1:] - guess[:-1])
    is_edge = np.ones(len(signal) + 1, dtype=bool)
    limits = (1 + _TIE) * penalties
    is_jump = is_edge[1:-1]
    is_jump[:] = (signs != 0) | (penalties == 0)
    for _ in range(_MOST_ROUNDS):
        edges = is_edge.nonzero()[0]
        jumps = edges[1:-1] - 1
        lengths = edges[1:] - edges[:-1]
        jump_duals = signs[jumps] * penalties[jumps]
        levels = np.add.reduceat(signal, edges[:-1])
        levels[:-1] += jump_duals
        levels[1:] -= jump_duals
        levels /= lengths
        result = levels.repeat(lengths)
        duals = (result - signal).cumsum()[:-1]
        rises = levels[1:] - levels[:-1]
        closing = jumps[rises * jump_duals < 0]
        opening = ((np.abs(duals) > limits) & ~is_jump).nonzero()[0]
        if not len(closing) + len(opening):
            return result
        is_jump[closing] = False
        is_jump[opening] = True
        signs[opening] = np.sign(duals[opening])
    return None


@kernel_with(fuse_by_rounds, lambda signal, *_: _USUAL_ROUNDS * (35 * CALL_WORK + 20 * len(signal)))
def fuse(signal: Array, penalties: Array, guess: Array) -> Array:
    """Return the prox in linear time.

    Dynamic programming: the derivative of the best cost of x[:i + 1], given x[i], is piecewise
    linear, and each penalty clips it. Its knots sit in a double-ended queue, each with the change
    of slope and intercept across it. Only the stand-in reads `guess`, an earlier result.
    """
    size = len(signal)
    knot = np.empty(2 * size)
    slope_change, intercept_change = np.empty(2 * size), np.empty(2 * size)
    floor, ceiling = np.empty(size), np.empty(size)
    first, last = size, size - 1
    previous = 0.0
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
            first, last = size, size - 1
            ceiling[i] = floor[i]
        else:
            first -= 1
            last += 1
            knot[first], knot[last] = floor[i], ceiling[i]
            slope_change[first], slope_change[last] = left_slope, -right_slope
            intercept_change[first] = left_intercept + penalty
            intercept_change[last] = penalty - right_intercept
        previous = penalty
    result = np.empty(size)
    value = floor[size - 1]
    for i in range(size - 1, -1, -1):
        value = min(max(value, floor[i]), ceiling[i])
        result[i] = value
    return result
