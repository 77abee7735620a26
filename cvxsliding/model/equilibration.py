"""A guess at how large each variable will be, from the constants that it is compared with.

This is Sinkhorn-Knopp equilibration of the squared entries of K. It seeks variances s_j for which
the summands K_ij^2 s_j of each row are alike, and their sum r_i is like the row's squared constant,
which is called its anchor. With n_i entries in row i and m_j in column j, a round is

    s <- level * s,   with the median of anchor_i^2 / r_i for level,
    s_j <- m_j / sum_i(n_i K_ij^2 / (r_i w_i)),   where w_i moves row i towards its anchor.

The guess steers the methods, and never the judge.
"""

import numpy as np

from cvxsliding.arrays import TINY, Array, clip, fill_zeros
from cvxsliding.functions.base import Function
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.smooth import Smooth
from cvxsliding.precision import ROUNDOFF

_MOST_ROUNDS = 8
# One round moves a row at most this far towards its constant, so that no single row takes over.
_LARGEST_ROW_FACTOR = 30.0
# A constant this far below the scale of x is what an earlier solve left of a zero, and a limit this
# far above it is never reached. Neither says anything about sizes.
_OUT_OF_SCALE = 1e6
# The rounds end once they move all variances by factors within this one of each other.
_CONVERGED_RATIO = 4.0


def typical_variances(
    f: Smooth, rows: Blocks, counts: Array, curvature: Array, lower: Array, upper: Array
) -> Array:
    """Return the squared typical size of each variable.

    `counts` holds the number of entries in each row, and `curvature` the diagonal of the Hessian of
    the terms that are not among `rows`.
    """
    sinkhorn = _Sinkhorn(f, rows, counts, curvature, lower, upper)
    variances = sinkhorn.start
    for _ in range(_MOST_ROUNDS):
        before = variances
        variances = sinkhorn.improved(before)
        factors = variances / before
        if factors.max() < _CONVERGED_RATIO * factors.min():
            break
    return variances


