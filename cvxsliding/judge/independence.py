"""Whether the data shows that some variables take no part in a long, flat valley."""

import numpy as np

from cvxsliding.arrays import Array, dense
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.judge.point import Point
from cvxsliding.judge.tolerances import INDEPENDENCE
from cvxsliding.operators.base import DENSE_ENTRY_WORK, FLOP_WORK, PANEL_ENTRIES
from cvxsliding.operators.definiteness import is_definite

# So few columns, as the corner that an image's total variation leaves out, cost a product each.
_MOST_PROBED = 4


def are_independent(point: Point, columns: Array, most_work: float) -> bool | None:
    """From the curvature of a few rows of the smooth terms. None if that would cost too much."""
    layout, count = point.layout, len(columns)
    if count <= _MOST_PROBED < layout.size:
        return _is_definite(point, columns, _probed_hessian(point, columns))
    height = int(1.15 * count) + 20
    losses = [
        (term.argument.operator(layout.size), rows)
        for term, rows in layout.rows.items()
        if term.argument.chains and term.function.is_smooth and term.function.width == 1
        if not isinstance(term.function, QuadraticForm)
    ]
    losses = [(operator, rows) for operator, rows in losses if np.isfinite(operator.stored)]
    data = sum(min(operator.stored, operator.work / DENSE_ENTRY_WORK) for operator, _ in losses)
    room = max(data / 2, PANEL_ENTRIES)
    if not losses or height * layout.size + count**2 > room:
        return False
    if FLOP_WORK * count**2 * (height + count) + height * layout.size > most_work:
        return None
    total = np.zeros((count, count))
    for operator, rows in losses:
        picked = np.unique(np.linspace(0, operator.shape[0] - 1, height).astype(np.intp))
        sample = operator.rows(picked)
        sample = dense(sample if count == layout.size else sample[:, columns])
        sample *= np.sqrt(point.bends[rows][picked])[:, None]
        total += sample.T @ sample
    return _is_definite(point, columns, total)


def _probed_hessian(point: Point, columns: Array) -> Array:
    """Of the entrywise losses, in these columns."""
    layout, bends = point.layout, np.zeros(point.layout.height)
    for function, rows in layout:
        if function.is_smooth and function.width == 1 and not isinstance(function, QuadraticForm):
            bends[rows] = point.bends[rows]
    images = np.array([layout.apply(1.0 * (np.arange(layout.size) == j)) for j in columns])
    return images * bends @ images.T


def _is_definite(point: Point, columns: Array, total: Array) -> bool:
    return is_definite(total, point.curvature[columns] ** -0.5, 1.0, -INDEPENDENCE, np.float64)
