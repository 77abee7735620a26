"""What follows from x alone: the objective f, its slopes, and the primal scales of the test."""

from collections.abc import Iterable

import numpy as np

from cvxsliding.arrays import TINY, Array, clip, join
from cvxsliding.caching import cached_property
from cvxsliding.functions.base import Function
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.judge.stacked import StackedProgram
from cvxsliding.judge.tolerances import MOST_CONSTANT_EXCUSE, MOST_PRIMAL_GROWTH, REACHED, ZERO


class PrimalPoint:
    """A point x with z = Kx + b. `floor` is a proven lower bound on the objective."""

    def __init__(self, stacked: StackedProgram, x: Array, floor: float) -> None:
        self.stacked = stacked
        self.x = x
        self.z = stacked.apply(x) + stacked.offset
        self.gradients = np.zeros(stacked.height)
        """The gradients of the smooth terms, row by row."""
        self.values = np.zeros(stacked.height)
        """The value of each group, on its first row."""
        for function, rows in stacked:
            if isinstance(function, QuadraticForm):
                self.values[rows.start], self.gradients[rows] = function.linearised(self.z[rows])
            elif not function.is_constraint:
                self.values[rows][:: function.width] = function.values(self.z[rows])
                if function.is_smooth:
                    self.gradients[rows] = function.subgradient(self.z[rows])
        program = stacked.program
        self.objective = float(program.constant + program.cost @ x + self.values.sum())
        self._floor = floor
        self.above_floor = self.objective - floor

    @property
    def is_finite(self) -> bool:
        """Whether the point, and the squares that its scales are made of, have not overflowed."""
        return bool(np.isfinite(self.objective + self.x @ self.x) and np.isfinite(self.z).all())

    @property
    def objective_scale(self) -> float:
        """S = min(|f|, max(f - floor, |f| / 1000)), to which the gap is relative."""
        whole = self.stacked.program.unit or abs(self.objective)
        return min(whole, max(self.above_floor, whole / MOST_CONSTANT_EXCUSE))

    @cached_property
    def magnitudes(self) -> Array:
        """|x|, capped at what the program's constants can account for."""
        return np.minimum(np.abs(self.x), MOST_PRIMAL_GROWTH * self.largest_constant)

    @cached_property
    def largest_constant(self) -> float:
        """L, in the units of x, where each limit that x has reached may be the one that binds."""
        return self._largest_constant(True, True)

    def priced(self, y: Array, w: Array) -> "PrimalPoint":
        """Return the point with an L that leaves out the limits whose duals are zero.

        Nothing pushes x to such a limit, so it cannot account for the size of x.
        """
        largest = self._largest_constant(y != 0, w != 0) if self.stacked.has_limits else np.inf
        if np.abs(self.x).max() <= MOST_PRIMAL_GROWTH * largest or largest == self.largest_constant:
            return self
        point = PrimalPoint(self.stacked, self.x, self._floor)
        point.largest_constant = largest
        return point

    def _largest_constant(self, rows_bind: Array | bool, bounds_bind: Array | bool) -> float:
        """A limit counts if zero breaks it, or if it binds and x has reached it.

        If none counts, the least limit stands in, and without any constant x has no cap.
        """
        stacked, program = self.stacked, self.stacked.program
        lengths = [stacked.constant_lengths]
        is_reached = np.abs(self.z) <= REACHED * np.abs(stacked.offset)
        counts = [~stacked.holds_at_zero | (is_reached & rows_bind)]
        if stacked.has_bounds:
            nearest_to_zero = clip(np.zeros(stacked.size), program.lower, program.upper)
            for bound in (program.lower, program.upper):
                is_reached = np.abs(self.x - bound) <= REACHED * np.abs(self.x)
                lengths.append(np.abs(bound))
                counts.append((is_reached & bounds_bind) | (bound == nearest_to_zero))
        every = join(lengths)
        largest = every.max(initial=0.0, where=join(counts))
        return float(largest if largest > ZERO else every.min(initial=np.inf, where=every > ZERO))

    @cached_property
    def constraint_scales(self) -> Array:
        """s = |K||x| + |b| with the capped x, in the rows of the constraints."""
        stacked = self.stacked
        return stacked.row_scales(self.magnitudes, stacked.is_constraint) + np.abs(stacked.offset)

    def violation(self, bound_scales: Array, row_scales: Array) -> float:
        """Return the largest violation of a bound or a constraint, relative to these scales."""
        program = self.stacked.program
        excess = np.maximum(program.lower - self.x, self.x - program.upper)
        errors = [(excess / (bound_scales + TINY)).max(initial=0.0)]
        for function, rows in self.stacked:
            if function.is_constraint:
                errors.append(function.violation(self.z[rows], row_scales[rows]).max())
        return np.inf if np.isnan(errors).any() else float(max(errors))

    @cached_property
    def residual(self) -> float:
        """The primal residual: the largest violation, relative to the summands s of its row."""
        stacked = self.stacked
        if not stacked.has_limits:
            return 0.0
        ones = np.ones(stacked.size), np.ones(stacked.height)
        if not stacked.is_curved.any() and self.violation(*ones) == 0:
            return 0.0
        return self.violation(self.magnitudes, self.constraint_scales)

    @cached_property
    def slopes(self) -> Array:
        """A subgradient of the objective's terms, row by row, or zero where there is none."""
        slopes = self.gradients.copy()
        for function, rows in self.stacked:
            if not (function.is_smooth or function.is_constraint):
                slopes[rows] = function.subgradient(self.z[rows])
        return np.where(np.isfinite(slopes), slopes, 0.0)

    @cached_property
    def form_scale(self) -> float:
        """diag(P)'z^2 over the quadratic forms, whose summands cancel along a null direction."""
        forms = self.stacked.forms
        return sum(float(form.hessian_diagonal() @ self.z[rows] ** 2) for form, rows in forms)

    def gradient_scales(self, row_scales: Array, terms: Iterable[tuple[Function, slice]]) -> Array:
        """Return g'' s, the summands inside the smooth gradients, such as x and a in x - a."""
        scales = np.zeros(self.stacked.height)
        for function, rows in terms:
            if isinstance(function, QuadraticForm):
                diagonal = function.hessian_diagonal()
                scales[rows] = np.sqrt(diagonal * (diagonal @ row_scales[rows] ** 2))
            elif function.is_smooth:
                scales[rows] = function.hessian(self.z[rows]).diagonal * row_scales[rows]
        return np.where(np.isfinite(scales), scales, 0.0)
