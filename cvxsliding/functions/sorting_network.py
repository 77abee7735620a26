"""Batcher's odd-even merge sort, as layers of comparisons that are fixed in advance."""

from collections.abc import Iterator

import numpy as np

from cvxsliding.arrays import Array


def comparisons(size: int) -> Iterator[tuple[Array, Array]]:
    """Yield each layer's disjoint pairs of positions. There are about log2(size)^2 / 2 layers."""
    positions = np.arange(size)
    run = 1
    while run < size:
        gap = run
        while gap:
            first = positions[gap % run : size - gap]
            leads = (first - gap % run) // gap % 2 == 0
            first = first[leads & (first // (2 * run) == (first + gap) // (2 * run))]
            if len(first):
                yield first, first + gap
            gap //= 2
        run *= 2
