"""What follows from x alone: the objective, its slopes and its curvature."""

import numpy as np

from cvxsliding.arrays import EPSILON, Array, clip
from cvxsliding.caching import cached_property
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.judge.layout import Layout
from cvxsliding.judge.tolerances import (
    CONSTANT_EXCUSE,
    DRIFT,
    DUST,
    RESOLUTION,
    ROUNDING,
    ZERO_SHARE,
)

# A bound on a nested atom reaches the data through this many rows: t >= u, u >= |Ax - b|.
_HOPS = 2
# A variable with this share of its rows' size has a size of its own, which no hop may inflate.
_OWN_SIZE = 1e-3
# Terms above this share of their summands are not zero themselves. A far origin may then raise the
# level of zero only this many times.
_CANCELLING, _MOST_SHIFT = 1e3 * RESOLUTION, 100.0
# A slope counts towards zero as it is this share of its row's size farther into its domain.
_CLEAR_OF_AN_EDGE = 1e-3
# A point has reached a limit if it leaves less than this share of it unused.
_REACHED = 1e-2


class Point:
    def __init__(self, layout: Layout, x: Array, floor: float) -> None:
        """`floor` is a proven lower bound on the objective."""
        self.layout, self.x = layout, x
        self.z = layout.apply(x) + layout.offset
        self.gradients = np.zeros(layout.height)
        """Of the smooth terms, row by row."""
        self.values = np.zeros(layout.height)
        """Of each group, on its first row."""
        for function, rows in layout:
            if isinstance(function, QuadraticForm):
                self.values[rows.start], self.gradients[rows] = function.linearised(self.z[rows])
            elif not function.is_constraint:
                self.values[rows][:: function.width] = function.values(self.z[rows])
                if function.is_smooth:
                    self.gradients[rows] = function.subgradient(self.z[rows])
        program = layout.program
        self.objective = float(program.constant + program.cost @ x + self.values.sum())
        self.height = self.objective - floor
        whole = program.unit or abs(self.objective)
        self.scale = min(whole, max(self.height, whole / CONSTANT_EXCUSE))
        """What a change of the objective is compared with."""

    @property
    def is_finite(self) -> bool:
        """Also of the squares that sizes are made of."""
        return bool(np.isfinite(self.objective + self.x @ self.x) and np.isfinite(self.z).all())

    @cached_property
    def slopes(self) -> Array:
        """A subgradient of the objective's terms, row by row."""
        slopes = self.gradients.copy()
        for function, rows in self.layout:
            if not (function.is_smooth or function.is_constraint):
                slopes[rows] = function.subgradient(self.z[rows])
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def _lasting_slopes(self, moves: Array) -> Array:
        """The size of `slopes`, or what is left of it after these moves into the domains."""
        slopes = np.abs(self.slopes)
        for function, rows in self.layout:
            if not function.is_constraint and function.domain() is not None:
                move = function.pooled(moves[rows]) * function.inward()
                inside = function.subgradient(self.z[rows] + move)
                slopes[rows] = np.fmin(slopes[rows], np.abs(inside))
        return slopes

    @property
    def is_at_a_pole(self) -> bool:
        """Whether the least move halves a term's slopes. They then say nothing of the optimum's."""
        lasting = self._lasting_slopes(RESOLUTION * (self.sizes + np.abs(self.layout.offset)))
        return any(2 * lasting[at].sum() < np.abs(self.slopes[at]).sum() for _, at in self.layout)

    @cached_property
    def sizes(self) -> Array:
        """Of the summands of each row, without its constant."""
        return self.layout.row_sizes(self.x)

    @cached_property
    def size_bounds(self) -> Array:
        return self.layout.row_size_bounds(self.x) if self.layout.large else self.sizes

    @cached_property
    def bends(self) -> Array:
        """The second derivative of the smooth terms along each row."""
        bends = np.zeros(self.layout.height)
        for function, rows in self.layout:
            if isinstance(function, QuadraticForm):
                bends[rows] = function.hessian_diagonal()
            elif function.is_smooth:
                bends[rows] = function.hessian(self.z[rows]).diagonal
        return np.where(np.isfinite(bends), bends, 0.0)

    @cached_property
    def curvature(self) -> Array:
        """The diagonal of the objective's Hessian."""
        return self.layout.weighted_squares(self.bends)

    @cached_property
    def _is_telling(self) -> Array:
        """The rows whose constants say how large x may be. A limit does so only once reached."""
        layout = self.layout
        return layout.is_pulling | (np.abs(self.z) <= _REACHED * np.abs(layout.offset))

    @cached_property
    def largest_constant(self) -> float:
        """In the units of x. Where none tells, the least limit, or infinity if there is none."""
        program, lengths = self.layout.program, self.layout.constant_lengths
        largest, limits = lengths.max(initial=0.0, where=self._is_telling), [lengths]
        if self.layout.has_limits:
            largest = max(largest, np.abs(clip(0.0 * self.x, program.lower, program.upper)).max())
            for bound in (program.lower, program.upper):
                is_reached = np.abs(self.x - bound) <= _REACHED * np.abs(self.x)
                largest = np.abs(bound).max(initial=largest, where=is_reached)
                limits.append(np.abs(bound))
        if largest > DUST:
            return float(largest)
        return min(float(one.min(initial=np.inf, where=one > DUST)) for one in limits)

    @cached_property
    def form_rounding(self) -> float:
        """In the values of quadratic forms, whose summands cancel along a null direction."""
        forms = [(g, rows) for g, rows in self.layout if isinstance(g, QuadraticForm)]
        return EPSILON * sum(float(g.hessian_diagonal() @ self.z[rows] ** 2) for g, rows in forms)

    @property
    def rounding_at_kinks(self) -> float:
        """What rounding adds where it takes a row across a kink, if the objective is zero."""
        errors = ROUNDING * (self.sizes + np.abs(self.layout.offset)) * (self.objective == 0)
        kinks = [(g, rows) for g, rows in self.layout if not (g.is_constraint or g.is_smooth)]
        return sum(float(g.typical_slopes(errors[rows]) @ errors[rows]) for g, rows in kinks)

    def undrifted(self, sizes: Array) -> Array:
        """Row sizes, each cut down to what the constants of its term can account for."""
        sizes = sizes.copy()
        for _, rows in self.layout:
            constants = np.abs(self.layout.offset[rows])
            for largest in (
                constants.max(),
                constants.max(initial=0, where=self._is_telling[rows]),
            ):
                if largest > DUST:
                    sizes[rows] = np.minimum(sizes[rows], DRIFT * largest)
        return sizes

    @cached_property
    def magnitudes(self) -> Array:
        """|x|, cut down to what the program's constants can account for."""
        return np.minimum(np.abs(self.x), DRIFT * self.largest_constant)

    @property
    def drift(self) -> Array:
        """The part of x that no constant accounts for: all of it, if there is none."""
        if self.largest_constant == np.inf:
            return self.x
        return self.x - np.copysign(self.magnitudes, self.x)

    def zero_level(self, share: float = ZERO_SHARE) -> float:
        """What moving x by this share of itself changes in the objective's own terms.

        The objective is zero if it lies below that. Otherwise the level is 0.
        """
        if self.layout.program.unit or abs(self.objective) > share * self._change_bound:
            return 0.0
        return share * self._change if abs(self.objective) <= share * self._change else 0.0

    @cached_property
    def _change_bound(self) -> float:
        return self._change_of(self.layout.row_size_bounds(self.magnitudes))

    @cached_property
    def _change(self) -> float:
        if not self.layout.large:
            return self._change_bound
        return self._change_of(self.layout.row_sizes(self.magnitudes))

    def _change_of(self, sizes: Array) -> float:
        layout, cost = self.layout, self.layout.program.cost
        sizes = self.undrifted(sizes)
        lengths = sizes + np.abs(layout.offset)
        change = self._lasting_slopes(_CLEAR_OF_AN_EDGE * lengths) @ lengths
        change += abs(layout.program.constant)
        for function, _ in layout:
            # An exponential only approaches its floor, and has a unit of its own to measure that.
            if function.is_smooth and not isinstance(function, QuadraticForm):
                unit = function.values(np.zeros(function.size)).sum() - function.floor()
                change += unit if np.isfinite(unit) else 0.0
        if cost.any():
            # A variable that stands for an atom is as large as what that atom reads.
            for hop in range(_HOPS):
                for function, rows in layout:
                    if function.is_constraint:
                        sizes[rows] = function.spread(function.grouped(sizes[rows]).max(axis=1))
                extents = layout.extents(self.magnitudes, sizes)
                extents = np.where(self.magnitudes > _OWN_SIZE * extents, self.magnitudes, extents)
                if hop + 1 < _HOPS and not layout.large:
                    sizes = self.undrifted(layout.row_sizes(extents))
            change += np.abs(cost) @ extents
        # Terms that cancel each other, as in kl_div, have a size that no shift of x changes.
        own = np.abs(self.slopes) @ np.abs(self.z)
        if own > _CANCELLING * change:
            change = min(change, _MOST_SHIFT * own)
        logarithms = sum(g.logarithms(self.z[rows]).sum() for g, rows in layout)
        return float(min(change, _MOST_SHIFT * logarithms) if logarithms else change)
