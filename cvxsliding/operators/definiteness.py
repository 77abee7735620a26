"""Tests of symmetry and positive semidefiniteness that never copy the whole matrix."""

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import TINY, Array, Matrix

# Negative eigenvalues of the unit-diagonal matrix below this, times sqrt(n), are not rounding.
ROUNDING = 1e-8
_PANEL = 64
_LARGEST_DENSIFIED = 500


def symmetric_part(matrix: Matrix) -> Matrix:
    """The matrix itself where it is symmetric up to rounding."""
    if sp.issparse(matrix):
        return sp.csr_array((matrix + matrix.T) / 2)
    allowed = 1e-14 * np.sqrt(np.abs(matrix.diagonal()))
    for start in range(0, len(matrix), _PANEL):
        rows = slice(start, start + _PANEL)
        skew = np.abs(matrix[start:, rows] - matrix[rows, start:].T).max(axis=0)
        if not (skew <= allowed[rows] * np.sqrt(np.abs(matrix.diagonal()[rows]))).all():
            return (matrix + matrix.T) / 2
    return matrix


def diagonal_share(matrix: Matrix, sign: float = 1.0) -> float | None:
    """A t >= 0 with P >= t diag(P) for P = sign * matrix, or None if P is not semidefinite."""
    diagonal = sign * matrix.diagonal()
    size = len(diagonal)
    largest = max(diagonal.max(initial=0.0), TINY)
    if diagonal.min(initial=0.0) < -1e-12 * largest:
        return None
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1e-4 * largest))
    slack = ROUNDING * np.sqrt(size)
    if sp.issparse(matrix):
        unit = sign * (sp.diags_array(scale) @ matrix @ sp.diags_array(scale))
        dominance = float((2 * unit.diagonal() - abs(unit).sum(axis=1)).min())
        if dominance >= -slack:
            return max(dominance, 0.0)
        if size > _LARGEST_DENSIFIED:
            return 0.0 if _sparse_is_definite(unit + slack * sp.eye_array(size)) else None
        matrix = matrix.toarray()
    # Single precision needs a quarter of the matrix's memory. The shift covers its rounding.
    shift = max(0.02, 4 * size**1.5 * float(np.finfo(np.float32).eps))
    if is_definite(matrix, scale, sign, -shift, np.float32):
        return shift / 2
    return 0.0 if is_definite(matrix, scale, sign, slack, np.float64) else None


def is_definite(matrix: Array, scale: Array, sign: float, shift: float, precision: type) -> bool:
    """A Cholesky factorisation by column panels, of which only the lower triangle is stored."""
    panels: list[Array] = []
    for start in range(0, len(matrix), _PANEL):
        here = slice(start, start + _PANEL)
        panel: Array = (matrix[start:, here] * (sign * scale[here])).astype(precision, copy=False)
        panel *= scale[start:, None].astype(precision)
        width = panel.shape[1]
        panel[np.arange(width), np.arange(width)] += shift
        for earlier in panels:
            below = earlier[len(earlier) - len(panel) :]
            panel -= below @ below[:width].T
        try:
            corner = np.linalg.cholesky(panel[:width])
        except np.linalg.LinAlgError:
            return False
        if len(panel) > width:
            panels.append(panel[width:] @ np.linalg.inv(corner).T)
    return True


def _sparse_is_definite(matrix: Matrix) -> bool:
    import qdldl

    try:
        return bool((qdldl.Solver(sp.csc_matrix(matrix)).factors()[1] > 0).all())
    except (RuntimeError, ValueError):  # a zero pivot
        return False
