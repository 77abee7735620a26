"""A primal-dual active-set method for a quadratic f plus a separable chi, as a warm start.

A prox-gradient step guesses the columns F that are at no kink or bound. chi is linear along them:

    x <- prox(x - step gradient),    x_F <- x_F - H_FF^-1 (gradient + the slope of chi)_F.

This pays where the nonzeros are nearly known, as they are along a path of penalties. The result is
only a start, so sliding and the judge still have the last word.
"""

import numpy as np

from cvxsliding.arrays import Array, add_up
from cvxsliding.cholesky import cholesky_solver
from cvxsliding.model.model import Model
from cvxsliding.operators.base import CALL_WORK, FLOP_WORK
from cvxsliding.solvers.meter import Meter

_MOST_STEPS = 4


def solve_on_support(model: Model, meter: Meter, x: Array, gradients_saved: int) -> Array:
    """Return x after a few active-set steps, or x itself if they do not apply, pay or help."""
    f, chi = model.f, model.chi
    if model.h or not (f.losses and f.is_quadratic and chi.is_separable and f.diagonal.all()):
        return x
    value, gradient = f.evaluate(x)[0]
    work = _MOST_STEPS * FLOP_WORK * float(np.count_nonzero(x)) ** 3
    has_gram = not any(loss.hessian_work for loss in f.losses)
    if not has_gram or work > gradients_saved * (f.work + 100 * CALL_WORK):
        return x
    step = 1 / f.diagonal
    prox = chi.prox_map(step)
    point = x
    free = np.zeros(0, np.intp)
    for _ in range(_MOST_STEPS):
        backward = prox(point - step * gradient)
        earlier, free = free, np.flatnonzero(chi.is_free(backward))
        if not len(free) or np.array_equal(free, earlier):
            break
        meter.newton_steps += 1
        hessian = add_up(loss.hessian().take(free, 0).take(free, 1) for loss in f.losses)
        hessian.flat[:: len(free) + 1] += f.ridge[free]
        try:
            solve = cholesky_solver(hessian)
        except np.linalg.LinAlgError:  # more nonzeros than the data can tell apart
            return x
        residual = (point - backward) / step - gradient + f.evaluate(backward)[0][1]
        point = backward.copy()
        point[free] -= solve(residual[free])
        gradient = f.evaluate(point)[0][1]
    point = prox(point - step * gradient)
    return point if f.evaluate(point)[0][0] + chi.value(point) < value + chi.value(x) else x
