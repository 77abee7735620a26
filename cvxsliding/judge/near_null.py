"""Near-null directions of K, found by a singular value decomposition where there are few columns.

Along such a direction, a dual residual that is tiny beside its summands can only be cancelled by
wholly different duals, and the optimum may lie far off. With rows weighted by |y|, the least
relative change of y that cancels r has the entries (v'r) / sigma for the singular pairs (sigma, v).
"""

import numpy as np

from cvxsliding.arrays import EPSILON, TINY, Array, dense
from cvxsliding.judge.dual import DualPoint
from cvxsliding.judge.stacked import StackedProgram
from cvxsliding.judge.tolerances import (
    MOST_DECOMPOSED_COLUMNS,
    MOST_DECOMPOSED_ENTRIES,
    NEAR_NULL,
    ZERO,
)


def dual_change(duals: DualPoint) -> float:
    """Return that change, or zero where the program is too large or r is only rounding."""
    stacked, scales = duals.stacked, duals.scales
    columns = np.flatnonzero((scales > 0) & (duals.w == 0))
    residual = duals.residual[columns] / scales[columns]
    entries = stacked.height * len(columns)
    is_small = len(columns) <= MOST_DECOMPOSED_COLUMNS and 0 < entries <= MOST_DECOMPOSED_ENTRIES
    is_explicit = all(np.isfinite(operator.stored) for operator, _ in stacked.large)
    if not (is_small and is_explicit and (np.abs(residual) > ZERO).any()):
        return 0.0
    rows = _weighted(duals, _matrix(stacked, columns) / scales[columns])
    gram = rows.T @ rows
    norms = np.sqrt(gram.diagonal()) + TINY
    if not np.isfinite(gram).all() or _is_well_conditioned(gram / norms / norms[:, None]):
        return 0.0
    _, singular, directions = np.linalg.svd(np.linalg.qr(rows / norms, mode="r"), False)
    along = np.abs(directions @ (residual / norms)) / np.sqrt(np.count_nonzero(rows.any(axis=1)))
    counts = (singular > ZERO) & (singular < NEAR_NULL) & (along > 4 * EPSILON)
    return float(np.linalg.norm(along[counts] / singular[counts]))


def _matrix(stacked: StackedProgram, columns: Array) -> Array:
    places = np.full(stacked.size, len(columns))
    places[columns] = np.arange(len(columns))
    matrix = np.zeros((stacked.height, len(columns) + 1))  # the last takes all other columns
    matrix[stacked.entries.rows, places[stacked.entries.columns]] = stacked.entries.values
    matrix = matrix[:, :-1]
    for operator, rows in stacked.large:
        matrix[rows] += dense(operator.column_block(columns))
    return matrix


def _weighted(duals: DualPoint, matrix: Array) -> Array:
    """Return each row times its dual, or its term's usual one. An inactive row gives zero."""
    norms = np.linalg.norm(matrix, axis=1)
    weighted_norms = np.abs(duals.y) * norms
    for function, rows in duals.stacked:
        own = weighted_norms[rows]
        counts = own > 0 if function.is_constraint else norms[rows] > 0
        own[counts] = np.maximum(own[counts], np.sqrt(own @ own / max(counts.sum(), 1)))
    return matrix * (weighted_norms / (norms + TINY))[:, None]


def _is_well_conditioned(gram: Array) -> bool:
    try:
        np.linalg.cholesky(gram - NEAR_NULL**2 * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return False
    return True
