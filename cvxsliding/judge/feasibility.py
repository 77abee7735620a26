"""How far a point may miss each constraint: the one feasibility tolerance.

Adding a constant to a variable changes its size but not what a violation does. So a row is
measured by how far its variables can move before the objective notices, their reach, and by their
size only where that is less.
"""

import numpy as np

from cvxsliding.arrays import EPSILON, TINY, Array, clip
from cvxsliding.judge.point import Point
from cvxsliding.judge.tolerances import (
    CANCELLATION,
    DRIFT,
    DUST,
    LEAST_EXTENT,
    RESOLUTION,
    ROUNDING,
    UNFORCED_SHARE,
)

# How far beyond what its constants account for a row is when the point has clearly drifted.
_FAR_BEYOND = 100.0
# A force is faint if it does less than this share of a variable's mean work.
_FAINT = 1e-2
# What dust can become in a row that is written in large units.
_SCALED_DUST = 1e6 * DUST


def reaches(point: Point, forces: Array) -> Array:
    """The move of each variable that would change the objective by its own value, or infinity."""
    if point.zero_level() or not point.scale:
        return np.full(len(point.x), np.inf)
    return np.minimum(point.scale / forces, np.sqrt(point.scale / point.curvature))


def lengths(point: Point, reach: Array, unforced_share: float, tolerance: float) -> Array:
    """What the violation of each variable's bounds is measured against."""
    layout, x = point.layout, point.x
    # A variable at zero takes its size from its neighbours and from the objective's data.
    sizes = point.sizes + np.abs(layout.offset) * ~layout.is_constraint
    extents = layout.extents(x, sizes * ((layout.counts != 1) | ~layout.is_constraint))
    is_unforced = np.isinf(reach)
    # A force that is only noise counts as none, so the share fades with the work that it does.
    shares = clip(len(x) * extents / reach / _FAINT, unforced_share, 1.0)
    extents = np.where(is_unforced, unforced_share * _undrifted(point, extents), shares * extents)
    extents = np.maximum(extents, _least_extents(point, extents))
    extents[np.abs(x) <= DUST] += DUST / tolerance
    finest = _finest(tolerance) * np.abs(x)
    # Without the objective to notice, rounding at a point that has drifted could hide a conflict.
    coarsest = np.where(is_unforced, point.largest_constant / DRIFT / tolerance, np.inf)
    return np.maximum(np.minimum(extents, reach), np.minimum(finest, coarsest))


def _least_extents(point: Point, extents: Array) -> Array | float:
    """A small variable picks up the rounding of the largest, unless a constant shows its unit."""
    layout, least = point.layout, LEAST_EXTENT * float(point.magnitudes.max())
    if (extents >= least).all():
        return least
    entries = layout.entries.where((np.abs(layout.offset) > _SCALED_DUST)[layout.entries.rows])
    sizes = (np.abs(layout.offset) + point.size_bounds)[entries.rows]
    leasts = np.full(len(extents), least)
    np.minimum.at(leasts, entries.columns, UNFORCED_SHARE * sizes / np.abs(entries.values))
    return leasts


def _undrifted(point: Point, lengths: Array) -> Array:
    return np.minimum(lengths, DRIFT * point.largest_constant)


def measures(point: Point, lengths: Array, tolerance: float) -> Array:
    """What the violation of each row is measured against."""
    layout = point.layout
    sizes = layout.row_sizes(lengths, layout.is_constraint)
    # Times in the billions that must lie 60 apart: the constant shows how finely the row matters.
    constants = np.where(np.abs(layout.offset) > DUST, DRIFT * np.abs(layout.offset), np.inf)
    is_sum = (layout.counts != 1) & ~layout.is_curved & (point.sizes > constants)
    sizes[is_sum] = np.minimum(sizes, np.maximum(constants, UNFORCED_SHARE * point.sizes))[is_sum]
    # Beside a real constant, tiny variables are no dust: they are in tiny units.
    real = np.abs(layout.offset) + point.sizes
    is_real = (np.abs(layout.offset) > _SCALED_DUST) & (sizes > real) & layout.is_constraint
    if is_real.any():
        dust = layout.row_sizes((np.abs(point.x) <= DUST) * (DUST / tolerance), is_real)
        sizes = np.where(is_real & (dust > sizes / 2), real, sizes)
    if (layout.precision > EPSILON).any():
        sizes = np.maximum(sizes, point.sizes * layout.precision * (ROUNDING / EPSILON / tolerance))
    if layout.is_curved.any():  # the entries of a cone are lengths that no shift of x changes
        own = np.minimum(np.abs(point.z), layout.row_sizes(point.magnitudes, layout.is_curved))
        sizes = np.maximum(sizes, own * layout.is_curved)
    return np.where(layout.counts == 0, np.abs(layout.offset) + DUST / tolerance, sizes)


def slight_violation(point: Point, tolerance: float) -> float | None:
    """Against the rows' sizes, if so small that no reach could make it count."""
    layout, finest = point.layout, _finest(tolerance)
    if not layout.has_limits or _meets_linear_limits(point):
        return 0.0
    sizes = layout.row_sizes(point.magnitudes, layout.is_constraint)
    sizes = np.where(layout.counts == 0, np.abs(layout.offset), finest * sizes)
    violation = worst_violation(point, finest * point.magnitudes, sizes)
    return violation * min(finest, 1.0) if violation <= tolerance else None


def _meets_linear_limits(point: Point) -> bool:
    """Whether there are only such limits, and the point meets them exactly."""
    layout, program = point.layout, point.layout.program
    least, most = layout.intervals
    is_broken = ((point.z > 0) & (most == np.inf)) | ((point.z < 0) & (least == -np.inf))
    is_within = not layout.has_bounds or ((point.x >= program.lower) & (point.x <= program.upper))
    return not (layout.is_curved.any() or is_broken.any()) and bool(np.all(is_within))


def is_blurred(point: Point) -> bool:
    """Whether the point has drifted so far that rounding decides if it meets a limit."""
    layout = point.layout
    has_constant = layout.is_constraint & (np.abs(layout.offset) > DUST)
    if not has_constant.any() or (np.abs(point.x) == point.magnitudes).all():
        return False
    rounding = EPSILON * point.sizes
    is_hidden = rounding > np.maximum(np.abs(point.z), CANCELLATION * np.abs(layout.offset))
    has_drifted = point.sizes > _FAR_BEYOND * layout.row_sizes(point.magnitudes)
    return bool((has_constant & has_drifted & is_hidden).any())


def worst_violation(point: Point, lengths: Array, measures: Array) -> float:
    program, x = point.layout.program, point.x
    worst = [(np.maximum(program.lower - x, x - program.upper) / (lengths + TINY)).max(initial=0.0)]
    for function, rows in point.layout:
        if function.is_constraint:
            worst.append(function.violation(point.z[rows], measures[rows]).max())
    return np.inf if np.isnan(sum(worst)) else float(max(worst))


def _finest(tolerance: float) -> float:
    """The share of x whose product with the tolerance a solve can still resolve."""
    return RESOLUTION / 10 / tolerance
