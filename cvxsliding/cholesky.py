"""Dense positive definite systems.

NumPy and SciPy each bring their own BLAS, and two pools of threads that take turns wait on each
other for longer than they compute. So NumPy factorises, and SciPy only substitutes, on one thread.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtrsv

from cvxsliding.arrays import Array


def cholesky_solver(matrix: Array) -> Callable[[Array], Array]:
    """Return a solver for one right-hand side at a time.

    Raise `LinAlgError` unless the matrix is positive definite.
    """
    if not len(matrix):
        return lambda b: b
    upper = np.linalg.cholesky(matrix).T
    return lambda b: dtrsv(upper, dtrsv(upper, b, trans=1))
