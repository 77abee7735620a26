"""Monotone chains inside a prox: isotonic regression, and its duals."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.model.blocks import Block


@dataclass
class Order:
    """x[columns] does not fall along any chain. A chain begins at each of the positions `starts`.

    Row i of the block is scale[i] * (x[columns[links[i]]] - x[columns[links[i] + 1]]) <= 0.
    """

    block: Block
    columns: Array
    starts: Array
    links: Array
    scale: Array
    _last: tuple[Array, Array, tuple[Array, Array]] | None = None

    @classmethod
    def along(cls, block: Block, low: Array, high: Array, scale: Array) -> "Order":
        """From rows x[low] <= x[high] with distinct `low`, and one stride high - low."""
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

    def levelled(self, metric: Array) -> Array:
        """For each of the columns, the largest metric of its chain."""
        return self._spread(np.maximum.reduceat(metric[self.columns], self.starts))

    def project(self, v: Array, step: Array) -> Array:
        means, edges = self._pools(v[self.columns], 1 / step[self.columns])
        x = v.copy()
        x[self.columns] = means.repeat(np.diff(edges))
        return x

    def duals(self, v: Array, step: Array) -> Array:
        """Each link carries what the entries before it in its pool were pushed down by."""
        values, weights = v[self.columns], 1 / step[self.columns]
        means, edges = self._pools(values, weights)
        lengths = np.diff(edges)
        totals = (weights * (values - means.repeat(lengths))).cumsum()
        before = np.concatenate([[0.0], totals])[edges[:-1]]
        pushes = np.maximum(totals - before.repeat(lengths), 0.0)
        pushes[edges[1:] - 1] = 0.0
        return pushes[self.links] / self.scale

    def _spread(self, per_chain: Array) -> Array:
        return per_chain.repeat(np.diff(self.starts, append=len(self.columns)))

    def _pools(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """The value of each run of equal entries in the projection, and the edges of the runs.

        The last are kept, since the duals ask for those of the last projection.
        """
        last = self._last
        if not (last and np.array_equal(values, last[0]) and np.array_equal(weights, last[1])):
            self._last = last = values, weights, self._found_pools(values, weights)
        return last[2]

    def _found_pools(self, values: Array, weights: Array) -> tuple[Array, Array]:
        from scipy.optimize import isotonic_regression

        lifted = values
        if len(self.starts) > 1:
            # One call serves all chains once each lies wholly above the one before.
            least = np.minimum.reduceat(values, self.starts)
            spans = np.maximum.reduceat(values, self.starts) - least + TINY
            lifted = (values - self._spread(least)) / self._spread(spans)
            lifted += self._spread(2.0 * np.arange(len(least)))
        edges = isotonic_regression(lifted, weights=np.maximum(weights, TINY)).blocks
        totals = np.add.reduceat(weights * values, edges[:-1])
        return totals / np.add.reduceat(weights, edges[:-1]), edges
