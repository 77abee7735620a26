"""Natural units for the variables and the duals, read off the data.

Nothing is rescaled: the solvers use these as diagonal metrics. So no matrix is copied, zeros and
bounds stay exact, and a change of the user's units changes the metrics with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import TINY, Array, clip, fill_zeros
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.losses import Form
from cvxsliding.model.smooth import Smooth

_MOST_ROUNDS = 8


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
    forms = [loss for loss in f.losses if isinstance(loss, Form)]
    losses = [loss.block for loss in f.losses if not isinstance(loss, Form)]
    rows = Blocks([*losses, *nonsmooth], len(lower))
    squares, pattern = rows.operator.squares, rows.operator.entrywise(0)
    f.tally.gradients += bool(losses)
    counts = pattern.apply(np.ones(len(lower)))
    curvature = sum((form.diagonal() for form in forms), f.ridge)
    variances = _balanced_variances(f, rows, counts, curvature, lower, upper)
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


def _balanced_variances(
    f: Smooth, rows: Blocks, counts: Array, curvature: Array, lower: Array, upper: Array
) -> Array:
    """Squared sizes for which the summands of each row are alike, and like the row's constant.

    This is Sinkhorn's iteration on the squared entries. The linear and the quadratic part of the
    objective count as one more row each.
    """
    squares = rows.operator.squares
    objective_rows = [row for row in (f.cost**2, curvature) if np.count_nonzero(row) > 1]
    largest = fill_zeros(np.maximum(lower**2, upper**2))
    largest = np.where(lower == upper, np.inf, largest)
    smallest = clip(np.zeros(len(lower)), lower, upper) ** 2
    # Where the quadratic part alone would put each variable.
    targets = np.where(curvature > 0, f.centre - f.cost / (curvature + TINY), 0.0) ** 2
    targets = np.minimum(targets, largest)
    variances = 1 / fill_zeros(squares.adjoint(np.ones(rows.size)) + curvature)
    votes, asked = None, 1.0
    # Anchors that follow the sizes could run away with them, so only the others set the level.
    is_given = _anchors(rows, np.zeros(rows.size)) != 0
    for _ in range(_MOST_ROUNDS):
        spread = squares.apply(variances)
        anchors = _anchors(rows, np.sqrt(spread))
        is_anchored = (anchors != 0) & (spread > 0)
        ratios = np.where(is_anchored, anchors**2 / (spread + TINY), 0.0)
        wanted = _middle(
            np.concatenate([ratios[is_given], targets / variances]), largest / variances
        )
        # Bounds undo a level that they cannot follow. Repeating it would move only the others.
        is_undone = np.log(wanted) * np.log(asked) > max(0.7 * np.log(asked) ** 2, 1.0)
        level, asked = (1.0, asked) if is_undone else (wanted, wanted)
        before, variances, spread = variances, variances * level, spread * level
        totals = spread * np.where(is_anchored, clip(np.sqrt(ratios / level), 1 / 30, 30), 1.0)
        informative = ((counts > 1) | is_anchored) & (spread > 0)
        if votes is None:
            votes = rows.operator.entrywise(0).adjoint(informative * 1.0) + (targets > 0)
            votes = sum((row > 0 for row in objective_rows), votes)
        shares = variances * squares.adjoint(informative * counts / (totals + TINY))
        shares += (targets > 0) * clip(np.sqrt(variances / (targets + TINY)), 1 / 30, 30)
        for row in objective_rows:
            shares += row * variances * (np.count_nonzero(row) / (row @ variances))
        change = np.where(shares > 0, votes / (shares + TINY), 1.0)
        variances = clip(variances * change, smallest, largest)
        drift = variances / before
        if drift.max() < 4 * drift.min():
            break
    return variances


def _anchors(rows: Blocks, sizes: Array) -> Array:
    return rows.each(lambda function, at: function.anchors(sizes[at], rows.offset[at]))


def _middle(ratios: Array, fallback: Array) -> float:
    """The median of the positive ratios, or failing those, of the finite fallback."""
    for values in (ratios[ratios > 0], fallback[np.isfinite(fallback)]):
        if len(values):
            return float(np.partition(values, len(values) // 2)[len(values) // 2])
    return 1.0
