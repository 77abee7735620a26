"""The checks of a certificate of infeasibility, and of a ray."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import TINY, Array, clip, join
from cvxsliding.functions.base import Function
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.judge import feasibility
from cvxsliding.judge.layout import Layout
from cvxsliding.judge.point import Point
from cvxsliding.judge.tolerances import (
    INFINITE,
    RAY_DESCENT,
    RAY_SLACK,
    RESOLUTION,
    ROUNDING,
    SEARCH_RADIUS,
    UNFORCED_SHARE,
)

# Noise shows as a sum that keeps more than this share of its summands. Dropping it can expose
# more, once for each level of nested atoms.
_UNCANCELLED, _PRUNINGS = 1e-3, 4
# Against the root of the tilt. A cone of three entries allows an angle of up to 2.
_WIDEST_ANGLE = 4.0


@dataclass(frozen=True)
class Contradiction:
    margin: float
    """By how much the constraints conflict, over what their tolerance allows. Above 1 is proof."""
    easing: Array | None = None
    """For a narrower conflict, changes of the rows' constants that end it within the tolerance."""


def contradiction(
    point: Point, y: Array, tolerance: float, unforced_share: float, most_tilt: float
) -> Contradiction:
    """Every feasible u has <y, Ku + c> <= support(y).

    If K'y vanishes, or points at bounds, the left side cannot fall below its value at the given
    point, which sets only the tolerance.
    """
    layout, x, program = point.layout, point.x, point.layout.program
    y, support, tilt, summands = _pruned_duals(layout, y)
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
    share = clip(np.asarray(margin / gross / SEARCH_RADIUS), RESOLUTION, most_tilt)
    is_tilted = np.abs(tilt) > share * summands
    margin -= np.abs(tilt[is_tilted]) @ distances[is_tilted]
    slack = np.abs(y[pulling]) @ measures[pulling] + np.abs(tilt[is_tilted]) @ lengths[is_tilted]
    hidden = np.abs(tilt[~is_tilted]) @ np.abs(x[~is_tilted])
    relative = float(np.nan_to_num((margin - hidden) / (tolerance * slack + TINY)))
    unbalanced = np.abs(tilt) / (summands + TINY) * ~is_tilted
    if relative > 1 and margin <= _by_rotation(point, y, max(unbalanced.max(), ROUNDING)):
        return Contradiction(0.0)
    if not 0 < relative <= 1:
        return Contradiction(relative)
    return Contradiction(relative, _easing(layout, y, tolerance * measures, margin))


def _by_rotation(point: Point, y: Array, tilt: float) -> float:
    """The margin that a tilt could account for in round cones.

    Turning a dual on the cone's boundary by an angle tilts it only by the angle's square. So
    t * s >= 1 has duals that all but rule out every small s.
    """
    rounds = [(g, rows) for g, rows in point.layout if g.is_round]
    sizes = sum(g.group_norms(y[rows]) @ g.group_norms(point.z[rows]) for g, rows in rounds)
    return float(_WIDEST_ANGLE * np.sqrt(tilt) * sizes)


def _easing(layout: Layout, y: Array, room: Array, margin: float) -> Array | None:
    """Only inequalities give way. Bounds, which users expect exact, do so last."""
    least, most = layout.intervals
    is_inequality = (y != 0) & layout.is_constraint & ((least == 0) | (most == 0))
    for gives in (is_inequality & (layout.counts != 1), is_inequality):
        if (share := margin / (np.abs(y[gives]) @ room[gives] + TINY)) < 1:
            # More than the conflict itself, so that there is an interior again.
            return -np.sign(y) * np.where(gives, room, 0.0) * min(2 * share + 0.01, (1 + share) / 2)
    return None


def _pruned_duals(layout: Layout, y: Array) -> tuple[Array, float, Array, Array]:
    """The duals without their noise, their support function, K'y and the sizes of its summands.

    A column in which next to nothing cancels has only noise for summands, if the duals are a
    certificate at all. What is left without the rows that read it is checked as strictly.
    """
    for attempt in range(_PRUNINGS + 1):
        y, support = _within_domains(layout, y)
        tilt, summands = layout.adjoint(y), layout.column_sizes(y)
        is_open = np.isinf(np.where(tilt > 0, layout.program.lower, layout.program.upper))
        is_noise = is_open & (np.abs(tilt) > _UNCANCELLED * summands)
        if attempt == _PRUNINGS or not is_noise.any():
            break
        y = y * (layout.row_sizes(is_noise * 1.0) == 0)
    return y, support, tilt, summands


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


def pruned_ray(layout: Layout, direction: Array) -> Array:
    """Without the entries that a bound stops, or that break a row in which little else moves."""
    program = layout.program
    direction = direction * np.isinf(np.where(direction > 0, program.upper, program.lower))
    for _ in range(_PRUNINGS):
        misses = [far.spread(far.violation(*rows)) for far, *rows in _far_terms(layout, direction)]
        is_broken = join(misses) > _UNCANCELLED
        if not is_broken.any():
            break
        direction = direction * (layout.column_sizes(is_broken * 1.0) == 0)
    return direction


def _far_terms(layout: Layout, direction: Array) -> Iterator[tuple[Function, Array, Array]]:
    """Each term's recession function, its argument and the sizes of that argument's summands."""
    image, sizes = layout.apply(direction), layout.row_sizes(direction)
    for function, rows in layout:
        z, size = image[rows], sizes[rows]
        if isinstance(function, QuadraticForm):
            z, size = function.matrix @ z, abs(function.matrix) @ size
        yield function.recession(), z, size


def is_descending_ray(layout: Layout, direction: Array) -> bool:
    """Whether the constraints allow the direction for ever, and the objective falls along it."""
    program = layout.program
    is_stopped = np.where(direction > 0, program.upper, -program.lower) < np.inf
    if (is_stopped & (direction != 0)).any() or not np.abs(direction).max() < INFINITE:
        return False
    slope, gross = program.cost @ direction, np.abs(program.cost) @ np.abs(direction)
    for far, z, size in _far_terms(layout, direction):
        if not (far.violation(z, size) <= RAY_SLACK).all():
            return False
        if not far.is_constraint:
            slope += far.values(z).sum()
            gross += np.abs(far.subgradient(z)) @ size
    return bool(slope < -RAY_DESCENT * gross)
