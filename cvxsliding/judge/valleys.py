"""A direct look for flat valleys, in programs with few enough variables to decompose."""

import numpy as np

from cvxsliding.arrays import TINY, Array, dense
from cvxsliding.judge.layout import Layout
from cvxsliding.judge.multipliers import Multipliers
from cvxsliding.judge.tolerances import FLAT, NULL

_MOST_COLUMNS, _MOST_ENTRIES = 100, 2_000_000


def missing_share(duals: Multipliers) -> float:
    """By what share of themselves the duals would have to change to cancel the residual.

    Along a valley, a residual that is tiny beside its summands takes wholly different duals to
    cancel. Zero where the program is too large to tell, or the residual is only rounding.
    """
    layout = duals.layout
    if np.count_nonzero(duals.residual) > _MOST_COLUMNS:
        return 0.0
    summands = duals.summands
    columns = np.flatnonzero((summands > 0) & (duals.of_bounds == 0))
    slopes = duals.residual[columns] / summands[columns]
    is_small = len(columns) <= _MOST_COLUMNS and layout.height * len(columns) <= _MOST_ENTRIES
    is_explicit = all(np.isfinite(operator.stored) for operator, _ in layout.large)
    if not (is_small and is_explicit and layout.height and (np.abs(slopes) > NULL).any()):
        return 0.0
    rows = _weighted(duals, _matrix(layout, columns) / summands[columns])
    gram = rows.T @ rows
    norms = np.sqrt(gram.diagonal()) + TINY
    if not np.isfinite(gram).all() or _is_steep(gram / norms / norms[:, None]):
        return 0.0
    _, singular, directions = np.linalg.svd(np.linalg.qr(rows / norms, mode="r"), False)
    along = np.abs(directions @ (slopes / norms)) / np.sqrt(np.count_nonzero(rows.any(axis=1)))
    is_valley = (singular > NULL) & (singular < FLAT) & (along > NULL / 100)
    return float(np.linalg.norm(along[is_valley] / singular[is_valley]))


def _matrix(layout: Layout, columns: Array) -> Array:
    entries, places = layout.entries, np.full(layout.size, len(columns))
    places[columns] = np.arange(len(columns))
    matrix = np.zeros((layout.height, len(columns) + 1))  # the last takes all other columns
    matrix[entries.rows, places[entries.columns]] = entries.values
    matrix = matrix[:, :-1]
    for operator, rows in layout.large:
        matrix[rows] += dense(operator.column_block(columns))
    return matrix


def _weighted(duals: Multipliers, matrix: Array) -> Array:
    """Each row times its dual, or its term's usual one. A slack constraint confines nothing."""
    norms = np.linalg.norm(matrix, axis=1)
    pulls = np.abs(duals.y) * norms
    for function, rows in duals.layout:
        own = pulls[rows]
        counts = own > 0 if function.is_constraint else norms[rows] > 0
        own[counts] = np.maximum(own[counts], np.sqrt(own @ own / max(counts.sum(), 1)))
    return matrix * (pulls / (norms + TINY))[:, None]


def _is_steep(gram: Array) -> bool:
    try:
        np.linalg.cholesky(gram - FLAT**2 * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return False
    return True
