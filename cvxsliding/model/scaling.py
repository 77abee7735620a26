"""The equilibration of a model: typical sizes of the variables and the duals, read off the data.

Nothing is rescaled: the methods use these as diagonal metrics. So no matrix is copied, zeros and
bounds stay exact, and if the user rescales a variable, the metrics change with it.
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
    """The diagonal scalings of a model. They steer the methods, and the judge never reads them."""

    sizes: Array
    """A typical magnitude of each variable."""
    metric: Array
    """A typical curvature of the whole problem along each variable."""
    image_sizes: dict[Block, Array]
    """A typical magnitude of each row of Kx + c."""
    rates: dict[Block, Array]
    """A typical dual over a typical image, for each row: a natural penalty parameter rho."""


def estimate_scales(f: Smooth, nonsmooth: Sequence[Block], lower: Array, upper: Array) -> Scales:
    forms = [loss for loss in f.losses if isinstance(loss, QuadraticFormLoss)]
    losses = [loss.block for loss in f.losses if not isinstance(loss, QuadraticFormLoss)]
    rows = Blocks([*losses, *nonsmooth], len(lower))
    squares = rows.operator.squares
    pattern = rows.operator.entrywise(0)
    f.tally.add(1 if losses else 0)
    counts = pattern.apply(np.ones(len(lower)))
    curvature = sum((form.diagonal() for form in forms), f.ridge)
    variances = typical_variances(f, rows, counts, curvature, lower, upper)
    sizes = np.sqrt(variances)

    row_variances = squares.apply(variances)
    image_sizes = fill_zeros(rows.pooled(np.sqrt(row_variances + rows.offset**2)))
    slopes = rows.each(lambda function, at: function.typical_slopes(image_sizes[at]))
    gradient_squares = squares.adjoint(slopes**2) + f.cost**2
    gradient_squares += curvature**2 * (variances + f.centre**2)
    # A constraint's multiplier must offset what its variables can change of the objective.
    objective_changes = fill_zeros(np.sqrt(gradient_squares) * sizes)
    multipliers = np.sqrt(pattern.apply(objective_changes**2) / (row_variances + TINY))
    is_constraint = rows.each(lambda function, _: np.full(function.size, function.is_constraint))
    duals = np.where(is_constraint, multipliers, slopes)
    rates = fill_zeros(rows.pooled(duals / image_sizes))
    metric = curvature + squares.adjoint(rates) + objective_changes / variances
    return Scales(sizes, metric, rows.by_block(image_sizes), rows.by_block(rates))
