"""Losses with a domain, such as -log(Ax): a strictly feasible start, and their local curvature.

Their gradients have no global Lipschitz constant, so the metric is estimated at a point.
"""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.model import Model

# The arguments are pushed to each of these fractions of their typical sizes in turn.
_MARGINS = (1.0, 0.1, 1e-2, 1e-4)
_STEPS_PER_MARGIN = 15
# No curvature counts as less than this fraction of the median, since it can return at once.
_LEAST_CURVATURE = 0.1


def losses_with_domain(model: Model) -> list[Block]:
    """Return the blocks of f that are infinite somewhere."""
    return [loss.block for loss in model.f.losses if loss.block.function.domain() is not None]


def with_local_curvature(model: Model, x: Array) -> Model:
    """Return the model with the curvature at x in place of the bound that such losses violation."""
    diagonal = model.f.diagonal
    ((_, gradient),) = model.f.evaluate(x)
    for block in losses_with_domain(model):
        z = block.image(x)
        squares = block.operator.squares
        counts = np.maximum(block.operator.entrywise(0).adjoint(np.ones(len(z))), 1.0)
        # Far from the boundary there is little curvature, but a step must still stop short of it.
        inverse_distance = np.sqrt(squares.adjoint(z**-2.0) / counts)
        hessian_diagonal = squares.adjoint(block.function.hessian(z).diagonal)
        diagonal = diagonal + np.maximum(hessian_diagonal, np.abs(gradient) * inverse_distance)
    model.f.tally.add(1)
    is_curved = diagonal > 0
    if not (np.isfinite(diagonal).all() and is_curved.any()):
        return model
    diagonal = is_curved * np.maximum(diagonal, _LEAST_CURVATURE * np.median(diagonal[is_curved]))
    scales = replace(model.scales, metric=np.where(is_curved, diagonal, model.scales.metric))
    return replace(model, f=model.f.with_diagonal(diagonal)).with_scales(scales)


def interior_start(model: Model, given: Array, metric: Array) -> Array | None:
    """Return a point of chi's domain near `given`, where the losses' arguments are positive.

    Return None if a few projections find none. The second-order methods need no such start.
    """
    chi = model.chi
    x = chi.feasible(given, metric)
    if not (blocks := losses_with_domain(model)):
        return x
    rows = Blocks(blocks, model.size)
    if (rows.image(given) > 0).all() and (rows.image(x) > 0).all():
        return x
    sizes = np.sqrt(rows.operator.squares.apply(model.scales.sizes**2) + rows.offset**2) + TINY
    for margin in _MARGINS:
        for _ in range(_STEPS_PER_MARGIN):
            relative = rows.image(x) / sizes
            if relative.min() > margin / 10:
                return x
            # Project on one half-space that holds all points with this margin (Polyak's step).
            violation = np.maximum(margin - relative, 0.0)
            normal = rows.operator.adjoint(violation / sizes)
            length = violation @ violation / (normal @ (normal / metric) + TINY)
            x = chi.feasible(clip(x + length * normal / metric, chi.lower, chi.upper), metric)
    return x if (rows.image(x) > 0).all() else None
