"""Losses with a domain: a start at which they are finite, and their curvature at a point."""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.model import Model

# The shares of their usual sizes that the entries are pushed to, each for so many steps.
_MARGINS = (1.0, 0.1, 1e-2, 1e-4)
_STEPS = 15
# No variable counts as flatter than this share of the median, since curvature can return at once.
_FLATTEST = 0.1


def losses_with_domain(model: Model) -> list[Block]:
    return [loss.block for loss in model.f.losses if loss.block.function.domain() is not None]


def with_local_curvature(model: Model, x: Array) -> Model:
    """The same model, with the curvature at x in place of the bound that such losses lack."""
    diagonal, slopes = model.f.diagonal, np.abs(model.f.evaluate(x)[0][1])
    for block in losses_with_domain(model):
        z, squares = block.image(x), block.operator.squares
        counts = np.maximum(block.operator.entrywise(0).adjoint(np.ones(len(z))), 1.0)
        # Far from the edge there is little curvature, but a step must still stop short of it.
        nearness = np.sqrt(squares.adjoint(z**-2.0) / counts)
        bends = squares.adjoint(block.function.hessian(z).diagonal)
        diagonal = diagonal + np.maximum(bends, slopes * nearness)
    model.f.tally.add(1)
    if not (np.isfinite(diagonal).all() and (is_bent := diagonal > 0).any()):
        return model
    diagonal = is_bent * np.maximum(diagonal, _FLATTEST * np.median(diagonal[is_bent]))
    scales = replace(model.scales, metric=np.where(is_bent, diagonal, model.scales.metric))
    return replace(model, f=model.f.with_diagonal(diagonal)).with_scales(scales)


def interior_start(model: Model, x: Array, metric: Array) -> Array | None:
    """A point of chi's domain near x, at which the arguments of the losses with a domain are > 0.

    None if a few projections find none: the finish needs no such start.
    """
    chi, limited = model.chi, losses_with_domain(model)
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
