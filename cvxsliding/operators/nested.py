"""A product of large operators, with the sizes of the matrix that it equals.

For K = AB, the product of the factors' squares has the entries sum_k (A_ik B_kj)^2, which ignore
all cancellation. Over many factors they exceed K_ij^2 exponentially, as for the powers of a stable
matrix that is not normal. So they are capped by Hutchinson's estimate from random products:

    sum_j (K_ij x_j)^2 = E (K (x * g))_i^2,  with g standard normal.
"""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.caching import cached_property
from cvxsliding.operators.base import Operator, RankOne, VectorMap, probed_squares
from cvxsliding.operators.composite import Product

# An estimate of a size is this many times too small but once in a million: see `PROBES`.
_PROBE_MARGIN = 8.0


class NestedProduct(Product):
    """A product whose sizes are checked against random probes."""

    def row_sizes(self, x: Array) -> Array:
        return _capped(super().row_sizes, self.apply, x)

    def column_sizes(self, y: Array) -> Array:
        return _capped(super().column_sizes, self.adjoint, y)

    def entrywise(self, power: int) -> Operator:
        return self.squares if power else self._pattern

    @cached_property
    def squares(self) -> Operator:
        """The product of the factors' squares, unless probes of a row or a column refute it."""
        all_rows = np.ones(self.shape[0])
        all_columns = np.ones(self.shape[1])
        row_sums = probed_squares(self.apply, all_columns)
        column_sums = probed_squares(self.adjoint, all_rows)
        by_factors = super().entrywise(2)
        with np.errstate(over="ignore", invalid="ignore"):
            rows_agree = by_factors.apply(all_columns) <= _PROBE_MARGIN**2 * row_sums
            columns_agree = by_factors.adjoint(all_rows) <= _PROBE_MARGIN**2 * column_sums
        if rows_agree.all() and columns_agree.all():
            return by_factors
        return RankOne.with_sums(row_sums, column_sums)

    @cached_property
    def _pattern(self) -> Operator:
        """The factors' patterns count paths, of which a row can have many more than entries."""
        paths = super().entrywise(0)
        with np.errstate(over="ignore", invalid="ignore"):
            in_rows = paths.apply(np.ones(self.shape[1]))
            in_columns = paths.adjoint(np.ones(self.shape[0]))
        has_row = in_rows != 0
        has_column = in_columns != 0
        if in_rows.max(initial=0.0) <= has_column.sum():
            return paths
        return RankOne(has_row.astype(float), has_column.astype(float))


def _capped(sizes: VectorMap, multiply: VectorMap, vector: Array) -> Array:
    """Return each size by the factors, which has no noise, unless a probe refutes it."""
    with np.errstate(over="ignore", invalid="ignore"):
        by_factors = sizes(vector)
    probed = np.sqrt(probed_squares(multiply, vector))
    return np.where(by_factors <= _PROBE_MARGIN * probed, by_factors, probed)
