"""Proofs: how far the objective can fall along a Lagrangian whose gradient is not quite zero.

With duals y and the Lagrangian's gradient r, convexity gives for every feasible u

    objective(u) >= objective(x) - mismatch + <r, u - x> + sum(convexity * (u - x)^2) / 2,

where `mismatch` sums the Fenchel-Young gaps of the terms. The last two summands are bounded by
strong convexity, by the range of u, or by a penalty that would outgrow the whole objective.
"""

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.caching import cached_property
from cvxsliding.functions.balls import Ball
from cvxsliding.functions.base import Function
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.square import Square
from cvxsliding.judge.layout import Layout
from cvxsliding.judge.tolerances import ROUNDING

# Longer rows, or more of them on one variable, are data, whose columns may cancel in a valley.
_MOST_ENTRIES_OF_A_DIFFERENCE, _MOST_DIFFERENCES_OF_A_VARIABLE = 4, 50


def separable_gains(slope: Array, convexity: Array, below: Array, above: Array) -> Array:
    """How far slope * d + convexity * d^2 / 2 can fall, entry by entry, for below <= d <= above."""
    move = clip(np.where(slope == 0, 0.0, -slope / convexity), below, above)
    return np.where(np.isfinite(move), -move * (slope + convexity * move / 2), np.inf)


