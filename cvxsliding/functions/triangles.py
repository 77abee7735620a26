"""Symmetric matrices as vectors: the lower triangle row by row, off-diagonals times sqrt(2).

The layout keeps inner products, so projections and duals carry over unchanged.
"""

from functools import lru_cache

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.operators.affine import Affine


def packed_size(order: int) -> int:
    return order * (order + 1) // 2


@lru_cache(maxsize=16)
def triangle(order: int) -> tuple[Array, Array, Array]:
    """Return the row, the column and the factor of each packed entry."""
    rows, columns = np.tril_indices(order)
    return rows, columns, np.where(rows == columns, 1.0, np.sqrt(2.0))


@lru_cache(maxsize=16)
def positions(order: int) -> Array:
    """Return the position in the packed vector of each entry of the matrix."""
    rows, columns, _ = triangle(order)
    result = np.empty((order, order), dtype=np.intp)
    result[rows, columns] = result[columns, rows] = np.arange(len(rows))
    return result


def pack(matrices: Array) -> Array:
    """Return one symmetric matrix, or a stack of them, as one vector."""
    rows, columns, factors = triangle(matrices.shape[-1])
    return (matrices[..., rows, columns] * factors).ravel()


def unpack(vector: Array, order: int) -> Array:
    """Return the stack of symmetric matrices that a vector packs."""
    return (vector.reshape(-1, packed_size(order)) / triangle(order)[2])[:, positions(order)]


def packed(entries: Affine, order: int) -> Affine:
    """Return the symmetric parts of matrices that are given by order * order entries each."""
    count = entries.size // order**2
    size = packed_size(order)
    places = positions(order).ravel()
    target = (size * np.arange(count)[:, None] + places).ravel()
    weights = np.tile(1 / triangle(order)[2][places], count)
    return entries.scaled(weights).moved(target, count * size).compact()


def packed_identities(levels: Affine, order: int) -> Affine:
    """Return each level times the identity matrix."""
    size = packed_size(order)
    count = levels.size
    target = (size * np.arange(count)[:, None] + positions(order).diagonal()).ravel()
    return levels.take(np.arange(count).repeat(order)).moved(target, count * size)
