"""Units for the unknowns and the rows."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import TINY, Array, fill_zeros, join
from cvxsliding.solvers.newton.interior.form import Form

_MOST_BALANCING_ROUNDS = 8


@dataclass
class Units:
    """In units of `columns` and `rows`, the matrix has entries near 1, x and z are of the size
    `primal`, and the gradient and y of the size `dual`. Nothing is rescaled: these only weigh.
    """

    columns: Array
    rows: Array
    primal: float = 1.0
    dual: float = 1.0

    @property
    def rates(self) -> tuple[Array, Array]:
        """Natural sizes of the two diagonals of the Newton system."""
        rate = self.dual / self.primal
        return rate / self.columns**2, self.rows**2 / rate


def balanced(form: Form) -> Units:
    """Sinkhorn's iteration on the squared entries, whose limit no change of units alters."""
    squares, pattern = form.squares, form.operator.entrywise(0)
    counts = pattern.apply(np.ones(form.size))
    ties = np.where(counts > 1, counts, 0.0)
    votes = pattern.adjoint(1.0 * (counts > 1))
    variances = np.ones(form.size)
    for _ in range(_MOST_BALANCING_ROUNDS):
        shares = variances * squares.adjoint(ties / (squares.apply(variances) + TINY))
        change = np.where(shares > 0, votes / (shares + TINY), 1.0)
        variances *= change
        if change.max() < 2 * change.min():
            break
    rows = np.sqrt(squares.apply(variances) / np.maximum(counts, 1))
    pooled = [part.pooled(rows[at]) for part, at in zip(form.parts, form.slices, strict=True)]
    return Units(np.sqrt(variances), fill_zeros(join(pooled)))
