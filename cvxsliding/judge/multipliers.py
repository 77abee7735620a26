"""One set of duals at a point: their mismatch with it, and the Lagrangian's gradient."""

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.caching import cached_property
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.judge.point import Point
from cvxsliding.judge.tolerances import LEVERAGE


class Multipliers:
    """The duals y of all rows, moved into their domains and completed. NaN means the gradient."""

    def __init__(self, point: Point, y: Array, of_bounds: Array) -> None:
        self.point, self.layout = point, point.layout
        layout, program = point.layout, point.layout.program
        self.is_gradient = np.isnan(y)
        self.y = np.where(self.is_gradient, point.gradients, y)
        self._conjugates = np.zeros(layout.height)
        for function, rows in layout:
            if self.is_gradient[rows].all() or isinstance(function, QuadraticForm):
                continue
            self.y[rows], values = function.conjugate(self.y[rows])
            self._conjugates[rows][:: function.width] = values
        limits = np.where(of_bounds > 0, program.upper, program.lower)
        self.of_bounds = np.where(np.isfinite(limits), of_bounds, 0.0)
        self.residual = program.cost + layout.adjoint(self.y) + self.of_bounds
        self._complete()

    def _complete(self) -> None:
        """A variable that sits on a bound or a kink of its own leaves that dual free to balance."""
        layout, x, single = self.layout, self.point.x, self.layout.singles
        least = np.where(x <= layout.program.lower, -np.inf, np.minimum(self.of_bounds, 0.0))
        most = np.where(x >= layout.program.upper, np.inf, np.maximum(self.of_bounds, 0.0))
        if len(single.rows):
            sits = x[single.columns] == -layout.offset[single.rows] / single.values
            lower, upper = layout.intervals
            sitting = single.where(sits & (lower < upper)[single.rows])
            waiting = np.arange(len(sitting.rows))
            while len(waiting):  # a variable may sit on several
                first = np.unique(sitting.columns[waiting], return_index=True)[1]
                now, waiting = waiting[first], np.delete(waiting, first)
                rows, columns, scale = sitting.rows[now], sitting.columns[now], sitting.values[now]
                wanted = self.y[rows] - self.residual[columns] / scale
                y = clip(wanted, lower[rows], upper[rows])
                self.residual[columns], self.y[rows] = (y - wanted) * scale, y
                waiting = waiting[self.residual[sitting.columns[waiting]] != 0]
        wanted = self.of_bounds - self.residual
        self.of_bounds = clip(wanted, least, most)
        self.residual = self.of_bounds - wanted

    @cached_property
    def mismatch(self) -> float:
        """The Fenchel-Young gaps, and how far below the optimum the violations may lead."""
        point, program, total = self.point, self.layout.program, 0.0
        for function, rows in self.layout:
            if not self.is_gradient[rows].all():
                work = function.group_sums(self.y[rows] * point.z[rows])
                gaps = (point.values[rows] + self._conjugates[rows])[:: function.width] - work
                total += np.abs(gaps).sum()
        pushing = np.flatnonzero(self.of_bounds)
        duals = self.of_bounds[pushing]
        limits = np.where(duals > 0, program.upper[pushing], program.lower[pushing])
        return float(total + np.abs(duals) @ np.abs(limits - point.x[pushing]))

    @cached_property
    def _of_objective(self) -> Array:
        """The size of each row's dual. That of a quadratic form is itself a sum."""
        sizes = np.abs(self.y) * ~self.layout.is_constraint
        for function, rows in self.layout:
            if isinstance(function, QuadraticForm):
                mean = abs(self.point.values[rows.start]) / function.width
                sizes[rows] += np.sqrt(function.hessian_diagonal() * mean)
        return sizes

    @cached_property
    def held(self) -> Array:
        """The size of the summands of the residual that come from constraints."""
        return self.layout.column_sizes(self.y * self.layout.is_constraint) + np.abs(self.of_bounds)

    @cached_property
    def own(self) -> Array:
        """And of those that come from the objective."""
        return np.abs(self.layout.program.cost) + self.layout.column_sizes(self._of_objective)

    @cached_property
    def summands(self) -> Array:
        """What each entry of the residual is measured against."""
        return self.own + np.minimum(self.held, LEVERAGE * self.own.max())

    @cached_property
    def least_summands(self) -> Array:
        """At most `summands`, without a pass over the objective's large data."""
        own = np.abs(self.layout.program.cost) + self.layout.entry_sizes(self._of_objective)
        return own + np.minimum(self.held, LEVERAGE * own.max())

    @cached_property
    def noise(self) -> Array:
        """About the rounding in each entry of the residual."""
        point, layout = self.point, self.layout
        errors = point.bends * (point.sizes + np.abs(layout.offset) * ~layout.is_constraint)
        for function, rows in layout:
            if isinstance(function, QuadraticForm):
                bends = point.bends[rows]
                errors[rows] = np.sqrt(bends * (bends @ point.sizes[rows] ** 2))
        return layout.column_sizes(layout.precision * (errors * self.is_gradient + np.abs(self.y)))

    def rounding(self, sizes: Array) -> float:
        """The precision of the terms' share of the Lagrangian, given the sizes of their rows."""
        errors = self.layout.precision * self.y * (sizes + np.abs(self.layout.offset))
        return float(np.sqrt(errors @ errors))
