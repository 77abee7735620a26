"""A guess at how large each variable will be, from the constants that it is compared with.

The guess steers the methods and never the judge. It is Sinkhorn's iteration on the squared entries:
it seeks variances for which the summands of each row are alike, and like the row's constant.
"""

import numpy as np

from cvxsliding.arrays import TINY, Array, clip, fill_zeros
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.smooth import Smooth
from cvxsliding.precision import ROUNDOFF

_MOST_ROUNDS = 8
# One round moves a row at most this far towards its constant, so that no single row takes over.
_LONGEST_PULL = 30.0
# A constant this far below the strongest pull is what an earlier solve left of a zero, and a
# limit this far above it is never reached. Neither says anything about sizes.
_OUT_OF_SCALE = 1e6
# The rounds end once they move all variances by factors within this one of each other.
_SETTLED = 4.0


def typical_variances(
    f: Smooth, rows: Blocks, counts: Array, curvature: Array, lower: Array, upper: Array
) -> Array:
    """`counts` holds the entries of each row, and `curvature` the diagonal outside of `rows`."""
    balance = _Balance(f, rows, counts, curvature, lower, upper)
    variances = balance.start
    for _ in range(_MOST_ROUNDS):
        before, variances = variances, balance.improved(variances)
        drift = variances / before
        if drift.max() < _SETTLED * drift.min():
            break
    return variances


class _Balance:
    def __init__(
        self, f: Smooth, rows: Blocks, counts: Array, curvature: Array, lower: Array, upper: Array
    ) -> None:
        self.rows, self.counts, self.squares = rows, counts, rows.operator.squares
        # The linear and the quadratic part of the objective count as one more row each.
        self.objective_rows = [row for row in (f.cost**2, curvature) if np.count_nonzero(row) > 1]
        self.largest = np.where(lower == upper, np.inf, fill_zeros(np.maximum(lower**2, upper**2)))
        self.smallest = clip(np.zeros(len(lower)), lower, upper) ** 2
        # Where the quadratic part alone would put each variable.
        targets = np.where(curvature > 0, f.centre - f.cost / (curvature + TINY), 0.0) ** 2
        self.targets = np.minimum(targets, self.largest)
        self.start = 1 / fill_zeros(self.squares.adjoint(np.ones(rows.size)) + curvature)
        self._start_spread = self.squares.apply(self.start)
        self.offset = rows.offset
        self._drop_constants_out_of_scale()
        # Anchors that follow the sizes could run away with them, so only the others set the level.
        self.is_given = self._anchors(np.zeros(rows.size)) != 0
        self._votes: Array | None = None
        self._last_level = 1.0

    def _anchors(self, sizes: Array) -> Array:
        return self.rows.each(
            lambda function, at: function.reference_sizes(sizes[at], self.offset[at])
        )

    def _drop_constants_out_of_scale(self) -> None:
        """Only what pulls x away from zero, a loss or a row broken there, shows its scale."""
        offset, spread = self.offset, self._start_spread
        is_slack = self.rows.each(
            lambda g, at: (
                g.spread(g.violation(offset[at], np.abs(offset[at])) == 0) & g.is_constraint
            )
        )
        is_slack = is_slack > 0
        sizes = np.abs(self._anchors(np.zeros(len(offset)))) / np.sqrt(spread + TINY)
        sizes *= (spread > 0) & ((np.abs(offset) > ROUNDOFF) | (offset == 0))
        own_sizes = np.sqrt(np.maximum(self.targets, self.smallest) / self.start)
        pull = max(sizes[~is_slack].max(initial=0.0), own_sizes.max())
        limits = np.concatenate([sizes[is_slack], np.sqrt(self.largest / self.start)])
        nearest = limits[limits > ROUNDOFF].min(initial=np.inf)
        scale = pull if pull > ROUNDOFF or nearest == np.inf else nearest
        if scale > 0:
            is_idle = is_slack & (sizes > _OUT_OF_SCALE * scale)
            self.offset = np.where(is_idle | (sizes < scale / _OUT_OF_SCALE), 0.0, offset)
            self.targets = self.targets * (own_sizes >= scale / _OUT_OF_SCALE)
            is_far = self.largest > (_OUT_OF_SCALE * scale) ** 2 * self.start
            self.largest = np.where(is_far, np.inf, self.largest)

    def improved(self, variances: Array) -> Array:
        """One round: the common level of all variances, then each against the others."""
        spread = self._start_spread if variances is self.start else self.squares.apply(variances)
        anchors = self._anchors(np.sqrt(spread))
        is_anchored = (anchors != 0) & (spread > 0)
        ratios = np.where(is_anchored, anchors**2 / (spread + TINY), 0.0)
        level = self._level(ratios, variances)
        pulls = np.where(is_anchored, _limited(np.sqrt(ratios / level)), 1.0)
        is_telling = ((self.counts > 1) | is_anchored) & (spread > 0)
        variances = variances * level
        shares = self._shares(variances, is_telling * self.counts / (spread * level * pulls + TINY))
        change = np.where(shares > 0, self._voters(is_telling) / (shares + TINY), 1.0)
        return clip(variances * change, self.smallest, self.largest)

    def _level(self, ratios: Array, variances: Array) -> float:
        """The factor on all variances that meets the middle constant."""
        given = np.concatenate([ratios[self.is_given], self.targets / variances])
        wanted, last = _middle(given, self.largest / variances), np.log(self._last_level)
        # Bounds undo a level that they cannot follow. Repeating it would move only the others.
        if np.log(wanted) * last > max(0.7 * last**2, 1.0):
            return 1.0
        self._last_level = wanted
        return wanted

    def _shares(self, variances: Array, row_weights: Array) -> Array:
        """Each variable's part in its rows, summed. In balance, its part in each is 1."""
        shares = variances * self.squares.adjoint(row_weights)
        shares += (self.targets > 0) * _limited(np.sqrt(variances / (self.targets + TINY)))
        for row in self.objective_rows:
            shares += row * variances * (np.count_nonzero(row) / (row @ variances))
        return shares

    def _voters(self, is_telling: Array) -> Array:
        """How many rows have a say in each variable."""
        if self._votes is None:
            votes = self.rows.operator.entrywise(0).adjoint(is_telling * 1.0) + (self.targets > 0)
            self._votes = sum((row > 0 for row in self.objective_rows), votes)
        return self._votes


def _limited(factors: Array) -> Array:
    return clip(factors, 1 / _LONGEST_PULL, _LONGEST_PULL)


def _middle(ratios: Array, fallback: Array) -> float:
    """The median of the positive ratios, or failing those, of the finite fallback."""
    for values in (ratios[ratios > 0], fallback[np.isfinite(fallback)]):
        if len(values):
            return float(np.partition(values, len(values) // 2)[len(values) // 2])
    return 1.0
