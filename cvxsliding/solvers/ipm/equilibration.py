"""Units for the unknowns and the rows."""

from dataclasses import dataclass, replace

import numpy as np

from cvxsliding.arrays import TINY, Array, clip, fill_zeros, join
from cvxsliding.solvers.ipm.form import ConicForm

_MOST_BALANCING_ROUNDS = 8
_WIDEST_FORCES = 1e8


@dataclass
class Equilibration:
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


def balanced(form: ConicForm) -> Equilibration:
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
    return _with_rows(form, np.sqrt(variances), counts)


def by_forces(form: ConicForm, units: Equilibration, gradient: Array, y: Array) -> Equilibration:
    """With larger units where the forces are weak, which the regularisation would overpower."""
    forces = np.sqrt(gradient**2 + form.squares.adjoint(y * y)) * units.columns
    boosts = np.sqrt(clip(units.dual / (forces + TINY), 1.0, _WIDEST_FORCES))
    counts = form.squares.apply(units.columns**2) / units.rows**2
    return replace(
        _with_rows(form, units.columns * boosts, counts), primal=units.primal, dual=units.dual
    )


def _with_rows(form: ConicForm, columns: Array, counts: Array) -> Equilibration:
    rows = np.sqrt(form.squares.apply(columns**2) / np.maximum(counts, 1))
    return Equilibration(
        columns, fill_zeros(join([part.pooled(rows[at]) for part, at in form.pieces]))
    )
