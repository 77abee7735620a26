"""Array types and helpers that every layer shares."""

import functools
from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # an ndarray or a SciPy sparse array

EPSILON = float(np.finfo(float).eps)
TINY = 1e-300


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def clip(values: Array, lower: Array | float, upper: Array | float) -> Array:
    """Return `np.clip` without its dispatch overhead, which dominates on short vectors."""
    return np.minimum(np.maximum(values, lower), upper)


def join(parts: list[Array]) -> Array:
    """Return the concatenation of any number of vectors. A single one is not copied."""
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts) if parts else np.zeros(0)


def add_up(parts: Iterable[Array]) -> Array:
    """Return the sum of at least one array."""
    return functools.reduce(np.add, parts)


def consecutive_slices(sizes: list[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def fill_zeros(values: Array) -> Array:
    """Replace zeros among nonnegative scales by the geometric mean of the others, or by 1."""
    known = values > 0
    if known.all():
        return values
    return np.where(known, values, np.exp(np.log(values[known]).mean()) if known.any() else 1.0)