def implied_limits(
    rows: Array, normal: Array, offset: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The limits that rows `normal @ x + offset <= 0` put on x, entry by entry of the rows."""
    least = normal * np.where(normal > 0, lower, upper)
    sums, sizes = (np.bincount(rows, part, len(offset)) for part in (least, np.abs(least)))
    # A far bound wipes out the digits of the others, so the room grows by what may be lost.
    lost = ROUNDING * (sizes + np.abs(offset)) * np.sqrt(np.bincount(rows, minlength=len(offset)))
    limits = (least + (lost - offset - sums)[rows]) / normal
    is_known = np.isfinite(limits)
    return (
        np.where(is_known & (normal < 0), limits, -np.inf),
        np.where(is_known & (normal > 0), limits, np.inf),
    )


class Descent:
    """What the program proves about each variable by itself."""

    def __init__(self, layout: Layout, measured_convexity: Array | float = 0.0) -> None:
        self.layout = layout
        self.lower, self.upper = self._ranges()
        self.is_ridge = np.zeros(layout.height, dtype=bool)
        """The rows that square one variable."""
        weights = np.zeros(layout.height)
        for function, rows in layout:
            is_single = layout.counts[rows] == 1
            if isinstance(function, Square):
                self.is_ridge[rows] = is_single
                weights[rows] = function.smoothness() * is_single
            elif isinstance(function, QuadraticForm):
                weights[rows] = function.diagonal_share * function.hessian_diagonal() * is_single
        single = layout.singles
        squares = weights[single.rows] * single.values**2
        self.convexity = np.maximum(
            np.bincount(single.columns, squares, layout.size), measured_convexity
        )
        self.floor = self._floor(weights * self.is_ridge)

    def _ranges(self) -> tuple[Array, Array]:
        layout, single = self.layout, self.layout.singles
        lower, upper = layout.program.lower.copy(), layout.program.upper.copy()
        if not (layout.has_bounds or (layout.is_constraint & (layout.counts == 1)).any()):
            return lower, upper
        least, most = layout.intervals
        # The range of each row's value.
        top, bottom = np.where(most == np.inf, 0.0, np.inf), np.where(least == -np.inf, 0, -np.inf)
        for function, rows in layout:
            if isinstance(function, Ball):
                top[rows] = function.spread(function.radius)
                bottom[rows] = -top[rows]
        single = single.where(layout.is_constraint[single.rows])
        offset, is_rising = layout.offset[single.rows], single.values > 0
        ends = [(end[single.rows] - offset) / single.values for end in (bottom, top)]
        np.maximum.at(lower, single.columns, np.where(is_rising, *ends))
        np.minimum.at(upper, single.columns, np.where(is_rising, *ends[::-1]))
        is_free = np.isinf(lower) & np.isinf(upper)
        if not is_free.all():
            # A row that reads a free variable limits nothing.
            is_confined = (layout.counts > 1) & (
                layout.by_row(is_free[layout.entries.columns]) == 0
            )
            for sign, holds in ((1.0, most == np.inf), (-1.0, least == -np.inf)):
                self._tighten(lower, upper, sign, holds & is_confined)
        # Limits that cross within the tolerance leave the stretch between them.
        return np.minimum(lower, upper), np.maximum(lower, upper)

    def _tighten(self, lower: Array, upper: Array, sign: float, chosen: Array) -> None:
        if chosen.any():
            entries = self.layout.entries.where(chosen[self.layout.entries.rows])
            at, offset = entries.columns, sign * self.layout.offset
            ends = implied_limits(entries.rows, sign * entries.values, offset, lower[at], upper[at])
            np.maximum.at(lower, at, ends[0])
            np.minimum.at(upper, at, ends[1])

    def _floor(self, ridge: Array) -> float:
        """A lower bound on the objective."""
        layout, single, cost = self.layout, self.layout.singles, self.layout.program.cost
        floor = layout.program.constant + sum(g.floor() for g, _ in layout if not g.is_constraint)
        if not cost.any() or floor == -np.inf:
            return floor
        # A ridge counts only where a linear cost needs it.
        weights = ridge[single.rows] * single.values * (cost != 0)[single.columns]
        bends = np.bincount(single.columns, weights * single.values, layout.size)
        pulls = np.bincount(single.columns, weights * layout.offset[single.rows], layout.size)
        centre = np.where(bends > 0, -pulls / bends, 0.0)
        gains = separable_gains(cost, bends, self.lower - centre, self.upper - centre)
        return float(floor + (cost * centre - gains).sum())

    @cached_property
    def _growth(self) -> tuple[Array, Array]:
        """Rates at which each row's term is sure to rise from zero, above and below."""
        least, most = self.layout.intervals
        rising, falling = most.copy(), -least
        for function, rows in self.layout:
            if function.is_constraint:
                rising[rows] = falling[rows] = 0.0
            elif _is_norm(function):
                mean = function.values(np.ones(function.size)) / function.width
                if function.is_spectral:  # a norm of the largest singular value alone is the least
                    mean /= function.width**0.25
                rising[rows] = falling[rows] = function.spread(mean)
        return rising, falling

    def penalties(self, at: Array, signs: Array) -> tuple[Array, Array]:
        """The steepest penalty on these variables as they move up or down, and where it sets in."""
        layout, single, cost = self.layout, self.layout.singles, self.layout.program.cost[at]
        bound = np.where(signs > 0, self.lower[at], self.upper[at])
        is_costly = (signs * cost > 0) & np.isfinite(bound) & (self.convexity[at] == 0)
        slopes, starts = np.abs(cost) * is_costly, np.where(is_costly, bound, 0.0)
        place_of = np.full(layout.size, -1)
        place_of[at] = np.arange(len(at))
        met = np.flatnonzero(place_of[single.columns] >= 0)
        rows, places, values = single.rows[met], place_of[single.columns[met]], single.values[met]
        own = np.where(signs[places] * values > 0, *(rate[rows] for rate in self._growth))
        own *= np.abs(values)
        np.maximum.at(slopes, places, own)
        is_steepest = own == slopes[places]
        starts[places[is_steepest]] = layout.kinks[met[is_steepest]]
        return slopes, starts

    @cached_property
    def local_slopes(self) -> Array:
        """About how fast the norms of entries and of their differences grow along each variable."""
        counts = self.layout.counts
        is_local = (counts > 0) & (counts <= _MOST_ENTRIES_OF_A_DIFFERENCE)
        rates = np.minimum(*self._growth) * is_local
        is_few = self.layout.over_rows((rates > 0) * 1.0) <= _MOST_DIFFERENCES_OF_A_VARIABLE
        return self.layout.entry_sizes(rates) * is_few


class Fall:
    """What one gradient of the Lagrangian allows, for the variables where it is not zero."""

    def __init__(self, descent: Descent, residual: Array, x: Array, objective: float) -> None:
        self.descent, self.height = descent, objective - descent.floor
        self.columns = at = np.flatnonzero(residual)
        self.residual, self.x = residual[at], x[at]
        below = np.minimum(descent.lower[at] - self.x, 0.0)
        above = np.maximum(descent.upper[at] - self.x, 0.0)
        self.gains = separable_gains(self.residual, descent.convexity[at], below, above)
        """By convexity and ranges alone."""

    @cached_property
    def _against_penalties(self) -> tuple[Array, Array]:
        """The slope of the penalty that each variable meets downhill, and the gain before that."""
        residual, at = self.residual, self.columns
        if not np.isfinite(self.height) or self.descent.convexity[at].all():
            return np.zeros(len(at)), np.zeros(len(at))
        slopes, starts = self.descent.penalties(at, np.where(residual < 0, 1.0, -1.0))
        return slopes, np.maximum(residual * (self.x - starts), 0.0)

    @cached_property
    def is_bounded(self) -> Array:
        return np.isfinite(self.gains) | (self._against_penalties[0] > 0)

    def total(self, counts: Array | bool = True) -> float:
        """A bound on the fall through some of the variables, or infinity."""
        (slopes, early), gains = self._against_penalties, np.where(counts, self.gains, 0.0)
        total, is_penalised = float(gains.sum()), (slopes > 0) & counts
        # The penalties share one budget, the objective's height above its floor.
        for chosen in (is_penalised, is_penalised & np.isinf(gains)):
            if chosen.any():
                late = (np.abs(self.residual[chosen]) / slopes[chosen]).max() * self.height
                total = min(total, float(gains[~chosen].sum() + early[chosen].sum() + late))
        return max(total, 0.0)


def _is_norm(function: Function) -> bool:
    """Of those that signs, order or rotations leave alone: its value at ones bounds its growth."""
    is_symmetric = function.is_sign_symmetric or function.is_spectral
    return is_symmetric and function.floor() == 0 and function.recession() is function
