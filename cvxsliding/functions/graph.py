"""Helpers that arrange the rows of a conic representation (see `base.Graph`)."""

import numpy as np

from cvxsliding.arrays import Array, consecutive_slices
from cvxsliding.operators.affine import Affine


def filled(size: int, value: Array | float) -> Affine:
    """Return the constant map with this value in every row."""
    return Affine.constant(np.full(size, value, dtype=float))


def interleaved(groups: int, *parts: Affine) -> Affine:
    """Return the first group of every part, then the second of every part, and so on."""
    whole = Affine.stacked(parts)
    rows = np.arange(whole.size)
    slices = consecutive_slices([part.size for part in parts])
    return whole.take(np.hstack([rows[at].reshape(groups, -1) for at in slices]).ravel())


def repeated(rows: Affine, times: int) -> Affine:
    """Return the map with each row repeated so many times."""
    return rows if times == 1 else rows.take(np.arange(rows.size).repeat(times))


def totals(rows: Affine, groups: int) -> Affine:
    """Return the sum of each group's rows."""
    if groups == rows.size:
        return rows
    return rows.moved(np.arange(groups).repeat(rows.size // groups), groups)


def typical_norms(sizes: Array | None, groups: int) -> Array:
    """Return each group's typical norm, or 1 where that is unknown."""
    if sizes is None:
        return np.ones(groups)
    norms = np.linalg.norm(sizes.reshape(groups, -1), axis=1)
    return np.where((norms > 0) & np.isfinite(norms), norms, 1.0)
