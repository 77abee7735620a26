"""Sorted weighted sums, sum_i levels_i z_[i]: SLOPE, dotsort, sum_largest and CVaR.

Here z_[i] is the i-th largest entry. The prox sorts, subtracts the levels, and fits an isotonic
regression.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import EPSILON, TINY, Array, clip
from cvxsliding.functions.base import Graph, Unknowns
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.graph import repeated, totals
from cvxsliding.functions.maximum import OfOrderStatistics
from cvxsliding.functions.piecewise import Piecewise, at_most_zero
from cvxsliding.functions.sorting_network import comparisons
from cvxsliding.operators.affine import Affine


@dataclass(eq=False)
class SortedSum(OfOrderStatistics):
    """The inner product of decreasing levels with z, or |z|, sorted decreasingly.

    The dual set is the permutahedron of the levels, signed in the absolute form. Nesterov's
    smoothing over it is the Moreau envelope, with B_h = M^2 / 2.
    """

    levels: Array
    """The decreasing levels, with one row for each group."""
    width: int
    absolute: bool
    name = "sorted sum"
    per_group = ("levels",)

    def values(self, z: Array) -> Array:
        return (np.sort(self._keys(z), axis=1)[:, ::-1] * self.levels).sum(axis=1)

    def _fits(self, keys: Array, step: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each group's decreasing order, its shrunk keys, and their isotonic regression."""
        from scipy.optimize import isotonic_regression

        for own, levels, length in zip(keys, self.levels, step[:: self.width], strict=True):
            order = (-own).argsort()
            shrunk = own[order] - length * levels
            yield order, shrunk, isotonic_regression(shrunk, increasing=False).x

    def prox(self, v: Array, step: Array) -> Array:
        z = np.empty(self.levels.shape)
        for own, (order, _, fitted) in zip(z, self._fits(self._keys(v), step), strict=True):
            own[order] = fitted
        return np.maximum(z.ravel(), 0.0) * np.sign(v) if self.absolute else z.ravel()

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        keys = self._keys(v)
        z, y = np.empty(keys.shape), np.empty(keys.shape)
        for group, (order, shrunk, fitted) in enumerate(self._fits(keys, step)):
            length = step[group * self.width]
            # Written as a correction of the levels, so that it is exact outside the ties.
            dual = self.levels[group] + (shrunk - fitted) / length
            if self.absolute:
                dual = np.where(fitted > 0, dual, keys[group, order] / length)
                fitted = np.maximum(fitted, 0.0)
            z[group, order], y[group, order] = fitted, dual
        signs = np.sign(v) if self.absolute else 1.0
        return z.ravel() * signs, y.ravel() * signs

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        group_starts = self.width * np.arange(self.groups)[:, None]
        order = (self._keys(z).argsort(axis=1) + group_starts).ravel()
        keys = self._keys(z).ravel()[order]
        starts = np.concatenate([[True], keys[1:] != keys[:-1]])
        starts[:: self.width] = True
        ties = np.empty(self.size, dtype=np.intp)
        ties[order] = starts.cumsum() - 1
        counts = np.bincount(ties)[ties]
        signs = np.sign(z) if self.absolute else np.ones(self.size)
        rows = np.flatnonzero((counts > 1) & (signs != 0))
        labels = np.unique(ties[rows], return_inverse=True)[1]
        means = RankOnes(rows, (signs / np.sqrt(counts * step))[rows], -1.0, labels)
        return Curvature(((counts > 1) | (signs == 0)) / step, (means,) if len(rows) else ())

    def subgradient(self, z: Array) -> Array:
        y = np.empty(self.levels.shape)
        np.put_along_axis(y, (-self._keys(z)).argsort(axis=1, kind="stable"), self.levels, axis=1)
        return y.ravel() * np.sign(z) if self.absolute else y.ravel()

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        cones = []
        if self.absolute:
            size = unknowns(self.size)
            cones = [at_most_zero(z.minus(size), z.scaled(-1.0).minus(size))]
            z = size
        drops = -np.diff(self.levels, axis=1)
        # A sorting network has about log2(width)^2 / 4 unknowns for each entry, and a drop has one.
        is_short = np.count_nonzero(drops) <= self.groups * max(np.log2(self.width) ** 2 / 4, 1.0)
        level, more = (self._by_thresholds if is_short else self._by_network)(z, unknowns)
        return Graph(level, cones + more)

    def _by_thresholds(self, z: Affine, unknowns: Unknowns) -> Graph:
        """Write a drop after k levels as sum_largest(z, k) = min_t k t + sum(pos(z - t))."""
        drops = -np.diff(self.levels, axis=1)
        group, last = np.nonzero(drops)
        common = totals(z, self.groups).scaled(self.levels[:, -1]).compact()
        if not len(group):
            return Graph(common, [])
        threshold, excess = unknowns(len(group)), unknowns(len(group) * self.width)
        largest = Affine.total([threshold.scaled(last + 1.0), totals(excess, len(group))])
        level = Affine.total([common, largest.scaled(drops[group, last]).moved(group, self.groups)])
        entries = z.take(self.group_rows(group))
        covered = entries.minus(excess).minus(repeated(threshold, self.width))
        return Graph(level, [at_most_zero(covered, excess.scaled(-1.0))])

    def _by_network(self, z: Affine, unknowns: Unknowns) -> Graph:
        """Relax a sorting network: a comparison keeps the sum, and puts at least the max first."""
        starts = self.width * np.arange(self.groups)[:, None]
        ordered, conserved = [], []
        for pair in comparisons(self.width):
            first, second = ((starts + places).ravel() for places in pair)
            a, b = z.take(first), z.take(second)
            high, low = unknowns(len(first)), unknowns(len(first))
            ordered += [a.minus(high), b.minus(high)]
            conserved.append(Affine.total([a, b]).minus(high).minus(low))
            source = np.arange(self.size)
            source[np.concatenate([first, second])] = self.size + np.arange(2 * len(first))
            z = Affine.stacked([z, high, low]).take(source)
        sums = Affine.stacked(conserved)
        cones = [at_most_zero(*ordered), (Piecewise.zero(sums.size), sums)]
        return Graph(totals(z.scaled(self.levels.ravel()), self.groups), cones)

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        partial_sums = np.sort(self._keys(y), axis=1)[:, ::-1].cumsum(axis=1)
        allowed = self.levels.cumsum(axis=1)
        if self.absolute:
            return self._within_unit_ball(y, (partial_sums / (allowed + TINY)).max(axis=1))
        excess = np.maximum((partial_sums - allowed).max(axis=1), (allowed - partial_sums)[:, -1])
        outside = self.spread(excess > 4 * EPSILON * np.abs(self.levels).sum(axis=1))
        if not outside.any():
            return y, np.zeros(self.groups)
        # Zeros that the lowest levels can match are sent far down, where they meet those.
        zero_levels = (self.levels == 0).sum(axis=1) * (self.levels[:, -1] == 0)
        kept = (y == 0) & self.spread(self.group_sums((y == 0) * 1.0) <= zero_levels)
        far_down = -2 * (np.abs(y).max() + np.abs(self.levels).max())
        nearest = self.project(np.where(kept, far_down, y), np.ones(self.size))
        return np.where(outside & ~kept, nearest, y), np.zeros(self.groups)

    def count_of_largest(self) -> float:
        """Return k if every group is a multiple of sum_largest(z, k), and otherwise 0."""
        if not (self.levels[:, 0] > 0).all():
            return 0.0
        ratios = self.levels / self.levels[:, :1]
        count = float(ratios[0].sum())
        expected = clip(count - np.arange(self.width), 0.0, 1.0)
        return count if np.abs(ratios - expected).max() < 1e-9 else 0.0

    def dual_radii(self) -> Array:
        return np.linalg.norm(self.levels, axis=1)

    def describe(self) -> str:
        return "SLOPE" if self.absolute else self.name
