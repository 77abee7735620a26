"""Affine maps rewritten until only sparse entries and plain dense arrays are left."""

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.operators.affine import Affine, Chain
from cvxsliding.operators.base import Operator, RankOne
from cvxsliding.operators.entries import Entries
from cvxsliding.operators.explicit import Dense
from cvxsliding.operators.row_blocks import Panels
from cvxsliding.operators.structured import AlongAxis, RunningSum


class TooManyUnknownsError(Exception):
    """A function's graph would dwarf the function."""


class Lifting:
    """A lifting hands out auxiliary unknowns, and collects the equalities that define them."""

    def __init__(self, size: int, most: float = np.inf) -> None:
        self.size = size
        self._most = most
        self.equalities: list[Affine] = []
        self._images: list[tuple[Operator, Affine, Affine]] = []

    def unknowns(self, count: int) -> Affine:
        """Return the map that selects this many new unknowns."""
        self.size += count
        if self.size > self._most:
            raise TooManyUnknownsError
        return Affine.selecting(np.arange(self.size - count, self.size))

    def flat(self, rows: Affine) -> Affine:
        """Return the same map, whose chains hold an array each and are not nested."""
        if not rows.chains:
            return rows
        parts = [Affine(rows.entries, rows.offset)]
        for left, core, right in rows.chains:
            parts.append(self._image(core, right.shifted(-right.offset)).mixed(left))
        return Affine.total(parts)

    def sparse(self, rows: Affine) -> Affine:
        """Return the same map without chains."""
        rows = self.flat(rows)
        return self.named(rows) if rows.chains else rows

    def named(self, rows: Affine) -> Affine:
        """Return new unknowns that equal a flat map."""
        named = self.unknowns(rows.size)
        self.equalities.append(rows.minus(named))
        return named

    def _image(self, core: Operator, right: Affine) -> Affine:
        """Return core @ right. Equal products get the same unknowns, or the same dense panel."""
        for known, its_right, image in self._images:
            if known is core and its_right.has_linear_part_of(right):
                return image
        previous = _previous_in_sums(core)
        if previous is not None:
            image = self.unknowns(core.shape[0])
            has_one = np.flatnonzero(previous >= 0)
            earlier = image.take(previous[has_one]).moved(has_one, image.size)
            self.equalities.append(Affine.total([self.flat(right), earlier]).minus(image))
        elif isinstance(core, Dense | Panels):
            height = core.shape[0]
            chain = Chain(Entries.selecting(np.arange(height)), core, self.sparse(right))
            image = Affine(Entries.empty(height), np.zeros(height), (chain,))
        else:
            image = self.sparse(right).mixed(Entries.of(core.matrix()))
        self._images.append((core, right, image))
        return image


def _previous_in_sums(core: Operator) -> Array | None:
    """Return the row that each row of a running sum continues, or -1. Other maps give None."""
    if isinstance(core, RunningSum):
        return np.arange(core.shape[0]) - 1
    if isinstance(core, AlongAxis) and isinstance(core.core, RunningSum):
        previous = np.arange(core.shape[0]).reshape(core.before, -1, core.after) - core.after
        previous[:, 0] = -1
        return previous.ravel()
    return None


def entries_needed(rows: Affine) -> float:
    """Return about how many entries `Lifting.flat` would store, or inf for a matrix-free map."""
    total = float(len(rows.entries.rows))
    for left, core, right in rows.chains:
        is_held = isinstance(core, Dense | Panels) or _previous_in_sums(core) is not None
        total += len(left.rows) + (3 * core.shape[0] if is_held else core.stored)
        total += entries_needed(right)
    return total


def squared(rows: Affine, size: int) -> Operator:
    """Return the squared entries of a flat map, with each array's replaced by a rank-one fit."""
    chains = []
    for left, core, right in rows.chains:
        by_row = core.squares.apply(np.ones(core.shape[1]))
        by_column = core.squares.adjoint(np.ones(core.shape[0]))
        alike = RankOne(np.sqrt(by_row / (by_row.sum() + TINY)), np.sqrt(by_column))
        chains.append(Chain(left, alike, right))
    return Affine(rows.entries, rows.offset, tuple(chains)).operator(size).squares


def multiplied_out(rows: Affine) -> Affine:
    """Return a flat map with its dense arrays written as sparse entries."""
    parts = [
        right.mixed(Entries.of(core.matrix())).mixed(left) for left, core, right in rows.chains
    ]
    return Affine.total([Affine(rows.entries, rows.offset), *parts])


def without_chains(rows: Affine) -> Affine:
    """Return any map as sparse entries, without new unknowns."""
    if not rows.chains:
        return rows
    return Affine(Entries.of(rows.operator(rows.columns().max() + 1).matrix()), rows.offset)
