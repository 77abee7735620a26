"""The tests of a Farkas certificate of infeasibility, and of a ray.

Farkas: duals y of the constraints give every feasible u

    y'(Kx + b) - support(y) + v'(u - x) <= 0,   where v = K'y is the Farkas residual.

So there is no such u if v vanishes or points at bounds, and the rest is positive at any x.

Ray: from a feasible point, a direction d that every constraint allows for ever, and along which
the recession function of the objective is negative.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.functions.base import Function
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.judge import kkt
from cvxsliding.judge.primal import PrimalPoint
from cvxsliding.judge.stacked import NO_LIMIT, StackedProgram
from cvxsliding.judge.tolerances import (
    ABSOLUTE,
    BACKWARD_ERROR,
    FINEST,
    LEAST_WEIGHT,
    RAY_DESCENT,
    RAY_RESIDUAL,
    ROUNDING,
    SEARCH_RADIUS,
    Tolerances,
)


@dataclass(frozen=True)
class Standard:
    """How strictly a Farkas certificate is tested, and what it then shows."""

    status: str
    ignored_weight: float
    """The weight in `kkt.primal_weights` of a variable that the objective ignores."""
    most_residual: float


# A wide conflict exceeds the allowances that the duals of any solution could give the rows.
WIDE = Standard("infeasible", 1.0, BACKWARD_ERROR)
# A narrow one counts only once the methods have found no solution within those allowances.
NARROW = Standard("infeasible", 2 * LEAST_WEIGHT, BACKWARD_ERROR)
# A rough certificate is all there is where duals must be singular, as in matrix inequalities.
ROUGH = Standard("infeasible_inaccurate", 1.0, 1 / SEARCH_RADIUS)


@dataclass(frozen=True)
class FarkasTest:
    status: str | None
    ratio: float
    """By how much the constraints conflict, over what their allowances absorb. Above 1 passes."""
    margin: float
    """By how much they conflict, in the units of y'z."""
    y: Array
    allowances: Array
    """The violation that is allowed in each row."""


def farkas_test(
    point: PrimalPoint, y: Array, tolerances: Tolerances, standard: Standard
) -> FarkasTest:
    """Test the duals y. The point sets only the allowances."""
    stacked, program, x = point.stacked, point.stacked.program, point.x
    y, support = within_polar_cones(stacked, y)
    of_bounds, of_rows = _allowances(point, tolerances, standard.ignored_weight)
    if (program.lower - program.upper > of_bounds).any():
        return FarkasTest(standard.status, np.inf, np.inf, y, of_rows)
    residual = stacked.adjoint(y)
    used = np.flatnonzero(y)
    errors = np.abs(residual) / (stacked.column_scales(y) + TINY)
    margin = y[used] @ point.z[used] - support
    # The narrower the conflict, the nearer a solution could hide behind the residual.
    summands = np.abs(y[used]) @ stacked.row_scales(x)[used] + abs(margin) + TINY
    vanishes = errors <= np.clip(margin / summands / SEARCH_RADIUS, FINEST, standard.most_residual)
    distances = np.abs(x - np.where(residual > 0, program.lower, program.upper))
    margin -= np.abs(residual[~vanishes]) @ distances[~vanishes]
    from_residual = np.abs(residual[vanishes]) @ np.abs(x[vanishes])
    absorbed = np.abs(y[used]) @ of_rows[used] + np.abs(residual[~vanishes]) @ of_bounds[~vanishes]
    ratio = (margin - from_residual) / (absorbed + TINY)
    by_rotation = _margin_by_rotation(point, y, errors.max(initial=ROUNDING, where=vanishes))
    if np.isnan(ratio) or (ratio > 1 and not margin > by_rotation):
        ratio = 0.0
    status = standard.status if ratio > 1 else None
    return FarkasTest(status, float(ratio), float(margin), y, of_rows)


def _allowances(
    point: PrimalPoint, tolerances: Tolerances, ignored_weight: float
) -> tuple[Array, Array]:
    """Return those of the stopping test, and more. Here the wider one is the safer one."""
    stacked = point.stacked
    weights = np.full(stacked.size, ignored_weight)
    if point.is_finite:
        slopes = np.abs(stacked.program.cost) + stacked.column_scales(point.slopes)
        weights = kkt.primal_weights(point, slopes, ignored_weight)
    of_bounds, of_rows = kkt.primal_scales(point, weights, tolerances)
    floors = ABSOLUTE * np.minimum(stacked.constraint_norms, 1.0)
    return tolerances.primal * of_bounds + ABSOLUTE, tolerances.primal * of_rows + floors


def _margin_by_rotation(point: PrimalPoint, y: Array, residual: float) -> float:
    """Return the margin that a Farkas residual could account for in second-order and PSD cones.

    Turning a dual along the cone's boundary leaves a residual of only the angle's square over 4.
    So t * s >= 1 has duals that all but rule out every small s. Twice that angle is allowed for.
    """
    cones = [(g, rows) for g, rows in point.stacked if g.is_rotation_invariant]
    products = sum(g.group_norms(y[rows]) @ g.group_norms(point.z[rows]) for g, rows in cones)
    return float(4 * np.sqrt(residual) * products)


def within_polar_cones(stacked: StackedProgram, y: Array) -> tuple[Array, float]:
    """Return the duals that the constraints and the terms' domains can hold, and their support."""
    y = np.where(np.isfinite(y), y, 0.0)
    support = 0.0
    for function, rows in stacked:
        domain = function if function.is_constraint else function.domain()
        if domain is None:
            y[rows] = 0.0
        else:
            y[rows], values = domain.conjugate(y[rows])
            support += values.sum()
    return y, support


def is_descending_ray(stacked: StackedProgram, direction: Array) -> bool:
    """Whether the constraints allow the direction for ever, and the objective falls along it."""
    program = stacked.program
    is_stopped = np.where(direction > 0, program.upper, -program.lower) < np.inf
    if (is_stopped & (direction != 0)).any() or not np.isfinite(direction @ direction):
        return False
    image = stacked.apply(direction)
    for form, rows in stacked.forms:
        # The curvature goes with the square of d's error, so it must vanish to rounding.
        summands = form.hessian_diagonal() @ image[rows] ** 2
        if not 2 * form.values(image[rows])[0] <= ROUNDING * summands:
            return False
    slope = program.cost @ direction
    summands = np.abs(program.cost) @ np.abs(direction)
    for recession, z, scales in recession_terms(stacked, direction):
        if not (recession.violation(z, scales) <= RAY_RESIDUAL).all():
            return False
        if not recession.is_constraint:
            slope += recession.values(z).sum()
            summands += np.abs(recession.subgradient(z)) @ scales
    return bool(slope < -RAY_DESCENT * summands)


def recession_terms(
    stacked: StackedProgram, direction: Array
) -> Iterator[tuple[Function, Array, Array]]:
    """Yield each term's recession function, its argument and the summands of that argument."""
    image = stacked.apply(direction) * (np.abs(stacked.offset) < NO_LIMIT)
    scales = stacked.row_scales(direction)
    for function, rows in stacked:
        if isinstance(function, QuadraticForm):
            matrix = function.matrix
            yield function.recession(), matrix @ image[rows], abs(matrix) @ scales[rows]
        else:
            yield function.recession(), image[rows], scales[rows]
