"""Newton's step for a quadratic on one face of a separable penalty, which is a box."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.cholesky import cholesky_solver


def box_newton(hessian: Array, slopes: Array, least: Array, most: Array) -> Array:
    """A move within the limits that lowers slopes @ d + d @ hessian @ d / 2.

    It heads for the minimum. Each limit on the way holds its entry there, and costs one more
    solve with the same factor.
    """
    move = np.zeros(len(slopes))
    try:
        solve = cholesky_solver(hessian)
    except np.linalg.LinAlgError:
        return move
    heading = solve(-slopes)
    # What the held entries take from the inverse Hessian: the sum of the rows' outer products.
    taken, is_held = (
        np.zeros((len(slopes) // 4 + 1, len(slopes))),
        np.zeros(len(slopes), dtype=bool),
    )
    for count in range(len(taken)):
        room = np.where(heading > 0, most, least) - move
        shares = np.divide(room, heading, out=np.full(len(move), np.inf), where=heading != 0)
        first = int(shares.argmin())
        if not shares[first] < 1:
            return move + heading
        move += shares[first] * heading
        heading *= 1 - shares[first]
        move[first], is_held[first] = (most if heading[first] > 0 else least)[first], True
        unit = np.eye(1, len(slopes), first)[0]
        column = solve(unit) - taken[:count, first] @ taken[:count]
        if not column[first] > 0:
            break
        taken[count] = column / np.sqrt(column[first])
        heading -= heading[first] / column[first] * column
        heading[is_held] = 0.0
    return move