class _Sinkhorn:
    """The data of the iteration, and the little that one round passes to the next."""

    def __init__(
        self, f: Smooth, rows: Blocks, counts: Array, curvature: Array, lower: Array, upper: Array
    ) -> None:
        self.rows = rows
        self.counts = counts
        self.squares = rows.operator.squares
        # The linear and the quadratic part of the objective count as one more row each.
        self.objective_rows = [row for row in (f.cost**2, curvature) if np.count_nonzero(row) > 1]
        self.largest = np.where(lower == upper, np.inf, fill_zeros(np.maximum(lower**2, upper**2)))
        self.smallest = clip(np.zeros(len(lower)), lower, upper) ** 2
        # The targets are the squares of the minimiser of the quadratic part alone.
        targets = np.where(curvature > 0, f.centre - f.cost / (curvature + TINY), 0.0) ** 2
        self.targets = np.minimum(targets, self.largest)
        self.start = 1 / fill_zeros(self.squares.adjoint(np.ones(rows.size)) + curvature)
        self._start_row_variances = self.squares.apply(self.start)
        self.offset = rows.offset
        self._drop_constants_out_of_scale()
        # Anchors that follow the sizes could run away with them, so only the others set the level.
        self.is_given = self._anchors(np.zeros(rows.size)) != 0
        self._counts_by_column: Array | None = None
        self._last_level = 1.0

    def _anchors(self, sizes: Array) -> Array:
        return self.rows.each(
            lambda function, at: function.reference_sizes(sizes[at], self.offset[at])
        )

    def _drop_constants_out_of_scale(self) -> None:
        """Ignore the constants that are far from the scale of x.

        Only what moves x away from zero shows that scale: a loss, or a row that zero violates.
        """
        offset = self.offset
        row_variances = self._start_row_variances

        def holds_at_zero(g: Function, at: slice) -> Array:
            return g.spread(g.violation(offset[at], np.abs(offset[at])) == 0) & g.is_constraint

        is_inactive = self.rows.each(holds_at_zero) > 0
        sizes = np.abs(self._anchors(np.zeros(len(offset)))) / np.sqrt(row_variances + TINY)
        sizes *= (row_variances > 0) & ((np.abs(offset) > ROUNDOFF) | (offset == 0))
        own_sizes = np.sqrt(np.maximum(self.targets, self.smallest) / self.start)
        largest_size = max(sizes[~is_inactive].max(initial=0.0), own_sizes.max())
        limits = np.concatenate([sizes[is_inactive], np.sqrt(self.largest / self.start)])
        nearest = limits[limits > ROUNDOFF].min(initial=np.inf)
        scale = largest_size if largest_size > ROUNDOFF or nearest == np.inf else nearest
        if scale > 0:
            is_far_limit = is_inactive & (sizes > _OUT_OF_SCALE * scale)
            self.offset = np.where(is_far_limit | (sizes < scale / _OUT_OF_SCALE), 0.0, offset)
            self.targets = self.targets * (own_sizes >= scale / _OUT_OF_SCALE)
            is_far = self.largest > (_OUT_OF_SCALE * scale) ** 2 * self.start
            self.largest = np.where(is_far, np.inf, self.largest)

    def improved(self, variances: Array) -> Array:
        """Take one round: set the common level of all variances, then each against the others."""
        is_first = variances is self.start
        row_variances = self._start_row_variances if is_first else self.squares.apply(variances)
        anchors = self._anchors(np.sqrt(row_variances))
        is_anchored = (anchors != 0) & (row_variances > 0)
        ratios = np.where(is_anchored, anchors**2 / (row_variances + TINY), 0.0)
        level = self._level(ratios, variances)
        row_factors = np.where(is_anchored, _clipped(np.sqrt(ratios / level)), 1.0)
        is_informative = ((self.counts > 1) | is_anchored) & (row_variances > 0)
        variances = variances * level
        row_weights = is_informative * self.counts / (row_variances * level * row_factors + TINY)
        sums = self._column_sums(variances, row_weights)
        change = np.where(sums > 0, self._column_counts(is_informative) / (sums + TINY), 1.0)
        return clip(variances * change, self.smallest, self.largest)

    def _level(self, ratios: Array, variances: Array) -> float:
        """Return the factor on all variances that meets the median constant."""
        given = np.concatenate([ratios[self.is_given], self.targets / variances])
        wanted = _median(given, self.largest / variances)
        last = np.log(self._last_level)
        # Bounds undo a level that they cannot follow. Repeating it would move only the others.
        if np.log(wanted) * last > max(0.7 * last**2, 1.0):
            return 1.0
        self._last_level = wanted
        return wanted

    def _column_sums(self, variances: Array, row_weights: Array) -> Array:
        """Return each variable's summands over their rows' means, summed. Ideally each is 1."""
        sums = variances * self.squares.adjoint(row_weights)
        sums += (self.targets > 0) * _clipped(np.sqrt(variances / (self.targets + TINY)))
        for row in self.objective_rows:
            sums += row * variances * (np.count_nonzero(row) / (row @ variances))
        return sums

    def _column_counts(self, is_informative: Array) -> Array:
        """Return the number of rows that bear on each variable's size."""
        if self._counts_by_column is None:
            counts = self.rows.operator.entrywise(0).adjoint(is_informative.astype(float)) + (
                self.targets > 0
            )
            self._counts_by_column = sum((row > 0 for row in self.objective_rows), counts)
        return self._counts_by_column


def _clipped(factors: Array) -> Array:
    return clip(factors, 1 / _LARGEST_ROW_FACTOR, _LARGEST_ROW_FACTOR)


def _median(ratios: Array, fallback: Array) -> float:
    """Return the median of the positive ratios or, failing those, of the finite fallback."""
    for values in (ratios[ratios > 0], fallback[np.isfinite(fallback)]):
        if len(values):
            return float(np.partition(values, len(values) // 2)[len(values) // 2])
    return 1.0
