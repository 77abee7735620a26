"""A function written with linear rows, primitive cones and auxiliary unknowns."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cvxsliding.arrays import Array, consecutive_slices
from cvxsliding.operators.affine import Affine

if TYPE_CHECKING:
    from cvxsliding.functions.base import Function

Unknowns = Callable[[int], Affine]
"""Makes so many new columns, and returns the map that selects them."""


class Graph(NamedTuple):
    """Each group's value is the least `level` over the unknowns that satisfy all the `cones`.

    A cone is a constraint `Piecewise` or a `Cone`, with the rows that it confines.
    """

    level: Affine
    cones: list[tuple["Function", Affine]]


def filled(size: int, value: Array | float) -> Affine:
    return Affine.constant(np.full(size, value, dtype=float))


def interleaved(groups: int, *parts: Affine) -> Affine:
    """The first group of every part, then the second group of every part, and so on."""
    whole = Affine.stacked(parts)
    rows, slices = np.arange(whole.size), consecutive_slices([part.size for part in parts])
    return whole.take(np.hstack([rows[at].reshape(groups, -1) for at in slices]).ravel())


def repeated(rows: Affine, times: int) -> Affine:
    """Each row so many times over."""
    return rows if times == 1 else rows.take(np.arange(rows.size).repeat(times))


def totals(rows: Affine, groups: int) -> Affine:
    """The sum of each group's rows."""
    if groups == rows.size:
        return rows
    return rows.moved(np.arange(groups).repeat(rows.size // groups), groups)


def units(sizes: Array | None, groups: int) -> Array:
    """Each group's typical norm, or 1 where that is unknown."""
    if sizes is None:
        return np.ones(groups)
    norms = np.linalg.norm(sizes.reshape(groups, -1), axis=1)
    return np.where((norms > 0) & np.isfinite(norms), norms, 1.0)
