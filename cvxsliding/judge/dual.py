"""What follows from x and its duals: the dual residual, the complementarity gap and their scales.

The duals are y for the rows and w for the bounds. The dual residual is r = c + K'y + w.
"""

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.caching import cached_property
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.judge.primal import PrimalPoint
from cvxsliding.judge.tolerances import BACKWARD_ERROR, MOST_DUAL_GROWTH, MOST_EXCUSED, ROUNDING


class DualPoint:
    """Duals, moved into their cones. A NaN in y stands for the gradient of a smooth term.

    Where a variable sits exactly on a bound or on a kink of its own, every dual in an interval is
    complementary to it. The one that leaves the least residual is taken.
    """

    def __init__(self, point: PrimalPoint, y: Array, w: Array) -> None:
        self.point = point
        self.stacked = stacked = point.stacked
        program = stacked.program
        self.is_gradient = np.isnan(y)
        self.y = np.where(self.is_gradient, point.gradients, y)
        self._conjugates = np.zeros(stacked.height)
        for function, rows in stacked:
            if not (self.is_gradient[rows].all() or isinstance(function, QuadraticForm)):
                self.y[rows], values = function.conjugate(self.y[rows])
                self._conjugates[rows][:: function.width] = values
        self.w = np.zeros(stacked.size)
        if stacked.has_bounds:
            self.w = np.where(np.isfinite(np.where(w > 0, program.upper, program.lower)), w, 0.0)
        self.residual = program.cost + stacked.adjoint(self.y) + self.w
        self.room = np.zeros(stacked.size)
        """By how much each entry of r could change either way, and still be cancelled there."""
        self._choose_at_kinks()
        if stacked.has_bounds:
            self._choose_at_bounds()
        self.point = point.priced(self.y, self.w)

    def _choose_at_kinks(self) -> None:
        single = self.stacked.singles
        lower, upper = self.stacked.intervals
        waiting = np.flatnonzero(self.point.x[single.columns] == self.stacked.kinks)
        waiting = waiting[(lower < upper)[single.rows[waiting]]]
        turn = np.empty(self.stacked.size, dtype=np.intp)
        while len(waiting):  # a variable may sit on several, which take turns
            turn[single.columns[waiting]] = waiting
            is_due = turn[single.columns[waiting]] == waiting
            due, waiting = waiting[is_due], waiting[~is_due]
            rows, columns, values = single.rows[due], single.columns[due], single.values[due]
            wanted = self.y[rows] - self.residual[columns] / values
            self.y[rows] = clip(wanted, lower[rows], upper[rows])
            self.residual[columns] = (self.y[rows] - wanted) * values
            room = np.minimum(self.y[rows] - lower[rows], upper[rows] - self.y[rows])
            self.room[columns] = room * np.abs(values)
            waiting = waiting[self.residual[single.columns[waiting]] != 0]

    def _choose_at_bounds(self) -> None:
        program, x = self.stacked.program, self.point.x
        least = np.where(x <= program.lower, -np.inf, np.minimum(self.w, 0.0))
        most = np.where(x >= program.upper, np.inf, np.maximum(self.w, 0.0))
        wanted = self.w - self.residual
        self.w = clip(wanted, least, most)
        self.residual = self.w - wanted
        is_at_bound = np.isinf(most - least)
        self.room += np.minimum(self.w - least, most - self.w) * is_at_bound

    @cached_property
    def fenchel_gaps(self) -> Array:
        """g(z) + g*(y) - y'z for each group, on its first row. For a cone that is -y'z."""
        gaps = np.zeros(self.stacked.height)
        for function, rows in self.stacked:
            if not self.is_gradient[rows].all():
                values = (self.point.values[rows] + self._conjugates[rows])[:: function.width]
                products = function.group_sums(self.y[rows] * self.point.z[rows])
                gaps[rows][:: function.width] = values - products
        return gaps

    @cached_property
    def complementarity(self) -> float:
        """The complementarity gap. Absolute values make a violation count as much as a slack."""
        program = self.stacked.program
        active = np.flatnonzero(self.w)
        w = self.w[active]
        slacks = (
            np.where(w > 0, program.upper[active], program.lower[active]) - self.point.x[active]
        )
        return float(np.abs(self.fenchel_gaps).sum() + np.abs(w) @ np.abs(slacks))

    @cached_property
    def magnitudes(self) -> Array:
        """|y|, or what the error in an entry of y is relative to where that is more."""
        magnitudes = np.empty(self.stacked.height)
        for function, rows in self.stacked:
            magnitudes[rows] = function.dual_sizes(self.y[rows])
        for form, rows in self.stacked.forms:  # each entry of Pz is itself a sum
            mean = abs(self.point.values[rows.start]) / form.width
            magnitudes[rows] += np.sqrt(form.hessian_diagonal() * mean)
        return magnitudes

    @cached_property
    def objective_scales(self) -> Array:
        """o = |c| + |K|'|y| over the terms of the objective."""
        stacked = self.stacked
        of_terms = stacked.column_scales(self.magnitudes * ~stacked.is_constraint)
        return np.abs(stacked.program.cost) + of_terms

    @cached_property
    def constraint_scales(self) -> Array:
        """h = |w| + |K|'|y| over the constraints."""
        stacked = self.stacked
        return np.abs(self.w) + stacked.column_scales(self.magnitudes * stacked.is_constraint)

    @cached_property
    def scales(self) -> Array:
        """t = o + min(h, 1e5 max o), the summands of the dual residual."""
        cap = MOST_DUAL_GROWTH * self.objective_scales.max()
        return self.objective_scales + np.minimum(self.constraint_scales, cap)

    @cached_property
    def gradient_scales(self) -> Array:
        """u = |K|'(g'' s), the summands inside the gradients of the smooth terms."""
        stacked, point = self.stacked, self.point
        rows = stacked.row_scales(point.x, self.is_gradient) + np.abs(stacked.offset)
        return stacked.column_scales(point.gradient_scales(rows, stacked) * self.is_gradient)

    @cached_property
    def rounding(self) -> Array:
        """e = min(16 eps (t + u), 1e-5 t), the rounding error that r is excused."""
        stacked, point = self.stacked, self.point
        precision = ROUNDING * stacked.coarseness.max(initial=1.0)
        if stacked.large:  # u costs two passes over the data, so it is left out where it is tiny
            rows = stacked.row_scale_bounds(point.x) + np.abs(stacked.offset)
            most = stacked.column_scale_bounds(point.gradient_scales(rows, stacked))
            matters = precision * most > BACKWARD_ERROR * self.scales + np.abs(self.residual)
            if not self.residual[matters].any():
                return precision * self.scales
        return np.minimum(
            precision * (self.scales + self.gradient_scales), MOST_EXCUSED * self.scales
        )
