"""The projection on monotone chains, which is weighted isotonic regression, and its duals.

    minimise sum((x - v)^2 / step) / 2   subject to   x_1 <= x_2 <= ... along each chain.

The pool-adjacent-violators algorithm finds runs of equal entries, the pools. Each takes its
weighted mean of v.
"""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.model.blocks import Block


@dataclass
class MonotoneChains:
    """The constraint that x[columns] rises along each chain. The chains begin at `starts`.

    Row i of the block is scale[i] * (x[columns[links[i]]] - x[columns[links[i] + 1]]) <= 0.
    """

    block: Block
    columns: Array
    starts: Array
    links: Array
    scale: Array
    _last: tuple[Array, Array, tuple[Array, Array]] | None = None

    @classmethod
    def along(cls, block: Block, low: Array, high: Array, scale: Array) -> "MonotoneChains":
        """Build the chains from rows x[low] <= x[high], with distinct `low` and one stride."""
        stride = high[0] - low[0]
        rank = (low * np.sign(stride)).argsort(kind="stable")
        if abs(stride) > 1:
            rank = rank[(low[rank] % stride).argsort(kind="stable")]
        is_first = np.concatenate([[True], low[rank[1:]] != high[rank[:-1]]])
        links = np.empty(len(low), dtype=np.intp)
        links[rank] = np.arange(len(low)) + is_first.cumsum() - 1
        columns = np.empty(len(low) + is_first.sum(), dtype=np.intp)
        columns[links], columns[links + 1] = low, high
        return cls(block, columns, links[rank[is_first]], links, scale)

    def chain_maxima(self, metric: Array) -> Array:
        """Return, for each of the columns, the largest metric of its chain."""
        return self._spread(np.maximum.reduceat(metric[self.columns], self.starts))

    def project(self, v: Array, step: Array) -> Array:
        means, edges = self._pools(v[self.columns], 1 / step[self.columns])
        x = v.copy()
        x[self.columns] = means.repeat(np.diff(edges))
        return x

    def duals(self, v: Array, step: Array) -> Array:
        """Return the links' multipliers: the running sums of (v - x) / step within each pool."""
        values = v[self.columns]
        weights = 1 / step[self.columns]
        means, edges = self._pools(values, weights)
        lengths = np.diff(edges)
        totals = (weights * (values - means.repeat(lengths))).cumsum()
        before = np.concatenate([[0.0], totals])[edges[:-1]]
        multipliers = np.maximum(totals - before.repeat(lengths), 0.0)
        multipliers[edges[1:] - 1] = 0.0
        return multipliers[self.links] / self.scale

    def _spread(self, per_chain: Array) -> Array:
        return per_chain.repeat(np.diff(self.starts, append=len(self.columns)))

    def _pools(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """Return the mean of each pool, and the edges between the pools.

        The last result is kept, since the duals ask for the pools of the last projection.
        """
        last = self._last
        if not (last and np.array_equal(values, last[0]) and np.array_equal(weights, last[1])):
            self._last = last = values, weights, self._pool_adjacent_violators(values, weights)
        return last[2]

    def _pool_adjacent_violators(self, values: Array, weights: Array) -> tuple[Array, Array]:
        from scipy.optimize import isotonic_regression

        separated = values
        if len(self.starts) > 1:
            # One call serves all chains once each lies wholly above the one before.
            least = np.minimum.reduceat(values, self.starts)
            spans = np.maximum.reduceat(values, self.starts) - least + TINY
            separated = (values - self._spread(least)) / self._spread(spans)
            separated += self._spread(2.0 * np.arange(len(least)))
        edges = isotonic_regression(separated, weights=np.maximum(weights, TINY)).blocks
        totals = np.add.reduceat(weights * values, edges[:-1])
        return totals / np.add.reduceat(weights, edges[:-1]), edges
