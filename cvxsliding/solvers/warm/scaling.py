"""A diagonal scaling of the KKT system, read from the last answer (x, y).

With a typical size s_j of each variable, and the dual scale d = |cost| + |K|'|y|,

    metric_j = d_j / s_j + sum_i K_ij^2 g_i'',      steps_i = sum_j K_ij^2 / metric_j.

Nothing is rescaled. These weigh the two residuals against each other, and size the regularisation.
"""

from typing import NamedTuple

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.operators.entries import Entries

# No size counts as less than this fraction of the largest.
_LEAST_SIZE = 1e-3
# No product d_j s_j counts as less than this fraction of their mean.
_LEAST_PRODUCT = 0.1


class WarmScaling(NamedTuple):
    objective: float
    """The scale of the objective, which is the mean of d_j s_j."""
    metric: Array
    """A typical gradient over a typical size, for each variable."""
    steps: Array
    """A typical image over a typical dual, for each row: a natural step for its prox."""


def scaling_at(entries: Entries, cost: Array, hessian: Array, x: Array, y: Array) -> WarmScaling:
    """Return the scaling, where `hessian` holds the second derivative g_i'' along each row."""
    rows, columns = entries.rows, entries.columns
    height, width = entries.height, len(x)
    magnitudes = np.abs(entries.values)
    squares = entries.values**2
    squared_images = np.bincount(rows, magnitudes * np.abs(x)[columns], height) ** 2
    norms = np.sqrt(np.bincount(columns, squares, width)) + TINY
    sizes = np.sqrt(np.bincount(columns, squared_images[rows], width)) / norms
    sizes = np.maximum(np.abs(x), sizes)
    # The largest variable may be scaled differently, which the norm of its column then shows.
    largest = np.minimum(sizes.max(), (sizes * norms).max() / norms)
    sizes = np.maximum(sizes, _LEAST_SIZE * largest)
    dual_scale = np.abs(cost) + np.bincount(columns, magnitudes * np.abs(y)[rows], width)
    # If all of the dual scale or of x is zero, the scaling is NaN, and no step is taken.
    objective = dual_scale @ sizes / np.count_nonzero(dual_scale)
    metric = (dual_scale + _LEAST_PRODUCT * objective / sizes) / sizes
    metric += np.bincount(columns, squares * np.where(hessian < np.inf, hessian, 0)[rows], width)
    steps = np.bincount(rows, squares / metric[columns], height)
    return WarmScaling(objective, metric, np.where(steps == 0, 1 / objective, steps))
