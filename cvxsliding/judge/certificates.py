"""The checks of a certificate of infeasibility, and of a ray."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.judge import feasibility
from cvxsliding.judge.layout import Layout
from cvxsliding.judge.point import Point
from cvxsliding.judge.tolerances import (
    CANCELLATION,
    INFINITE,
    RAY_DESCENT,
    RAY_SLACK,
    RESOLUTION,
    SEARCH_RADIUS,
    UNFORCED_SHARE,
)


@dataclass(frozen=True)
class Contradiction:
    margin: float
    """By how much the constraints conflict, over what their tolerance allows. Above 1 is proof."""
    easing: Array | None = None
    """For a narrower conflict, changes of the rows' constants that end it within the tolerance."""


def contradiction(point: Point, y: Array, tolerance: float, unforced_share: float) -> Contradiction:
    """Every feasible u has <y, Ku + c> <= support(y).

    If K'y vanishes, or points at bounds, the left side cannot fall below its value at the given
    point, which sets only the tolerance.
    """
    layout, x, program = point.layout, point.x, point.layout.program
    y, support = _within_domains(layout, y)
    tilt, summands = layout.adjoint(y), layout.column_sizes(y)
    reach = np.full(len(x), np.inf)
    if point.is_finite:
        reach = feasibility.reaches(point, np.abs(program.cost) + layout.column_sizes(point.slopes))
    lengths = feasibility.lengths(point, reach, unforced_share, tolerance)
    measures = feasibility.measures(point, lengths, tolerance)
    if not np.isfinite(measures).all():
        return Contradiction(0.0)
    if not (program.lower - program.upper <= tolerance * lengths).all():
        return Contradiction(np.inf)
    pulling = np.flatnonzero(y)
    margin = y[pulling] @ point.z[pulling] - support
    distances = np.abs(x - np.where(tilt > 0, program.lower, program.upper))
    # The nearer the conflict is to none, the farther off a solution could hide behind a tilt.
    gross = np.abs(y[pulling]) @ point.sizes[pulling] + abs(margin) + TINY
    share = clip(np.asarray(margin / gross / SEARCH_RADIUS), RESOLUTION, CANCELLATION)
    is_tilted = np.abs(tilt) > share * summands
    margin -= np.abs(tilt[is_tilted]) @ distances[is_tilted]
    slack = np.abs(y[pulling]) @ measures[pulling] + np.abs(tilt[is_tilted]) @ lengths[is_tilted]
    hidden = np.abs(tilt[~is_tilted]) @ np.abs(x[~is_tilted])
    relative = float(np.nan_to_num((margin - hidden) / (tolerance * slack + TINY)))
    if not 0 < relative <= 1:
        return Contradiction(relative)
    return Contradiction(relative, _easing(layout, y, tolerance * measures, margin))


def _easing(layout: Layout, y: Array, room: Array, margin: float) -> Array | None:
    """Only inequalities give way. Bounds, which users expect exact, do so last."""
    least, most = layout.intervals
    is_inequality = (y != 0) & layout.is_constraint & ((least == 0) | (most == 0))
    for gives in (is_inequality & (layout.counts != 1), is_inequality):
        if (share := margin / (np.abs(y[gives]) @ room[gives] + TINY)) < 1:
            # More than the conflict itself, so that there is an interior again.
            return -np.sign(y) * np.where(gives, room, 0.0) * min(2 * share + 0.01, (1 + share) / 2)
    return None


def _within_domains(layout: Layout, y: Array) -> tuple[Array, float]:
    """The duals that only the terms' domains can hold, and the support function of those."""
    y, support = np.where(np.isfinite(y), y, 0.0), 0.0
    for function, rows in layout:
        domain = function if function.is_constraint else function.domain()
        if domain is None:
            y[rows] = 0.0
        else:
            y[rows], values = domain.conjugate(y[rows])
            support += values.sum()
    return y, support


def is_feasible(point: Point, tolerance: float) -> bool:
    """By the constraints alone, and no more leniently for a point far out along a ray."""
    lengths = feasibility.lengths(point, np.full(len(point.x), np.inf), UNFORCED_SHARE, tolerance)
    measures = feasibility.measures(point, lengths, tolerance)
    violation = feasibility.worst_violation(point, lengths, point.undrifted(measures))
    return point.is_finite and violation <= tolerance


def is_descending_ray(layout: Layout, direction: Array) -> bool:
    """Whether the constraints allow the direction for ever, and the objective falls along it."""
    program = layout.program
    is_stopped = np.where(direction > 0, program.upper, -program.lower) < np.inf
    if (is_stopped & (direction != 0)).any() or not np.abs(direction).max() < INFINITE:
        return False
    image, sizes = layout.apply(direction), layout.row_sizes(direction)
    slope, gross = program.cost @ direction, np.abs(program.cost) @ np.abs(direction)
    for function, rows in layout:
        z, size, far = image[rows], sizes[rows], function.recession()
        if isinstance(function, QuadraticForm):
            z, size = function.matrix @ z, abs(function.matrix) @ size
        if not (far.violation(z, size) <= RAY_SLACK).all():
            return False
        if not far.is_constraint:
            slope += far.values(z).sum()
            gross += np.abs(far.subgradient(z)) @ size
    return bool(slope < -RAY_DESCENT * gross)
