"""A start at which every loss is finite."""

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.model import Model

# The shares of their usual sizes that the entries are pushed to, each for so many steps.
_MARGINS = (1.0, 0.1, 1e-2, 1e-4)
_STEPS = 15


def start_inside(model: Model, x: Array, metric: Array) -> Array | None:
    """A point of chi's domain near x, at which the arguments of the losses with a domain are > 0.

    None if a few projections find none: the finish needs no such start.
    """
    chi = model.chi
    limited = [loss.block for loss in model.f.losses if loss.block.function.domain() is not None]
    given, x = x, chi.feasible(x, metric)
    if not limited:
        return x
    rows = Blocks(limited, model.size)
    if (rows.image(given) > 0).all() and (rows.image(x) > 0).all():
        return x
    sizes = np.sqrt(rows.operator.squares.apply(model.scales.sizes**2) + rows.offset**2) + TINY
    for margin in _MARGINS:
        for _ in range(_STEPS):
            reached = rows.image(x) / sizes
            if reached.min() > margin / 10:
                return x
            # The projection on one half-space that holds all the points with this margin.
            lack = np.maximum(margin - reached, 0.0)
            normal = rows.operator.adjoint(lack / sizes)
            length = lack @ lack / (normal @ (normal / metric) + TINY)
            x = chi.feasible(clip(x + length * normal / metric, chi.lower, chi.upper), metric)
    return x if (rows.image(x) > 0).all() else None
