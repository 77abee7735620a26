"""Pruning a Farkas certificate or a ray that was read from diverging iterates.

Entries that have not diverged with the rest are noise, and can make the judge refuse the vector.
No one threshold tells them apart on every model, so a method proposes the results of several.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from cvxsliding.arrays import Array


def pruned(vector: Array, masks: Iterable[Array]) -> Iterator[Array]:
    """Yield the vector with zeros outside each mask.

    A mask is skipped if it keeps nothing, or as many entries as an earlier one.
    """
    counts = {0}
    for is_kept in masks:
        count = int(np.count_nonzero(is_kept))
        if count not in counts:
            counts.add(count)
            yield vector * is_kept
