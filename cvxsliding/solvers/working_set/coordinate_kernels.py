"""Compiled passes over the columns of a working set.

A block is one column, or the columns under one 2-norm: those from edges[c] to edges[c + 1]. The
Hessian (weights, ridge, schur) is K' diag(weights) K + diag(ridge) - schur schur'.

The callers allocate every array: each NumPy routine in a kernel adds a second to its compilation.
"""

import math

from cvxsliding.arrays import Array
from cvxsliding.jit import kernel

ColumnArrays = tuple[Array, Array, Array, Array]
"""The fields of `column_pool.Columns`, as the plain tuple that a kernel sees."""

# Steps on a block's own small Gram matrix are nearly free beside the pass over its columns.
_MOST_STEPS_IN_A_BLOCK = 16
# They end once a step's squared length is this fraction of that of all of them together.
_RTOL_IN_A_BLOCK = 1e-3


@kernel
def add_combination(columns: ColumnArrays, amounts: Array, total: Array) -> None:
    """Add sparse columns to `total`, each times its amount."""
    first, last, rows, values = columns
    for j in range(len(amounts)):
        if amounts[j] != 0:
            for k in range(first[j], last[j]):
                total[rows[k]] += amounts[j] * values[k]


@kernel
def fill_products(columns: ColumnArrays, vector: Array, products: Array) -> None:
    """Write the product of each sparse column with the vector into `products`."""
    first, last, rows, values = columns
    for j in range(len(first)):
        total = 0.0
        for k in range(first[j], last[j]):
            total += values[k] * vector[rows[k]]
        products[j] = total


@kernel
def fill_grams(
    columns: ColumnArrays,
    hessian: tuple[Array, Array, Array],
    blocks: tuple[Array, Array],
    zeros: tuple[Array, Array, Array],
) -> None:
    """Write each diagonal block of the Hessian, row by row, and its Lipschitz constant.

    The constant is Gershgorin's bound, in the variables scale * x of the block's 2-norm.
    """
    first, last, rows, values = columns
    weights, ridge, schur = hessian
    edges, scale = blocks
    grams, lipschitz, weighted = zeros
    for block in range(len(lipschitz)):
        start, stop = edges[block], edges[block + 1]
        for j in range(start, stop):
            own = values[first[j] : last[j]]
            is_scattered = len(rows) > 0 and j + 1 < stop
            if is_scattered:
                for k in range(first[j], last[j]):
                    weighted[rows[k]] = weights[rows[k]] * values[k]
            elif not len(rows):
                for i in range(len(own)):
                    weighted[i] = weights[i] * own[i]
            for other in range(j, stop):
                total = 0.0
                theirs = values[first[other] : last[other]]
                if len(rows) and other == j:
                    for k in range(first[j], last[j]):
                        total += weights[rows[k]] * values[k] * values[k]
                elif len(rows):
                    for k in range(first[other], last[other]):
                        total += weighted[rows[k]] * values[k]
                else:
                    for i in range(len(theirs)):
                        total += weighted[i] * theirs[i]
                for k in range(schur.shape[1]):
                    total -= schur[j, k] * schur[other, k]
                grams[j, other - start] = grams[other, j - start] = total
            if is_scattered:
                for k in range(first[j], last[j]):
                    weighted[rows[k]] = 0.0
            grams[j, j - start] += ridge[j]
            row_sum = 0.0
            for other in range(start, stop):
                row_sum += abs(grams[j, other - start] / (scale[j] * scale[other]))
            lipschitz[block] = max(lipschitz[block], row_sum)


@kernel
def sweep(
    columns: ColumnArrays,
    hessian: tuple[Array, Array, Array],
    quadratic: tuple[Array, Array, Array, Array],
    penalty: tuple[Array, Array, Array, Array, Array, Array, Array, Array],
    state: tuple[Array, Array, Array, Array],
    order: Array,
    scratch: tuple[Array, Array, Array, Array],
    goal: float,
    is_uniform: bool,
) -> tuple[int, float, float]:
    """Minimise over each block in `order`, once for each row of `iterates`, which records x.

    Return the number of sweeps, the squared length of the last, and the number of entries read.
    The sweeps stop once that length is at most `goal`. A block that the first sweep leaves where it
    was sits out the others. `weighted_image` is weights * K(x - origin), `schur_image` is
    (x - origin) @ schur, and `is_uniform` says that all weights are the same.
    """
    first, last, rows, values = columns
    weights, ridge, schur = hessian
    origin, gradient, grams, lipschitz = quadratic
    x, weighted_image, schur_image, iterates = state
    block_gradient, new, trial, is_active = scratch
    edges, radii, scale, at, left, right, lower, upper = penalty
    length = entries = 0.0
    for count in range(len(iterates)):
        length = 0.0
        for block in order:
            if count and not is_active[block]:
                continue
            start, width = edges[block], edges[block + 1] - edges[block]
            # One pass over the block's columns gives its gradient.
            for j in range(start, start + width):
                total = 0.0
                own = values[first[j] : last[j]]
                if len(rows):
                    for k in range(first[j], last[j]):
                        total += values[k] * weighted_image[rows[k]]
                else:
                    for i in range(len(own)):
                        total += own[i] * weighted_image[i]
                for k in range(len(schur_image)):
                    total -= schur[j, k] * schur_image[k]
                block_gradient[j - start] = gradient[j] + total + ridge[j] * (x[j] - origin[j])
                new[j - start] = x[j]
                entries += len(own)

            # Prox-gradient steps minimise over the block. One step is exact for a single column.
            for _ in range(_MOST_STEPS_IN_A_BLOCK if width > 1 else 1):
                squares = 0.0
                for a in range(width):
                    j = start + a
                    total = block_gradient[a]
                    for b in range(width):
                        total += grams[j, b] * (new[b] - x[start + b])
                    step = 1 / (lipschitz[block] * scale[j] * scale[j])
                    away = new[a] - step * total - at[j]
                    point = at[j] + (away - min(max(away, step * left[j]), step * right[j]))
                    trial[a] = min(max(point, lower[j]), upper[j])
                    squares += scale[j] * trial[a] * scale[j] * trial[a]
                shrinkage = 1.0
                if radii[block] > 0:
                    shrinkage = max(1 - radii[block] / (lipschitz[block] * math.sqrt(squares)), 0.0)
                moved = travelled = 0.0
                for a in range(width):
                    j = start + a
                    point = shrinkage * trial[a]
                    moved += grams[j, a] * (point - new[a]) * (point - new[a])
                    travelled += grams[j, a] * (point - x[j]) * (point - x[j])
                    new[a] = point
                if moved <= _RTOL_IN_A_BLOCK * travelled:
                    break
            length += travelled
            is_active[block] = count > 0 or travelled > 0

            # A second pass brings the two images up to date.
            for j in range(start, start + width):
                own = values[first[j] : last[j]]
                change = new[j - start] - x[j]
                x[j] = new[j - start]
                for k in range(len(schur_image)):
                    schur_image[k] += change * schur[j, k]
                if change != 0 and len(rows) and is_uniform:
                    change *= weights[0]
                    for k in range(first[j], last[j]):
                        weighted_image[rows[k]] += change * values[k]
                elif change != 0 and len(rows):
                    for k in range(first[j], last[j]):
                        weighted_image[rows[k]] += change * weights[rows[k]] * values[k]
                elif change != 0:
                    for i in range(len(own)):
                        weighted_image[i] += change * weights[i] * own[i]
        for j in range(len(x)):
            iterates[count, j] = x[j]
        if not length > goal:
            return count + 1, length, entries
    return len(iterates), length, entries
