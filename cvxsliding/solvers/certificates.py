"""Checks that a dual vector proves infeasibility, or a direction unboundedness."""

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.solvers.finish import Finish

# Infeasible means: no feasible point within this many times the size of x or of the data.
_SEARCH_RADIUS = 1e7
# Unbounded means: a ray descends after a change of the data by at most this relative amount.
_RAY_ROUNDING = 1e-10


def proves_infeasible(finish: Finish, x: Array, z: Array, y: Array) -> bool:
    """With y normal to the constraint sets at z, a feasible u has <y, Ku + c - z> <= 0."""
    blocks, metric = finish.blocks, finish.metric
    if not blocks.has_constraints:
        return False
    y = blocks.each(lambda function, rows: y[rows] * function.is_constraint)
    margin = y @ (blocks.image(x) - z)
    sizes = np.sqrt(blocks.operator.squares.apply(x * x)) + np.abs(blocks.offset) + np.abs(z)
    tilt = blocks.operator.adjoint(y)
    radius = _SEARCH_RADIUS * np.sqrt(metric @ (x * x + finish.model.scales.sizes**2) / len(x))
    return bool(margin > max(radius * np.sqrt(tilt @ (tilt / metric)), 1e-9 * (np.abs(y) @ sizes)))


def is_descending_ray(finish: Finish, direction: Array) -> bool:
    """Whether the objective falls for ever along it, from any feasible point."""
    model = finish.model
    if not direction @ model.f.cost < 0 and all(g.floor() == 0 for g, _ in finish.blocks):
        return False
    lengths = np.abs(direction) * np.sqrt(finish.metric)
    direction = np.where((lengths > 1e-9 * lengths.max()) & (model.f.ridge == 0), direction, 0.0)
    least = np.where(model.chi.lower > -np.inf, 0.0, -np.inf)
    direction = clip(direction, least, np.where(model.chi.upper < np.inf, 0.0, np.inf))
    slope, summands = model.f.cost @ direction, np.abs(model.f.cost) @ np.abs(direction)
    for block in model.nonsmooth + [loss.block for loss in model.f.losses]:
        function = block.function
        slopes, escape = function.recession(block.operator.apply(direction))
        if escape.any():
            sizes = function.pooled(np.sqrt(block.operator.squares.apply(direction**2)))
            if not (escape <= _RAY_ROUNDING * sizes).all():
                return False
        slope, summands = slope + slopes.sum(), summands + np.abs(slopes).sum()
    return bool(slope < -1e-7 * summands)
