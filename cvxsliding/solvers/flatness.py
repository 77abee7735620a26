"""What a direction that no step has explored could still gain.

Two nearly equal columns make a valley so flat that its slope hides below an ordinary tolerance,
and so long that the optimum lies well down it. Sliding never sees its curvature. So the residual of
a variable must all but vanish, unless something shows that it takes no part in a long valley.
"""

import numpy as np

from cvxsliding.arrays import Array, add_up, dense
from cvxsliding.model.blocks import Block
from cvxsliding.model.losses import Form
from cvxsliding.model.model import Model
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.base import FLOP_WORK, PANEL_ENTRIES
from cvxsliding.operators.definiteness import is_definite

# Curvatures in the test's metric: of columns independent to one part in 1e7, and in 1e3.
_LEAST, _AMPLE = 1e-14, 1e-6
# Longer rows are data, whose columns may cancel just as those of f do.
_MOST_ENTRIES_PER_ROW = 4
# Four more digits of the residual cost about this share of the first six.
_SHARE_FOR_MORE_DIGITS = 0.6


class Valleys:
    def __init__(self, model: Model, metric: Array, lower: Array, upper: Array) -> None:
        f = model.f
        self._curvature = np.maximum(_LEAST * metric, f.strong_convexity)
        self._widths, self._slopes = upper - lower, _penalty_slopes(model)
        is_loose = (f.strong_convexity == 0) & (self._slopes == 0) & (self._widths == np.inf)
        loose = np.flatnonzero(is_loose)
        self._one_way = np.zeros(model.size)
        if len(loose) and _are_independent(f, loose, metric[loose]):
            self._curvature[loose] = _AMPLE * metric[loose]
        elif (signs := is_loose * (1.0 * np.isfinite(lower) - np.isfinite(upper))).any():
            # Positive data cannot cancel along a direction that the signs allow.
            bend = np.maximum(signs * f.quadratic_part().hessian_product(signs), 0.0)
            self._one_way = bend**2 / (bend.sum() or 1.0)

    def gain(self, residual: Array, headroom: float) -> float:
        """From the size of the Lagrangian's gradient, and how far the objective could fall."""
        halved = residual**2 / 2
        # To outweigh a penalty's slope and yet stay above its floor, f must curve this much.
        forced = np.maximum(self._slopes**2 / (2 * headroom), self._one_way)
        # These limit the valley's l1 length, so the steepest variable alone sets their gain.
        if_short = np.fmin(halved / forced, residual * self._widths)
        if_long = halved / self._curvature
        is_short = if_short < if_long
        return float(if_long[~is_short].sum() + if_short[is_short].max(initial=0.0))


def _penalty_slopes(model: Model) -> Array:
    """About how fast the norms of entries and of their differences grow along each variable."""
    squares = np.zeros(model.size)
    for block in model.nonsmooth:
        function, ones = block.function, np.ones(len(block.offset))
        is_local = block.operator.stored <= _MOST_ENTRIES_PER_ROW * len(ones)
        if is_local and np.isfinite(function.dual_radii()).all():
            growth = np.minimum(function.values(ones), function.values(-ones)).clip(min=0.0)
            squares += block.operator.squares.adjoint(function.spread(growth / function.width) ** 2)
    return np.sqrt(squares)


def _are_independent(f: Smooth, columns: Array, metric: Array) -> bool:
    """Whether a few of the data's rows give these columns ample curvature, if cheap to see."""
    blocks = [loss.block for loss in f.losses if not isinstance(loss, Form)]
    blocks = [block for block in blocks if np.isfinite(block.operator.stored)]
    count, height = len(columns), int(1.15 * len(columns)) + 20
    work = FLOP_WORK * count**2 * (height + count) + height * len(f.cost)
    room = max(sum(block.operator.stored for block in blocks) / 2, PANEL_ENTRIES)
    is_cheap = work <= _SHARE_FOR_MORE_DIGITS * f.tally.work
    if not (blocks and is_cheap and height * len(f.cost) + count**2 <= room):
        return False
    total = add_up(_sampled_gram(block, columns, height) for block in blocks)
    return is_definite(total, 1 / np.sqrt(metric), 1.0, -_AMPLE, np.float64)


def _sampled_gram(block: Block, columns: Array, height: int) -> Array:
    picked = np.unique(np.linspace(0, len(block.offset) - 1, height).astype(np.intp))
    weights, rows = block.function.smoothness()[picked], block.operator.rows(picked)
    rows = dense(rows if len(columns) == rows.shape[1] else rows[:, columns])
    rows *= np.sqrt(np.where(np.isfinite(weights), weights, 0.0))[:, None]
    return rows.T @ rows
