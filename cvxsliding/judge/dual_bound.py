"""The dual bound: how far the objective can fall, given a dual residual r that is not quite zero.

Convexity gives for every feasible u

    f(u) >= f(x) - complementarity + <r, u - x> + sum(convexity * (u - x)^2) / 2.

B(r) bounds how negative the last two summands can be: by strong convexity, by the range of u, or by
a penalty that would outgrow the whole objective.
"""

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.caching import cached_property
from cvxsliding.functions.balls import Ball
from cvxsliding.functions.base import Function
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.square import Square
from cvxsliding.judge.primal import PrimalPoint
from cvxsliding.judge.stacked import StackedProgram
from cvxsliding.judge.tolerances import ROUNDING


def separable_gains(slope: Array, convexity: Array, below: Array, above: Array) -> Array:
    """Return how far slope * d + convexity * d^2 / 2 can fall for below <= d <= above, by entry."""
    move = clip(np.where(slope == 0, 0.0, -slope / convexity), below, above)
    return np.where(np.isfinite(move), -move * (slope + convexity * move / 2), np.inf)


def implied_limits(
    rows: Array, normal: Array, offset: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Return the bounds that rows `normal @ x + offset <= 0` imply for x, one for each entry."""
    least = normal * np.where(normal > 0, lower, upper)
    sums, sizes = (np.bincount(rows, part, len(offset)) for part in (least, np.abs(least)))
    # A far bound wipes out the digits of the others, so the slack grows by what may be lost.
    lost = ROUNDING * (sizes + np.abs(offset)) * np.sqrt(np.bincount(rows, minlength=len(offset)))
    limits = (least + (lost - offset - sums)[rows]) / normal
    is_known = np.isfinite(limits)
    return (
        np.where(is_known & (normal < 0), limits, -np.inf),
        np.where(is_known & (normal > 0), limits, np.inf),
    )


class ImpliedBounds:
    """The facts that the program proves about each variable: a range, convexity or a penalty."""

    def __init__(self, stacked: StackedProgram, measured_convexity: Array | float = 0.0) -> None:
        self.stacked = stacked
        self.lower, self.upper = self._ranges()
        is_ridge = np.zeros(stacked.height, dtype=bool)
        weights = np.zeros(stacked.height)
        for function, rows in stacked:
            is_single = stacked.counts[rows] == 1
            if isinstance(function, Square):
                is_ridge[rows] = is_single
                weights[rows] = function.smoothness() * is_single
            elif isinstance(function, QuadraticForm):
                weights[rows] = function.diagonal_fraction * function.hessian_diagonal() * is_single
        single = stacked.singles
        squares = weights[single.rows] * single.values**2
        self.convexity = np.maximum(
            np.bincount(single.columns, squares, stacked.size), measured_convexity
        )
        self.floor = self._floor(weights * is_ridge)
        self.needs_gradient = is_ridge
        """The rows whose curvature is counted, which is valid only beside their gradient."""
        if np.any(measured_convexity):
            for function, rows in stacked:
                self.needs_gradient[rows] = function.is_smooth

    def _ranges(self) -> tuple[Array, Array]:
        """Return the bounds that the constraints imply, after one round of bound tightening."""
        stacked = self.stacked
        lower, upper = stacked.program.lower.copy(), stacked.program.upper.copy()
        if not (stacked.has_bounds or (stacked.is_constraint & (stacked.counts == 1)).any()):
            return lower, upper
        least, most = stacked.intervals
        # Each row's value lies between `bottom` and `top`.
        top = np.where(most == np.inf, 0.0, np.inf)
        bottom = np.where(least == -np.inf, 0, -np.inf)
        for function, rows in stacked:
            if isinstance(function, Ball):
                top[rows] = function.spread(function.radius)
                bottom[rows] = -top[rows]
        single = stacked.singles.where(stacked.is_constraint[stacked.singles.rows])
        offset = stacked.offset[single.rows]
        is_rising = single.values > 0
        ends = [(end[single.rows] - offset) / single.values for end in (bottom, top)]
        np.maximum.at(lower, single.columns, np.where(is_rising, *ends))
        np.minimum.at(upper, single.columns, np.where(is_rising, *ends[::-1]))
        is_free = np.isinf(lower) & np.isinf(upper)
        if not is_free.all():
            # A row that reads a free variable limits nothing.
            is_confined = (stacked.counts > 1) & (
                stacked.by_row(is_free[stacked.entries.columns]) == 0
            )
            for sign, holds in ((1.0, most == np.inf), (-1.0, least == -np.inf)):
                self._tighten(lower, upper, sign, holds & is_confined)
        # Limits that cross within the tolerance leave the interval between them.
        return np.minimum(lower, upper), np.maximum(lower, upper)

    def _tighten(self, lower: Array, upper: Array, sign: float, chosen: Array) -> None:
        if chosen.any():
            entries = self.stacked.entries.where(chosen[self.stacked.entries.rows])
            at = entries.columns
            offset = sign * self.stacked.offset
            ends = implied_limits(entries.rows, sign * entries.values, offset, lower[at], upper[at])
            np.maximum.at(lower, at, ends[0])
            np.minimum.at(upper, at, ends[1])

    def _floor(self, ridge: Array) -> float:
        """Return a lower bound on the objective."""
        stacked = self.stacked
        single = stacked.singles
        cost = stacked.program.cost
        floor = stacked.program.constant + sum(g.floor() for g, _ in stacked if not g.is_constraint)
        if not cost.any() or floor == -np.inf:
            return floor
        # A ridge counts only where a linear cost needs it.
        weights = ridge[single.rows] * single.values * (cost != 0)[single.columns]
        curvatures = np.bincount(single.columns, weights * single.values, stacked.size)
        moments = np.bincount(single.columns, weights * stacked.offset[single.rows], stacked.size)
        centre = np.where(curvatures > 0, -moments / curvatures, 0.0)
        gains = separable_gains(cost, curvatures, self.lower - centre, self.upper - centre)
        return float(floor + (cost * centre - gains).sum())

    @cached_property
    def _growth(self) -> tuple[Array, Array]:
        """The rates at which each row's term is sure to rise from zero, upwards and downwards."""
        least, most = self.stacked.intervals
        rising, falling = most.copy(), -least
        for function, rows in self.stacked:
            if function.is_constraint:
                rising[rows] = falling[rows] = 0.0
            elif _is_norm(function):
                mean = function.values(np.ones(function.size)) / function.width
                if function.is_spectral:  # a norm of the largest singular value alone is the least
                    mean /= function.width**0.25
                rising[rows] = falling[rows] = function.spread(mean)
        return rising, falling

    def penalties(self, at: Array, signs: Array) -> tuple[Array, Array]:
        """Return the steepest penalty on each variable as it moves by its sign, and its kink."""
        stacked = self.stacked
        single = stacked.singles
        cost = stacked.program.cost[at]
        bound = np.where(signs > 0, self.lower[at], self.upper[at])
        is_costly = (signs * cost > 0) & np.isfinite(bound) & (self.convexity[at] == 0)
        slopes = np.abs(cost) * is_costly
        starts = np.where(is_costly, bound, 0.0)
        place_of = np.full(stacked.size, -1)
        place_of[at] = np.arange(len(at))
        met = np.flatnonzero(place_of[single.columns] >= 0)
        rows, values = single.rows[met], single.values[met]
        places = place_of[single.columns[met]]
        own = np.where(signs[places] * values > 0, *(rate[rows] for rate in self._growth))
        own *= np.abs(values)
        np.maximum.at(slopes, places, own)
        is_steepest = own == slopes[places]
        starts[places[is_steepest]] = stacked.kinks[met[is_steepest]]
        return slopes, starts

    @cached_property
    def difference_slopes(self) -> Array:
        """The slopes of the norms of differences x_i - x_j, summed for each variable.

        Such a penalty confines all but a common shift, however dependent the data's columns are.
        """
        stacked = self.stacked
        is_difference = (stacked.counts == 2) & (stacked.by_row(stacked.entries.values) == 0)
        return stacked.column_scales(np.minimum(*self._growth) * is_difference)


class DualBound:
    """The bound B(r) at one point. It reads only the `columns` in which r is not zero."""

    def __init__(self, implied: ImpliedBounds, point: PrimalPoint, residual: Array) -> None:
        self.implied = implied
        self.above_floor = point.above_floor
        self.columns = at = np.flatnonzero(residual)
        self.residual = residual[at]
        self.x = point.x[at]
        below = np.minimum(implied.lower[at] - self.x, 0.0)
        above = np.maximum(implied.upper[at] - self.x, 0.0)
        self._gains = separable_gains(self.residual, implied.convexity[at], below, above)

    @cached_property
    def _under_penalties(self) -> tuple[Array, Array]:
        """Each variable's gain before it meets a penalty, and its gain after, perhaps infinite."""
        residual = self.residual
        at = self.columns
        if not np.isfinite(self.above_floor) or self.implied.convexity[at].all():
            return np.zeros(len(at)), np.full(len(at), np.inf)
        slopes, starts = self.implied.penalties(at, np.where(residual < 0, 1.0, -1.0))
        after = np.where(slopes > 0, np.abs(residual) / slopes * self.above_floor, np.inf)
        return np.maximum(residual * (self.x - starts), 0.0), after

    @property
    def separately(self) -> Array:
        """The bound for each variable by itself."""
        return np.minimum(self._gains, np.add(*self._under_penalties))

    @cached_property
    def total(self) -> float:
        """The bound for all variables together."""
        return self.over(True)

    def over(self, counts: Array | bool) -> float:
        """Return the bound for some of the variables together, or infinity."""
        before, after = self._under_penalties
        gains = np.where(counts, self._gains, 0.0)
        total = float(gains.sum())
        is_penalised = np.isfinite(after) & counts
        # The penalties have one common limit, the objective's height above its floor.
        for chosen in (is_penalised, is_penalised & np.isinf(gains)):
            if chosen.any():
                penalised = before[chosen].sum() + after[chosen].max()
                total = min(total, float(gains[~chosen].sum() + penalised))
        return max(total, 0.0)


def _is_norm(function: Function) -> bool:
    """Say whether this is a symmetric norm, whose value at a vector of ones bounds its growth."""
    is_symmetric = function.is_sign_symmetric or function.is_spectral
    return is_symmetric and function.floor() == 0 and function.recession() is function
