"""A weighted sum of running maxima, as in an average drawdown."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.functions.base import Function
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.graph import Graph, Unknowns, totals
from cvxsliding.functions.maximum import onto_simplex_by_scaling
from cvxsliding.functions.piecewise import at_most_zero
from cvxsliding.operators.affine import Affine


@dataclass(eq=False)
class RunningMax(Function):
    """weights @ cummax(z). A dual moves each weight to entries no later than its own."""

    weights: Array
    """One row for each group, none negative."""
    width: int
    name = "running maximum"
    per_group = ("weights",)

    def peaks(self, z: Array) -> Array:
        return np.maximum.accumulate(self.grouped(z), axis=1)

    def values(self, z: Array) -> Array:
        return (self.weights * self.peaks(z)).sum(axis=1)

    def subgradient(self, z: Array) -> Array:
        is_peak = self.peaks(z).ravel() == z
        holders = np.maximum.accumulate(np.arange(self.size) * is_peak)
        return np.bincount(holders, self.weights.ravel(), self.size)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        """The prox cuts v off at rising levels. Runs that share one are split until none gains."""
        amounts, is_start = step * self.weights.ravel(), np.arange(self.size) % self.width == 0
        while True:
            runs = _Runs(is_start)
            levels, cuts = runs.cut(v, amounts)
            if not len(splits := runs.splits(cuts, amounts)):
                return np.minimum(v, levels), cuts / step
            is_start[splits] = True

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        rows = np.flatnonzero(y)
        is_new = (np.diff(z[rows], prepend=np.nan) != 0) | (
            np.diff(rows // self.width, prepend=0) > 0
        )
        labels = is_new.cumsum() - 1
        means = RankOnes(rows, 1 / np.sqrt(np.bincount(labels)[labels] * step[rows]), -1.0, labels)
        return Curvature((y != 0) / step, (means,) if len(rows) else ())

    def below(self, z: Affine, levels: Affine) -> tuple[Function, Affine]:
        """The constraint that the levels rise, and cover z."""
        later = np.flatnonzero(np.arange(self.size) % self.width)
        return at_most_zero(z.minus(levels), levels.take(later - 1).minus(levels.take(later)))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        levels = unknowns(self.size)
        total = totals(levels.scaled(self.weights.ravel()), self.groups)
        return Graph(total.compact(), [self.below(z, levels)])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        """Each running sum of a dual is at least that of the weights, and their totals agree."""
        due = self.weights.cumsum(axis=1)
        table = onto_simplex_by_scaling(self.grouped(y), due[:, -1])
        sums = table.cumsum(axis=1)
        is_late = (due - sums > 4 * EPSILON * np.sqrt(self.width) * due[:, -1:]).any(axis=1)
        # What is late goes back to the last entry that holds anything, so that zeros stay.
        holds = (table > 0) | (np.arange(self.width) == (due > 0).argmax(axis=1)[:, None])
        holders = np.maximum.accumulate(np.arange(self.size) * holds.ravel())
        mended = np.diff(np.maximum(sums, due), axis=1, prepend=0.0).ravel()
        mended = self.grouped(np.bincount(holders, mended, self.size))
        return np.where(is_late[:, None], mended, table).ravel(), np.zeros(self.groups)

    def dual_radii(self) -> Array:
        return self.weights.sum(axis=1)

    def floor(self) -> float:
        return -np.inf

    def scaled(self, factors: Array) -> "RunningMax":
        return RunningMax(self.weights * factors[:, None], self.width)

    @property
    def work(self) -> float:
        return super().work * (1 + np.log2(self.width)) ** 2 / 4


class _Runs:
    """Consecutive stretches of a vector."""

    def __init__(self, is_start: Array) -> None:
        self.starts, self.labels = np.flatnonzero(is_start), is_start.cumsum() - 1

    def _running_sums(self, values: Array) -> Array:
        sums = values.cumsum()
        return sums - (sums - values)[self.starts][self.labels]

    def _total(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts)[self.labels]

    def _largest(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self.starts)[self.labels]

    def cut(self, v: Array, amounts: Array) -> tuple[Array, Array]:
        """The level above which each run of v holds all its amounts, and what lies above."""
        # Measuring from the top keeps the cuts accurate when v dwarfs the amounts.
        top, total = self._largest(v), self._total(amounts)
        heights = v - top
        descending = heights[np.lexsort((-heights, self.labels))]
        sums = self._running_sums(np.maximum(descending, -total))
        is_above = heights >= self._largest((sums - total) / self._running_sums(np.ones(len(v))))
        is_above |= heights == 0
        level = (self._total(heights * is_above) - total) / self._total(1.0 * is_above)
        return top + level, np.maximum(heights - level, 0.0)

    def splits(self, cuts: Array, amounts: Array) -> Array:
        """In each run whose cuts lag behind its amounts, the entry after the greatest lag."""
        total = self._total(amounts)
        lags = self._running_sums((amounts - cuts) / np.where(total > 0, total, 1.0))
        is_worst = (lags == self._largest(lags)) & (
            lags > 4 * EPSILON * self._total(np.ones(len(cuts)))
        )
        worst = np.flatnonzero(is_worst[:-1] & (np.diff(self.labels) == 0))
        return worst[np.diff(self.labels[worst], prepend=-1) > 0] + 1
