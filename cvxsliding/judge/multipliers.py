"""One set of duals at a point: their mismatch with it, and the Lagrangian's gradient."""

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.caching import cached_property
from cvxsliding.functions.base import Function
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
        self.residual, self.of_bounds = program.cost + layout.adjoint(self.y), np.zeros(layout.size)
        if layout.has_bounds:
            limits = np.where(of_bounds > 0, program.upper, program.lower)
            self.of_bounds = np.where(np.isfinite(limits), of_bounds, 0.0)
            self.residual += self.of_bounds
        self._complete_rows()
        if layout.has_bounds:
            self._complete_bounds()

    def _complete_rows(self) -> None:
        """A variable that sits on a limit or a kink of its own leaves that dual free to balance."""
        layout, single = self.layout, self.layout.singles
        lower, upper = layout.intervals
        waiting = np.flatnonzero(self.point.x[single.columns] == layout.kinks)
        waiting = waiting[(lower < upper)[single.rows[waiting]]]
        turn = np.empty(layout.size, dtype=np.intp)
        while len(waiting):  # a variable may sit on several, which take turns
            turn[single.columns[waiting]] = waiting
            is_due = turn[single.columns[waiting]] == waiting
            now, waiting = waiting[is_due], waiting[~is_due]
            rows, columns, scale = single.rows[now], single.columns[now], single.values[now]
            wanted = self.y[rows] - self.residual[columns] / scale
            y = clip(wanted, lower[rows], upper[rows])
            self.residual[columns], self.y[rows] = (y - wanted) * scale, y
            waiting = waiting[self.residual[single.columns[waiting]] != 0]

    def _complete_bounds(self) -> None:
        program, x = self.layout.program, self.point.x
        least = np.where(x <= program.lower, -np.inf, np.minimum(self.of_bounds, 0.0))
        most = np.where(x >= program.upper, np.inf, np.maximum(self.of_bounds, 0.0))
        wanted = self.of_bounds - self.residual
        self.of_bounds = clip(wanted, least, most)
        self.residual = self.of_bounds - wanted

    def _gaps(self, function: Function, rows: slice) -> Array:
        """Fenchel and Young's, for each group."""
        work = function.group_sums(self.y[rows] * self.point.z[rows])
        return (self.point.values[rows] + self._conjugates[rows])[:: function.width] - work

    def without_gaps(self) -> "Multipliers":
        """With the point's own slopes in place of the duals that are no subgradients there."""
        y = np.where(self.is_gradient, np.nan, self.y)
        for function, rows in self.layout:
            if not self.is_gradient[rows].all():
                is_off = function.spread(self._gaps(function, rows) != 0)
                y[rows][is_off] = self.point.slopes[rows][is_off]
        return Multipliers(self.point, y, self.of_bounds)

    @cached_property
    def mismatch(self) -> float:
        """The Fenchel-Young gaps, and how far below the optimum the violations may lead."""
        point, program, total = self.point, self.layout.program, 0.0
        for function, rows in self.layout:
            if not self.is_gradient[rows].all():
                total += np.abs(self._gaps(function, rows)).sum()
        pushing = np.flatnonzero(self.of_bounds)
        duals = self.of_bounds[pushing]
        limits = np.where(duals > 0, program.upper[pushing], program.lower[pushing])
        return float(total + np.abs(duals) @ np.abs(limits - point.x[pushing]))

    @cached_property
    def _sizes(self) -> Array:
        """Of each row's dual. That of a quadratic form is itself a sum."""
        sizes = np.empty(self.layout.height)
        for function, rows in self.layout:
            sizes[rows] = function.dual_sizes(self.y[rows])
            if isinstance(function, QuadraticForm):
                mean = abs(self.point.values[rows.start]) / function.width
                sizes[rows] += np.sqrt(function.hessian_diagonal() * mean)
        return sizes

    @cached_property
    def held(self) -> Array:
        """The size of the summands of the residual that come from constraints."""
        pulls = self._sizes * self.layout.is_constraint
        return self.layout.column_sizes(pulls) + np.abs(self.of_bounds)

    @cached_property
    def _of_objective(self) -> Array:
        return self._sizes * ~self.layout.is_constraint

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
