"""Compiled passes over the columns of a working set.

A cell is one column, or the columns under one 2-norm: those from edges[c] to edges[c + 1]. The
Hessian (weights, ridge, relief) is K' diag(weights) K + diag(ridge) - relief relief'.

The callers allocate every array: each NumPy routine in a kernel adds a second to its compilation.
"""

import math

from cvxsliding.arrays import Array
from cvxsliding.jit import kernel

Columns = tuple[Array, Array, Array, Array]
"""As in `column_pool`."""

# Steps on a cell's own small Gram matrix are nearly free beside the pass over its columns.
_MOST_STEPS_IN_A_CELL = 16
_SETTLED_IN_A_CELL = 1e-3


@kernel
def add_combination(columns: Columns, amounts: Array, total: Array) -> None:
    """Add sparse columns to `total`, each times its amount."""
    first, last, rows, values = columns
    for j in range(len(amounts)):
        if amounts[j] != 0:
            for k in range(first[j], last[j]):
                total[rows[k]] += amounts[j] * values[k]


@kernel
def fill_products(columns: Columns, vector: Array, products: Array) -> None:
    """Of each sparse column with the vector."""
    first, last, rows, values = columns
    for j in range(len(first)):
        total = 0.0
        for k in range(first[j], last[j]):
            total += values[k] * vector[rows[k]]
        products[j] = total


@kernel
def fill_grams(
    columns: Columns,
    hessian: tuple[Array, Array, Array],
    cells: tuple[Array, Array],
    zeros: tuple[Array, Array, Array],
) -> None:
    """Each cell's block of the Hessian, row by row, and a bound on it.

    The bound is Gershgorin's, in the units scale * x in which the cell's norm is round.
    """
    first, last, rows, values = columns
    (weights, ridge, relief), (edges, scale), (grams, bounds, weighted) = hessian, cells, zeros
    for cell in range(len(bounds)):
        start, stop = edges[cell], edges[cell + 1]
        for j in range(start, stop):
            own, is_scattered = values[first[j] : last[j]], len(rows) > 0 and j + 1 < stop
            if is_scattered:
                for k in range(first[j], last[j]):
                    weighted[rows[k]] = weights[rows[k]] * values[k]
            elif not len(rows):
                for i in range(len(own)):
                    weighted[i] = weights[i] * own[i]
            for other in range(j, stop):
                total, theirs = 0.0, values[first[other] : last[other]]
                if len(rows) and other == j:
                    for k in range(first[j], last[j]):
                        total += weights[rows[k]] * values[k] * values[k]
                elif len(rows):
                    for k in range(first[other], last[other]):
                        total += weighted[rows[k]] * values[k]
                else:
                    for i in range(len(theirs)):
                        total += weighted[i] * theirs[i]
                for k in range(relief.shape[1]):
                    total -= relief[j, k] * relief[other, k]
                grams[j, other - start] = grams[other, j - start] = total
            if is_scattered:
                for k in range(first[j], last[j]):
                    weighted[rows[k]] = 0.0
            grams[j, j - start] += ridge[j]
            reach = 0.0
            for other in range(start, stop):
                reach += abs(grams[j, other - start] / (scale[j] * scale[other]))
            bounds[cell] = max(bounds[cell], reach)


@kernel
def sweep(
    columns: Columns,
    hessian: tuple[Array, Array, Array],
    quadratic: tuple[Array, Array, Array, Array],
    penalty: tuple[Array, Array, Array, Array, Array, Array, Array, Array],
    state: tuple[Array, Array, Array, Array],
    order: Array,
    scratch: tuple[Array, Array, Array, Array],
    goal: float,
    is_even: bool,
) -> tuple[int, float, float]:
    """Minimise over each cell in `order`, once for each row of `trail`, which records x.

    `pull` is weights * K(x - origin) and `relieved` is (x - origin) @ relief. A cell that the first
    sweep leaves where it was sits out the others. Stops once the squared length of a sweep is at
    most `goal`. Returns the number of sweeps, the squared length of the last, and the entries read.
    `is_even` says that all weights are the same.
    """
    first, last, rows, values = columns
    (weights, ridge, relief), (origin, gradient, grams, bounds) = hessian, quadratic
    (x, pull, relieved, trail), (slope, new, trial, is_awake) = state, scratch
    edges, radii, scale, at, left, right, lower, upper = penalty
    length = entries = 0.0
    for count in range(len(trail)):
        length = 0.0
        for cell in order:
            if count and not is_awake[cell]:
                continue
            start, width = edges[cell], edges[cell + 1] - edges[cell]
            for j in range(start, start + width):
                total, own = 0.0, values[first[j] : last[j]]
                if len(rows):
                    for k in range(first[j], last[j]):
                        total += values[k] * pull[rows[k]]
                else:
                    for i in range(len(own)):
                        total += own[i] * pull[i]
                for k in range(len(relieved)):
                    total -= relief[j, k] * relieved[k]
                slope[j - start] = gradient[j] + total + ridge[j] * (x[j] - origin[j])
                new[j - start] = x[j]
                entries += len(own)

            for _ in range(_MOST_STEPS_IN_A_CELL if width > 1 else 1):
                squares = 0.0
                for a in range(width):
                    j, total = start + a, slope[a]
                    for b in range(width):
                        total += grams[j, b] * (new[b] - x[start + b])
                    step = 1 / (bounds[cell] * scale[j] * scale[j])
                    away = new[a] - step * total - at[j]
                    point = at[j] + (away - min(max(away, step * left[j]), step * right[j]))
                    trial[a] = min(max(point, lower[j]), upper[j])
                    squares += scale[j] * trial[a] * scale[j] * trial[a]
                kept = 1.0
                if radii[cell] > 0:
                    kept = max(1 - radii[cell] / (bounds[cell] * math.sqrt(squares)), 0.0)
                moved = travelled = 0.0
                for a in range(width):
                    j, point = start + a, kept * trial[a]
                    moved += grams[j, a] * (point - new[a]) * (point - new[a])
                    travelled += grams[j, a] * (point - x[j]) * (point - x[j])
                    new[a] = point
                if moved <= _SETTLED_IN_A_CELL * travelled:
                    break
            length += travelled
            is_awake[cell] = count > 0 or travelled > 0

            for j in range(start, start + width):
                change, own = new[j - start] - x[j], values[first[j] : last[j]]
                x[j] = new[j - start]
                for k in range(len(relieved)):
                    relieved[k] += change * relief[j, k]
                if change != 0 and len(rows) and is_even:
                    change *= weights[0]
                    for k in range(first[j], last[j]):
                        pull[rows[k]] += change * values[k]
                elif change != 0 and len(rows):
                    for k in range(first[j], last[j]):
                        pull[rows[k]] += change * weights[rows[k]] * values[k]
                elif change != 0:
                    for i in range(len(own)):
                        pull[i] += change * weights[i] * own[i]
        for j in range(len(x)):
            trail[count, j] = x[j]
        if not length > goal:
            return count + 1, length, entries
    return len(trail), length, entries
