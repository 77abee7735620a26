"""Natural units for the variables and the duals, read off the data.

Nothing is rescaled: the solvers use these as diagonal metrics. So no matrix is copied, zeros and
bounds stay exact, and a change of the user's units changes the metrics with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import TINY, Array, fill_zeros
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.equilibration import typical_variances
from cvxsliding.model.losses import QuadraticFormLoss
from cvxsliding.model.smooth import Smooth


@dataclass
class Scales:
    sizes: Array
    """A typical magnitude of each variable."""
    metric: Array
    """A typical curvature of the whole problem along each variable."""
    image_sizes: dict[Block, Array]
    rates: dict[Block, Array]
    """For each row, a typical dual over a typical image."""


def estimate_scales(f: Smooth, nonsmooth: Sequence[Block], lower: Array, upper: Array) -> Scales:
    forms = [loss for loss in f.losses if isinstance(loss, QuadraticFormLoss)]
    losses = [loss.block for loss in f.losses if not isinstance(loss, QuadraticFormLoss)]
    rows = Blocks([*losses, *nonsmooth], len(lower))
    squares, pattern = rows.operator.squares, rows.operator.entrywise(0)
    f.tally.add(1 if losses else 0)
    counts = pattern.apply(np.ones(len(lower)))
    curvature = sum((form.diagonal() for form in forms), f.ridge)
    variances = typical_variances(f, rows, counts, curvature, lower, upper)
    sizes = np.sqrt(variances)

    spread = squares.apply(variances)
    image_sizes = fill_zeros(rows.pooled(np.sqrt(spread + rows.offset**2)))
    slopes = rows.each(lambda function, at: function.typical_slopes(image_sizes[at]))
    forces = squares.adjoint(slopes**2) + f.cost**2 + curvature**2 * (variances + f.centre**2)
    # What each variable can change of the objective, which the constraints must hold back.
    energies = fill_zeros(np.sqrt(forces) * sizes)
    holding = np.sqrt(pattern.apply(energies**2) / (spread + TINY))
    is_constraint = rows.each(lambda function, _: np.full(function.size, function.is_constraint))
    duals = np.where(is_constraint, holding, slopes)
    rates = fill_zeros(rows.pooled(duals / image_sizes))
    metric = curvature + squares.adjoint(rates) + energies / variances
    return Scales(
        sizes,
        metric,
        {block: image_sizes[at] for block, at in rows.rows.items()},
        {block: rates[at] for block, at in rows.rows.items()},
    )
