"""Strong convexity of a sum of squares on tall data, proven by a Cholesky factorisation.

Any rows of the data give a lower bound G on the Hessian. If G - 1e-6 diag(G) is positive definite,
then 1e-6 diag(G) is a modulus of strong convexity, and the dual bound needs no estimate.
"""

import numpy as np

from cvxsliding.arrays import Array, dense
from cvxsliding.functions.square import Square
from cvxsliding.judge.stacked import StackedProgram
from cvxsliding.judge.tolerances import LEAST_EIGENVALUE
from cvxsliding.operators.base import DENSE_ENTRY_WORK, FLOP_WORK
from cvxsliding.operators.definiteness import is_definite


def proven_convexity(stacked: StackedProgram, most_work: float) -> Array | None:
    """Return the moduli, or None if there are none, or they would cost too much work or memory."""
    for term in stacked.rows:
        if not (isinstance(term.function, Square) and term.argument.chains):
            continue
        data = term.argument.operator(stacked.size)
        columns = term.argument.columns()
        height = int(1.15 * len(columns)) + 20  # a square sample would be nearly singular
        work = FLOP_WORK * len(columns) ** 2 * (height + len(columns)) + height * stacked.size
        entries = height * stacked.size + len(columns) ** 2
        is_small = entries <= min(data.stored, data.work / DENSE_ENTRY_WORK) / 2
        if not (np.isfinite(data.stored) and is_small and work <= most_work):
            continue
        picked = np.unique(np.linspace(0, data.shape[0] - 1, height).astype(np.intp))
        sample = dense(data.rows(picked))[:, columns]
        sample *= np.sqrt(term.function.smoothness()[picked])[:, None]
        gram = sample.T @ sample
        moduli = np.zeros(stacked.size)
        moduli[columns] = LEAST_EIGENVALUE * gram.diagonal()
        scale = gram.diagonal() ** -0.5
        if np.isfinite(scale).all() and is_definite(
            gram, scale, 1.0, -LEAST_EIGENVALUE, np.float64
        ):
            return moduli
    return None
