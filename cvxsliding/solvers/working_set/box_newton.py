"""A primal active-set method for: minimise g'd + d'Hd / 2 subject to lower <= d <= upper.

It starts at d = 0 and follows Newton's direction. Each bound on the way becomes active and stays
so. That costs one more solve with the same Cholesky factor, for a rank-one downdate of H^-1.
"""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.cholesky import cholesky_solver


def box_newton(hessian: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Return a d in the box that lowers the quadratic, with about a quarter active at most."""
    size = len(gradient)
    move = np.zeros(size)
    try:
        solve = cholesky_solver(hessian)
    except np.linalg.LinAlgError:
        return move
    direction = solve(-gradient)
    # On the inactive entries, the inverse Hessian is H^-1 - downdates' downdates.
    downdates = np.zeros((size // 4 + 1, size))
    is_active = np.zeros(size, dtype=bool)
    for count in range(len(downdates)):
        room = np.where(direction > 0, upper, lower) - move
        ratios = np.divide(room, direction, out=np.full(size, np.inf), where=direction != 0)
        blocking = int(ratios.argmin())
        if not ratios[blocking] < 1:
            return move + direction
        move += ratios[blocking] * direction
        direction *= 1 - ratios[blocking]
        move[blocking] = (upper if direction[blocking] > 0 else lower)[blocking]
        is_active[blocking] = True
        unit = np.eye(1, size, blocking)[0]
        column = solve(unit) - downdates[:count, blocking] @ downdates[:count]
        if not column[blocking] > 0:
            break
        downdates[count] = column / np.sqrt(column[blocking])
        direction -= direction[blocking] / column[blocking] * column
        direction[is_active] = 0.0
    return move
