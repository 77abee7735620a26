"""The SLOPE penalty as a CVXPY expression."""

import cvxpy as cp
import numpy as np

from cvxsliding.frontend.errors import shorten


def slope(x: cp.Expression, weights: object) -> cp.Expression:
    """Return the SLOPE penalty: the largest weight times the largest |x_i|, and so on down.

    `weights` holds one nonnegative value for each entry of x, in nonincreasing order. The result
    is an ordinary CVXPY expression, which conic solvers take too.
    """
    levels = weights if isinstance(weights, cp.Expression) else np.asarray(weights, dtype=float)
    if levels.shape != (x.size,):
        raise ValueError(
            f"slope needs a vector of {x.size} weights, one for each entry of {shorten(x)}, but "
            f"their shape is {levels.shape}."
        )
    if isinstance(levels, np.ndarray) and not (
        np.isfinite(levels).all() and (np.diff(levels, append=0.0) <= 0).all()
    ):
        raise ValueError(
            "The weights of slope must be finite, nonnegative and nonincreasing. "
            "np.sort(weights)[::-1] puts them in order."
        )
    return cp.dotsort(cp.abs(x), levels)
