"""Symmetric matrices: tests of definiteness that copy little, repairs, and sparse roots."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtrtri

from cvxsliding.arrays import EPSILON, TINY, Array, Matrix, dense

# Negative eigenvalues of the unit-diagonal matrix below this, times sqrt(n), are not rounding.
ROUNDING = 1e-8
# This takes the place of ROUNDING for a matrix that was computed in single precision.
SINGLE_ROUNDING = 16 * float(np.finfo(np.float32).eps)
_PANEL = 64
# A factor's panels are stored side by side up to this width, so that one product applies them.
_STRIP = 4 * _PANEL
_LARGEST_DENSIFIED = 500

Factors = tuple[Matrix, Array, Array]  # L below its diagonal, D, and the order of the rows


def symmetric_part(matrix: Matrix) -> Matrix:
    """Return (P + P') / 2, or P itself if it is dense and symmetric up to rounding."""
    if sp.issparse(matrix):
        return sp.csr_array((matrix + matrix.T) / 2)
    allowed = 1e-14 * np.sqrt(np.abs(matrix.diagonal()))
    for start in range(0, len(matrix), _PANEL):
        rows = slice(start, start + _PANEL)
        below = matrix[start:, rows]
        beside = matrix[rows, start:].T
        if (below == beside).all():
            continue
        skew = np.abs(below - beside).max(axis=0)
        if not (skew <= allowed[rows] * np.sqrt(np.abs(matrix.diagonal()[rows]))).all():
            return (matrix + matrix.T) / 2
    return matrix


def diagonal_fraction(matrix: Matrix, sign: float = 1.0) -> float | None:
    """Return a t >= 0 with P >= t diag(P) for P = sign * matrix, or None if there is none."""
    diagonal = sign * matrix.diagonal()
    size = len(diagonal)
    largest = max(diagonal.max(initial=0.0), TINY)
    if diagonal.min(initial=0.0) < -1e-12 * largest:
        return None
    scale = 1 / np.sqrt(_row_scales(diagonal))
    tolerance = ROUNDING * np.sqrt(size)
    if sp.issparse(matrix):
        equilibrated = sign * (sp.diags_array(scale) @ matrix @ sp.diags_array(scale))
        dominance = float((2 * equilibrated.diagonal() - abs(equilibrated).sum(axis=1)).min())
        if dominance >= -tolerance:
            return max(dominance, 0.0)
        if size > _LARGEST_DENSIFIED:
            return 0.0 if _definite_factors(equilibrated + tolerance * sp.eye_array(size)) else None
        matrix = matrix.toarray()
    # Single precision needs a quarter of the matrix's memory. The shift covers its rounding.
    shift = max(0.02, 4 * size**1.5 * float(np.finfo(np.float32).eps))
    if is_definite(matrix, scale, sign, -shift, np.float32):
        return shift / 2
    return 0.0 if is_definite(matrix, scale, sign, tolerance, np.float64) else None


def is_definite(matrix: Array, scale: Array, sign: float, shift: float, precision: type) -> bool:
    """Return whether sign * S matrix S + shift * I is positive definite, for S = diag(scale).

    It is a Cholesky factorisation by column panels, of which only the lower triangle is stored.
    """
    strips: list[Array] = []
    for start in range(0, len(matrix), _PANEL):
        here = slice(start, start + _PANEL)
        filled = start % _STRIP
        panel: Array = (matrix[start:, here] * (sign * scale[here])).astype(precision, copy=False)
        panel *= scale[start:, None].astype(precision)
        height, width = panel.shape
        panel[np.arange(width), np.arange(width)] += shift
        for first, strip in zip(range(0, start, _STRIP), strips, strict=True):
            below = strip[-height:, : start - first]
            panel -= below @ below[:width].T
        try:
            corner = np.linalg.cholesky(panel[:width])
        except np.linalg.LinAlgError:
            return False
        if height > width:
            if not filled:
                strips.append(np.empty((height - width, min(_STRIP, height)), precision))
            inverse = dtrtri(corner.T)[0].astype(precision, copy=False)
            np.matmul(panel[width:], inverse, out=strips[-1][filled:, filled : filled + width])
    return True


def repaired(matrix: Matrix, relative: float, absolute: float) -> Matrix | None:
    """Return a semidefinite matrix just above this one, or None if none is within rounding.

    Rounding may have moved an eigenvalue by `absolute`, and an eigenvalue of the matrix scaled to a
    unit diagonal by `relative` times sqrt(n).
    """
    diagonal = matrix.diagonal()
    size = len(diagonal)
    allowance = absolute + relative * np.sqrt(size) * _row_scales(diagonal)
    if sp.issparse(matrix):
        factors = _shifted_factors(matrix, allowance, 1e-4)
        return None if factors is None else sp.csr_array(matrix + sp.diags_array(factors[0]))
    root = np.sqrt(allowance)
    eigenvalues, vectors = np.linalg.eigh(dense(matrix) / np.outer(root, root))
    if eigenvalues[0] < -1:
        return None
    missing = root[:, None] * vectors[:, eigenvalues < 0] * np.sqrt(-eigenvalues[eigenvalues < 0])
    return matrix + missing @ missing.T


def sparse_root(matrix: Matrix) -> Matrix:
    """Return a sparse R whose R'R exceeds a semidefinite matrix by rounding on the diagonal."""
    size = matrix.shape[0]
    diagonal = matrix.diagonal()
    used = np.flatnonzero(diagonal > 0)
    part = sp.csr_array(matrix)[used][:, used]
    allowance = 10 * ROUNDING * np.sqrt(size) * diagonal[used]
    factors = _shifted_factors(part, allowance, EPSILON / (ROUNDING * np.sqrt(size)))
    if factors is None:
        raise np.linalg.LinAlgError("the matrix is not semidefinite")
    _, (lower, pivots, order) = factors
    root = sp.coo_array(sp.diags_array(np.sqrt(pivots)) @ (lower + sp.eye_array(len(used))).T)
    return sp.csr_array((root.data, (root.row, used[order[root.col]])), shape=(len(used), size))


def _row_scales(diagonal: Array) -> Array:
    """Return the scale of each row: its diagonal entry, or else a small fraction of the largest."""
    return np.where(diagonal > 0, diagonal, 1e-4 * max(diagonal.max(initial=0.0), TINY))


def _shifted_factors(matrix: Matrix, most: Array, least: float) -> tuple[Array, Factors] | None:
    """Return a diagonal shift in [least * most, most] that makes a matrix definite, and LDL'."""
    for fraction in np.geomspace(least, 1.0, 5):
        factors = _definite_factors(matrix + sp.diags_array(fraction * most))
        if factors is not None:
            return fraction * most, factors
    return None


def _definite_factors(matrix: Matrix) -> Factors | None:
    import qdldl

    try:
        factors = qdldl.Solver(sp.csc_matrix(matrix)).factors()
    except (RuntimeError, ValueError):  # a zero pivot
        return None
    return factors if (factors[1] > 0).all() else None
