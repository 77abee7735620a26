"""Equilibration of the rows and columns of A, by Sinkhorn's iteration on its squared entries.

No data is rescaled. The scales only weight the norms, the regularisation and the starting point.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxsliding.arrays import TINY, Array, clip, fill_zeros
from cvxsliding.solvers.ipm.form import ConicForm

_MOST_ROUNDS = 8
# A column's dual scale counts as at most this many times smaller than the common one.
_WIDEST_DUAL_RANGE = 1e8


@dataclass(frozen=True)
class Equilibration:
    """The matrix diag(1 / rows) A diag(columns) has entries near 1."""

    columns: Array
    rows: Array
    primal: float = 1.0
    """The size of x / columns and of z / rows."""
    dual: float = 1.0
    """The size of gradient * columns and of y * rows."""

    @property
    def kkt_diagonals(self) -> tuple[Array, Array]:
        """The natural sizes of the KKT matrix's diagonal, on the columns and on the rows."""
        ratio = self.dual / self.primal
        return ratio / self.columns**2, self.rows**2 / ratio

    def for_duals(self, form: ConicForm, gradient: Array, y: Array) -> "Equilibration":
        """Return larger scales for columns whose terms the regularisation would overpower."""
        sizes = form.dual_residual_scales(gradient, y) * self.columns
        columns = self.columns * np.sqrt(clip(self.dual / (sizes + TINY), 1.0, _WIDEST_DUAL_RANGE))
        counts = form.squares.apply(self.columns**2) / self.rows**2
        return replace(self, columns=columns, rows=_row_scales(form, columns, counts))


def equilibrate(form: ConicForm) -> Equilibration:
    """Return scales whose limit does not depend on how the user scaled the model."""
    squares = form.squares
    pattern = form.operator.entrywise(0)
    counts = pattern.apply(np.ones(form.size))
    # A row of one entry says nothing about the ratios of columns.
    row_targets = np.where(counts > 1, counts, 0.0)
    column_targets = pattern.adjoint((counts > 1).astype(float))
    variances = np.ones(form.size)
    for _ in range(_MOST_ROUNDS):
        sums = variances * squares.adjoint(row_targets / (squares.apply(variances) + TINY))
        change = np.where(sums > 0, column_targets / (sums + TINY), 1.0)
        variances *= change
        if change.max() < 2 * change.min():
            break
    columns = np.sqrt(variances)
    return Equilibration(columns, _row_scales(form, columns, counts))


def _row_scales(form: ConicForm, columns: Array, counts: Array) -> Array:
    return fill_zeros(form.pooled(np.sqrt(form.squares.apply(columns**2) / np.maximum(counts, 1))))
