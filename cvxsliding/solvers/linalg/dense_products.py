"""Products and Gram matrices of large arrays, which are never copied whole."""

import numpy as np

from cvxsliding.arrays import Array, add_up

# Rows are converted and scaled this many entries at a time, which stay in the cache.
CHUNK_ENTRIES = 1 << 18


def _chunk_height(array: Array) -> int:
    return max(CHUNK_ENTRIES // array.shape[1], 256)


def _chunks(count: int, height: int) -> list[slice]:
    return [slice(start, start + height) for start in range(0, count, height)]


def times(array: Array, other: Array) -> Array:
    """Return array @ other in double precision."""
    if array.dtype == float:
        return array @ other
    if len(array) >= array.shape[1]:
        chunks = _chunks(len(array), _chunk_height(array))
        return np.concatenate([array[at].astype(float) @ other for at in chunks])
    chunks = _chunks(array.shape[1], _chunk_height(array.T))
    return add_up(array[:, at].astype(float) @ other[at] for at in chunks)


def gram(array: Array, weights: Array, precision: type = float) -> Array:
    """Return array' diag(weights) array, for nonnegative weights."""
    # Against the largest, the weights that matter stay in the range of single precision.
    largest = weights.max() or 1.0
    roots: Array = np.sqrt(weights / largest).astype(precision)[:, None]
    used = np.flatnonzero(roots)
    total = np.zeros((array.shape[1],) * 2)
    for chunk in _chunks(len(used), _chunk_height(array)):
        at = used[chunk] if len(used) < len(array) else chunk
        scaled: Array = array[at].astype(precision)
        scaled *= roots[at]
        total += scaled.T @ scaled
    return largest * total
