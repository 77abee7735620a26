"""chi in the form that coordinate sweeps need: cells that are each minimised on their own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.model.proximable import Proximable

# The Gram matrix of a cell costs half as many sweeps as the cell has columns.
_WIDEST_CELL = 32


class Penalty(NamedTuple):
    """chi on some cells: kinks and bounds by column, and radii[c] * |scale * x| on cell c."""

    edges: Array
    radii: Array
    scale: Array
    at: Array
    left: Array
    right: Array
    lower: Array
    upper: Array

    def change(self, old: Array, new: Array) -> float:
        """The rise from old to new, with the digits that a difference of totals would lose."""
        before, after = old - self.at, new - self.at
        rise = self.right @ (np.maximum(after, 0.0) - np.maximum(before, 0.0))
        rise += self.left @ (np.minimum(after, 0.0) - np.minimum(before, 0.0))
        if self.radii.any():
            products = self.scale**2 * np.array([old * old, new * new, (new - old) * (new + old)])
            first, second, growth = np.add.reduceat(products, self.edges[:-1], axis=1)
            rise += self.radii @ (growth / (np.sqrt(first) + np.sqrt(second) + TINY))
        return float(rise)

    def pooled(self, metric: Array) -> Array:
        """The nearest metric in which each cell's norm is round."""
        widths = np.diff(self.edges)
        means = np.add.reduceat(metric / self.scale**2, self.edges[:-1]) / widths
        return means.repeat(widths) * self.scale**2

    def prox_map(self) -> Callable[[Array, Array], Array]:
        """From a point and steps that are the inverse of a `pooled` metric."""
        has_kinks, has_norms = self.left.any() or self.right.any(), self.radii.any()
        has_bounds = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        starts, widths = self.edges[:-1], np.diff(self.edges)
        pulls = self.radii * self.scale[starts] ** 2

        def prox(x: Array, step: Array) -> Array:
            if has_kinks:
                away = x - self.at
                x = self.at + (away - clip(away, step * self.left, step * self.right))
            if has_bounds:
                x = clip(x, self.lower, self.upper)
            if has_norms:
                norms = np.sqrt(np.add.reduceat((self.scale * x) ** 2, starts))
                x = x * np.maximum(1 - pulls * step[starts] / (norms + TINY), 0.0).repeat(widths)
            return x

        return prox

    def is_loose(self) -> Array:
        """The columns that chi leaves alone."""
        is_alone = np.repeat(self.radii == 0, np.diff(self.edges))
        return is_alone & (self.left == self.right) & np.isinf(self.lower) & np.isinf(self.upper)

    def without(self, is_dropped: Array) -> "Penalty":
        """Without some columns that are cells of their own."""
        is_kept = ~is_dropped[self.edges[:-1]]
        edges = np.concatenate([[0], np.diff(self.edges)[is_kept].cumsum()])
        return Penalty(edges, self.radii[is_kept], *(values[~is_dropped] for values in self[2:]))

    def face_of(self, x: Array) -> tuple[Array, Array]:
        """The columns at no kink or bound, and the slope of chi along them. Without norms."""
        is_free = (x > self.lower) & (x < self.upper) & ((x != self.at) | (self.left == self.right))
        return np.flatnonzero(is_free), np.where(x > self.at, self.right, self.left)[is_free]

    def on_face_of(self, x: Array, point: Array) -> Array:
        """The nearest point that keeps to the bounds, and to the side of each kink that x is on."""
        is_kinked = self.left < self.right
        lower = np.where(is_kinked & (x >= self.at), self.at, -np.inf)
        upper = np.where(is_kinked & (x <= self.at), self.at, np.inf)
        return clip(clip(point, lower, upper), self.lower, self.upper)


class CoordinateBlocks:
    """The columns of a model, in the groups that chi makes enter and leave together."""

    @staticmethod
    def applies(chi: Proximable) -> bool:
        norms = [stage.block for stage in chi.groups]
        return len(chi.blocks) == len(norms) + bool(chi.kinks) and all(
            isinstance(block.function, Norm2)
            and block.function.width <= _WIDEST_CELL
            and not block.offset.any()
            for block in norms
        )

    def __init__(self, chi: Proximable) -> None:
        self._chi, size = chi, len(chi.lower)
        self.leader = np.arange(size)
        """For each column, the first of its cell."""
        self.radii, scale = np.zeros(size), np.ones(size)
        for stage in chi.groups:
            norms = stage.block.function
            self.leader[stage.columns] = norms.spread(stage.columns[:: norms.width])
            self.radii[stage.columns] = norms.spread(norms.dual_radii())
            scale[stage.columns] = stage.scale
        kinks = chi.kinks
        slopes = (kinks.at, kinks.left, kinks.right) if kinks else np.zeros((3, size))
        self._by_column = (scale, *slopes, chi.lower, chi.upper)

    @property
    def slopes(self) -> Array:
        """About how hard a kink or a norm holds each column."""
        scale, _, left, right, *_ = self._by_column
        return (right - left) / 2 + self.radii * np.abs(scale)

    def in_use(self, x: Array) -> Array:
        """The columns that no kink, bound or norm holds still."""
        is_free = self._chi.is_free(x)
        return (
            np.where(self.radii > 0, self.pooled(x * x) > 0, is_free)
            if self._chi.groups
            else is_free
        )

    def pooled(self, values: Array) -> Array:
        """For each column, the mean over its cell."""
        if not self._chi.groups:
            return values
        return np.bincount(self.leader, values)[self.leader] / np.bincount(self.leader)[self.leader]

    def restricted(self, is_chosen: Array) -> tuple[Array, Penalty]:
        """The columns of some whole cells, cell by cell, and chi on them."""
        index = np.flatnonzero(is_chosen)
        index = index[self.leader[index].argsort(kind="stable")]
        edges = np.flatnonzero(np.diff(self.leader[index], prepend=-1, append=-1))
        radii = self.radii[index[edges[:-1]]]
        return index, Penalty(edges, radii, *(values[index] for values in self._by_column))
