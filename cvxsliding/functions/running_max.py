"""The function sum_i w_i max(z_1, ..., z_i), as in an average drawdown."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.functions.base import Function, Graph, Unknowns
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.graph import totals
from cvxsliding.functions.maximum import onto_simplex_by_scaling
from cvxsliding.functions.piecewise import at_most_zero
from cvxsliding.operators.affine import Affine


@dataclass(eq=False)
class RunningMax(Function):
    """The function weights @ cummax(z). A dual moves each weight to entries no later than it."""

    weights: Array
    """The weights, which are not negative, with one row for each group."""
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
        """Cut v off at rising levels. Runs of entries with one level are split until none gains."""
        amounts = step * self.weights.ravel()
        is_start = np.arange(self.size) % self.width == 0
        while True:
            runs = _Runs(is_start)
            levels, cuts = runs.cut(v, amounts)
            splits = runs.splits(cuts, amounts)
            if not len(splits):
                return np.minimum(v, levels), cuts / step
            is_start[splits] = True

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        rows = np.flatnonzero(y)
        is_new_group = np.diff(rows // self.width, prepend=0) > 0
        is_new = is_new_group | (np.diff(z[rows], prepend=np.nan) != 0)
        labels = is_new.cumsum() - 1
        means = RankOnes(rows, 1 / np.sqrt(np.bincount(labels)[labels] * step[rows]), -1.0, labels)
        return Curvature((y != 0) / step, (means,) if len(rows) else ())

    def below(self, z: Affine, levels: Affine) -> tuple[Function, Affine]:
        """Return the constraint that the levels rise, and cover z."""
        later = np.flatnonzero(np.arange(self.size) % self.width)
        return at_most_zero(z.minus(levels), levels.take(later - 1).minus(levels.take(later)))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        levels = unknowns(self.size)
        total = totals(levels.scaled(self.weights.ravel()), self.groups)
        return Graph(total.compact(), [self.below(z, levels)])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        """Make each running sum of y at least that of the weights, and their totals equal."""
        due = self.weights.cumsum(axis=1)
        table = onto_simplex_by_scaling(self.grouped(y), due[:, -1])
        sums = table.cumsum(axis=1)
        is_late = (due - sums > 4 * EPSILON * np.sqrt(self.width) * due[:, -1:]).any(axis=1)
        # What is late goes back to the last entry that holds anything, so that zeros stay.
        holds = (table > 0) | (np.arange(self.width) == (due > 0).argmax(axis=1)[:, None])
        holders = np.maximum.accumulate(np.arange(self.size) * holds.ravel())
        repaired = np.diff(np.maximum(sums, due), axis=1, prepend=0.0).ravel()
        repaired = self.grouped(np.bincount(holders, repaired, self.size))
        return np.where(is_late[:, None], repaired, table).ravel(), np.zeros(self.groups)

    def dual_radii(self) -> Array:
        return self.weights.sum(axis=1)

    def floor(self) -> float:
        return -np.inf

    @property
    def work(self) -> float:
        return super().work * (1 + np.log2(self.width)) ** 2 / 4


class _Runs:
    """A partition of a vector into runs of consecutive entries."""

    def __init__(self, is_start: Array) -> None:
        self.starts = np.flatnonzero(is_start)
        self.labels = is_start.cumsum() - 1

    def _running_sums(self, values: Array) -> Array:
        sums = values.cumsum()
        return sums - (sums - values)[self.starts][self.labels]

    def _total(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts)[self.labels]

    def _largest(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self.starts)[self.labels]

    def cut(self, v: Array, amounts: Array) -> tuple[Array, Array]:
        """Return the level above which each run of v holds all its amounts, and what lies above."""
        # Measuring from the top keeps the cuts accurate when v dwarfs the amounts.
        top = self._largest(v)
        total = self._total(amounts)
        heights = v - top
        descending = heights[np.lexsort((-heights, self.labels))]
        sums = self._running_sums(np.maximum(descending, -total))
        is_above = heights >= self._largest((sums - total) / self._running_sums(np.ones(len(v))))
        is_above |= heights == 0
        level = (self._total(heights * is_above) - total) / self._total(is_above.astype(float))
        return top + level, np.maximum(heights - level, 0.0)

    def splits(self, cuts: Array, amounts: Array) -> Array:
        """Return the entry after the greatest lag in each run whose cuts lag its amounts."""
        total = self._total(amounts)
        lags = self._running_sums((amounts - cuts) / np.where(total > 0, total, 1.0))
        rounding = 4 * EPSILON * self._total(np.ones(len(cuts)))
        is_worst = (lags == self._largest(lags)) & (lags > rounding)
        worst = np.flatnonzero(is_worst[:-1] & (np.diff(self.labels) == 0))
        return worst[np.diff(self.labels[worst], prepend=-1) > 0] + 1
