"""chi in the block-separable form that coordinate descent needs.

    chi(x) = sum over columns j of max(left_j (x_j - at_j), right_j (x_j - at_j))
           + sum over blocks b of radii_b |scale_b * x_b|,    for lower <= x <= upper

A block of coordinates is one column, or the columns under one 2-norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.model.proximable import Proximable

# The Gram matrix of a block costs half as many sweeps as the block has columns.
_WIDEST_BLOCK = 32


class BlockPenalty(NamedTuple):
    """chi on a working set, in which block b has the columns from edges[b] to edges[b + 1]."""

    edges: Array
    radii: Array
    scale: Array
    at: Array
    left: Array
    right: Array
    lower: Array
    upper: Array

    def change(self, old: Array, new: Array) -> float:
        """Return chi(new) - chi(old), with the digits that a difference of totals would lose."""
        before, after = old - self.at, new - self.at
        change = self.right @ (np.maximum(after, 0.0) - np.maximum(before, 0.0))
        change += self.left @ (np.minimum(after, 0.0) - np.minimum(before, 0.0))
        if self.radii.any():
            products = self.scale**2 * np.array([old * old, new * new, (new - old) * (new + old)])
            first, second, growth = np.add.reduceat(products, self.edges[:-1], axis=1)
            change += self.radii @ (growth / (np.sqrt(first) + np.sqrt(second) + TINY))
        return float(change)

    def compatible(self, metric: Array) -> Array:
        """Return the nearest metric that is proportional to scale^2 on each block."""
        widths = np.diff(self.edges)
        means = np.add.reduceat(metric / self.scale**2, self.edges[:-1]) / widths
        return means.repeat(widths) * self.scale**2

    def prox_map(self) -> Callable[[Array, Array], Array]:
        """Return the prox, as a function of a point and the inverse of a `compatible` metric."""
        has_kinks = self.left.any() or self.right.any()
        has_norms = self.radii.any()
        has_bounds = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        starts, widths = self.edges[:-1], np.diff(self.edges)
        thresholds = self.radii * self.scale[starts] ** 2

        def prox(x: Array, step: Array) -> Array:
            if has_kinks:
                away = x - self.at
                x = self.at + (away - clip(away, step * self.left, step * self.right))
            if has_bounds:
                x = clip(x, self.lower, self.upper)
            if has_norms:
                norms = np.sqrt(np.add.reduceat((self.scale * x) ** 2, starts))
                shrinkage = np.maximum(1 - thresholds * step[starts] / (norms + TINY), 0.0)
                x = x * shrinkage.repeat(widths)
            return x

        return prox

    def is_unpenalised(self) -> Array:
        """Return which columns have no kink, norm or bound."""
        has_no_norm = np.repeat(self.radii == 0, np.diff(self.edges))
        return has_no_norm & (self.left == self.right) & np.isinf(self.lower) & np.isinf(self.upper)

    def without(self, is_dropped: Array) -> "BlockPenalty":
        """Return the penalty without some columns that are blocks of their own."""
        is_kept = ~is_dropped[self.edges[:-1]]
        edges = np.concatenate([[0], np.diff(self.edges)[is_kept].cumsum()])
        return BlockPenalty(edges, self.radii[is_kept], *(array[~is_dropped] for array in self[2:]))

    def free_columns(self, x: Array) -> tuple[Array, Array]:
        """Return the columns at no kink or bound, and chi's slope along them, ignoring norms."""
        is_free = (x > self.lower) & (x < self.upper) & ((x != self.at) | (self.left == self.right))
        return np.flatnonzero(is_free), np.where(x > self.at, self.right, self.left)[is_free]

    def face(self, x: Array) -> tuple[Array, Array]:
        """Return the box that keeps to the bounds, and to the side of each kink that x is on."""
        is_kinked = self.left < self.right
        lower = np.where(is_kinked & (x >= self.at), self.at, -np.inf)
        upper = np.where(is_kinked & (x <= self.at), self.at, np.inf)
        return clip(lower, self.lower, self.upper), clip(upper, self.lower, self.upper)


class CoordinateBlocks:
    """All the columns of a model, in the blocks that enter and leave a working set together."""

    @staticmethod
    def applies(chi: Proximable) -> bool:
        """Return whether chi has only kinks, bounds and 2-norms of small groups."""
        norms = [stage.block for stage in chi.groups]
        return len(chi.blocks) == len(norms) + bool(chi.kinks) and all(
            isinstance(block.function, Norm2)
            and block.function.width <= _WIDEST_BLOCK
            and not block.offset.any()
            for block in norms
        )

    def __init__(self, chi: Proximable) -> None:
        size = len(chi.lower)
        self._chi = chi
        self._first = np.arange(size)
        """The first column of each column's block."""
        self._radii = np.zeros(size)
        scale = np.ones(size)
        for stage in chi.groups:
            norms = stage.block.function
            self._first[stage.columns] = norms.spread(stage.columns[:: norms.width])
            self._radii[stage.columns] = norms.spread(norms.dual_radii())
            scale[stage.columns] = stage.scale
        kinks = chi.kinks
        at, left, right = (kinks.at, kinks.left, kinks.right) if kinks else np.zeros((3, size))
        self._by_column = scale, at, left, right, chi.lower, chi.upper

    @property
    def slopes(self) -> Array:
        """The gradient that each column roughly needs to leave its kink, or the zero of a norm."""
        scale, _, left, right, *_ = self._by_column
        return (right - left) / 2 + self._radii * np.abs(scale)

    def support(self, x: Array) -> Array:
        """Return which columns are at no kink or bound, or else in a nonzero group."""
        is_free = self._chi.is_free(x)
        if not self._chi.groups:
            return is_free
        return np.where(self._radii > 0, self.block_means(x * x) > 0, is_free)

    def block_means(self, values: Array) -> Array:
        """Return for each column the mean of the values over its block."""
        if not self._chi.groups:
            return values
        return np.bincount(self._first, values)[self._first] / np.bincount(self._first)[self._first]

    def restricted(self, is_chosen: Array) -> tuple[Array, BlockPenalty]:
        """Return the columns of some whole blocks, block by block, and chi on them."""
        index = np.flatnonzero(is_chosen)
        index = index[self._first[index].argsort(kind="stable")]
        edges = np.flatnonzero(np.diff(self._first[index], prepend=-1, append=-1))
        radii = self._radii[index[edges[:-1]]]
        return index, BlockPenalty(edges, radii, *(array[index] for array in self._by_column))
