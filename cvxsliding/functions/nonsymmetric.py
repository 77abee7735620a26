"""The exponential cone and the power cone, whose projections each solve one scalar equation.

K_exp = closure of {(x, y, z) : y exp(x / y) <= z, y > 0}
K_pow = {(x, y, z) : x^a y^(1 - a) >= |z|, x >= 0, y >= 0}
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.functions.cone import Cone
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.roots import increasing_root

# The exponential of minus this is below every positive double.
_UNDERFLOW = 750.0


class _CurvedCone(Cone):
    """A cone in three dimensions. Its abstract methods take one normalised point per column."""

    @property
    def work(self) -> float:
        """The cost of a projection, which searches for a root."""
        return 15 * super().work

    @abstractmethod
    def _split(self, v: Array) -> tuple[Array, Array]:
        """Return the projections on the cone and on its polar."""

    @abstractmethod
    def _is_flat(self, v: Array) -> Array:
        """Return whether v is projected entry by entry, onto a flat face or an edge."""

    @abstractmethod
    def _inverse_curvature(self, z: Array, y: Array, tangent: Array) -> Array:
        """Return 1 / (the multiplier times the boundary's curvature along the tangent)."""

    def _lengths(self, v: Array) -> Array:
        return np.abs(self.grouped(v)).max(axis=1) + TINY

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        length = self._lengths(v)
        z, y = ((part * length).T.ravel() for part in self._split(self.grouped(v).T / length))
        return np.where(self.everywhere(y == 0), v, z), y / step

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        length = self._lengths(v)
        v, z, y = (self.grouped(part).T / length for part in (v, z, y * step))
        is_polar = ~z.any(axis=0)
        is_curved = y.any(axis=0) & ~is_polar & ~self._is_flat(v)
        normal = _normalised(y)
        tangent = _normalised(np.cross(_normalised(z), normal, axis=0))
        fraction = np.nan_to_num(1 / (1 + self._inverse_curvature(z, y, tangent)))
        root = is_curved / np.sqrt(step[::3])
        across = RankOnes.per_group((normal * root).T, 1.0)
        along = RankOnes.per_group((tangent * np.sqrt(fraction) * root).T, 1.0)
        return Curvature((is_polar | (~is_curved & (y != 0))).T.ravel() / step, (across, along))


def _normalised(columns: Array) -> Array:
    columns = columns / (np.abs(columns).max(axis=0) + TINY)
    return columns / (np.linalg.norm(columns, axis=0) + TINY)


def _exp_perspective(x: Array, y: Array) -> Array:
    """Return y exp(x / y), closed at y = 0."""
    on_edge = np.where((y == 0) & (x <= 0), 0.0, np.inf)
    return np.where(y > 0, np.exp(x / y + np.log(y)), on_edge)


class ExponentialCone(_CurvedCone):
    """The constraint y exp(x / y) <= z with y >= 0, where each group is (x, y, z)."""

    name = "exponential cone"

    def __init__(self, groups: int) -> None:
        super().__init__(groups, 3)

    def _is_flat(self, v: Array) -> Array:
        return (v[0] <= 0) & (v[1] <= 0)

    def _split(self, v: Array) -> tuple[Array, Array]:
        """Solve v = a (r, 1, e^r) + b (1, 1 - r, -e^-r) with a, b > 0, as one equation in r."""
        x, y, z = v
        inside, polar = _exp_perspective(x, y) <= z, _exp_perspective(y - x, x) <= -z
        is_flat = self._is_flat(v)
        r = self._ratio(v, ~(inside | polar | is_flat))
        a, b = np.maximum([(r - 1) * x + y, x - r * y], 0.0) / (r * r - r + 1)
        # The coefficient of the large exponential is mostly rounding: the last entry fixes it.
        small = np.exp(-np.abs(r))
        top = np.maximum(np.where(r > 0, z + b * small, a * small), 0.0)
        bottom = np.maximum(np.where(r > 0, b * small, a * small - z), 0.0)
        a, b = np.where(r > 0, top * small, a), np.where(r > 0, b, bottom * small)
        on_face = np.array([x, 0 * y, np.maximum(z, 0.0)])
        cases = [inside, polar, is_flat]
        on_cone = np.select(cases, [v, 0 * v, on_face], np.array([a * r, a, top]))
        on_polar = np.select(cases, [0 * v, v, v - on_face], np.array([b, b * (1 - r), -bottom]))
        return on_cone, on_polar

    @staticmethod
    def _ratio(v: Array, is_needed: Array) -> Array:
        """Return the ratio r of `_split` where it is needed, and 0 elsewhere."""
        x, y, z = v
        lower = np.where(x > 0, np.minimum(1 - y / x, 1e100), -np.inf)
        upper = np.where(y > 0, np.maximum(x / y, -1e100), np.inf)
        upper = np.where(is_needed, np.minimum(upper, np.maximum(lower, 0.0) + _UNDERFLOW), 0.0)
        lower = np.where(is_needed, np.maximum(lower, np.minimum(upper, 0.0) - _UNDERFLOW), 0.0)

        def equation(r: Array) -> tuple[Array, Array]:
            # A logarithm of the positive summands over the negative ones, which is nearly linear.
            a, b = np.maximum([(r - 1) * x + y, x - r * y], 0.0)
            small = np.exp(-np.abs(r))
            size = r * r - r + 1
            up, down = np.where(r > 0, 1.0, small**2), np.where(r > 0, small**2, 1.0)
            below, above = np.maximum(-z, 0.0) * small, np.maximum(z, 0.0) * small
            gain, loss = a * up + below * size + TINY, b * down + above * size + TINY
            gain_slope = (a + x) * up + below * (2 * r - 1)
            loss_slope = -(b + y) * down + above * (2 * r - 1)
            slope = gain_slope / gain - loss_slope / loss
            # Next to an end of the bracket, a steep slope is no sign of a root nearby.
            value = np.log(gain / loss)
            return value, np.where(np.abs(slope) * 1e-8 * (1 + np.abs(r)) < 1, slope, np.nan)

        margin = np.minimum((upper - lower) / 2, 1.0)
        return increasing_root(equation, lower, upper, clip(0 * x, lower + margin, upper - margin))

    def _inverse_curvature(self, z: Array, y: Array, tangent: Array) -> Array:
        deviation = tangent[0] - np.nan_to_num(z[0] / z[1]) * tangent[1]
        return z[1] / (y[0] * deviation**2 + TINY)

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        """Move the cheapest entry into the polar cone, a exp(b / a - 1) <= -c with a >= 0."""
        a, b, c = self.grouped(y).T
        a, c = np.maximum(a, 0.0), np.minimum(c, 0.0)
        highest = np.where(a > 0, a * (1 + np.log(-c) - np.log(a)), 0.0)
        lowered_b = [a, np.minimum(b, highest), c]
        lowered_c = [a, b, np.minimum(c, -_exp_perspective(b - a, a))]
        on_edge = [0 * a, np.minimum(b, 0.0), c]
        options = np.array([lowered_b, lowered_c, on_edge])
        best = np.abs(options - [a, b, c]).sum(axis=1).argmin(axis=0)
        return options[best, :, np.arange(self.groups)].ravel(), np.zeros(self.groups)

    def violation(self, z: Array, sizes: Array) -> Array:
        """Return the least of three repairs: raising z, lowering x, and moving to x = 0."""
        x, y, top = self.grouped(z).T
        x_size, y_size, top_size = self.grouped(sizes).T + TINY
        signs = np.maximum(-y / y_size, -top / top_size)
        y, top = np.maximum(y, 0.0), np.maximum(top, 0.0)
        repairs = [
            (_exp_perspective(x, y) - top) / top_size,
            (x - np.where(y > 0, y * (np.log(top) - np.log(y)), 0.0)) / x_size,
            np.maximum(x / x_size, (y - top) / (y_size + top_size)),
        ]
        return np.maximum(np.maximum(signs, np.min(repairs, axis=0)), 0.0)


class PowerCone(_CurvedCone):
    """The constraint x^a y^(1 - a) >= |z| with x, y >= 0. Each group (x, y, z) has its own a."""

    name = "power cone"
    per_group = ("exponent",)

    def __init__(self, exponent: Array) -> None:
        super().__init__(len(exponent), 3)
        self.exponent = exponent
        self._powers = np.array([exponent, 1 - exponent])

    def _mean(self, pair: Array) -> Array:
        return (np.maximum(pair, 0.0) ** self._powers).prod(axis=0)

    def _is_flat(self, v: Array) -> Array:
        return v[2] == 0

    def _split(self, v: Array) -> tuple[Array, Array]:
        """Solve one equation in the log-odds of the fraction of |z| that the projection keeps."""
        pair = v[:2]
        size = np.abs(v[2])
        powers = self._powers
        inside = (pair >= 0).all(axis=0) & (self._mean(pair) >= size)
        polar = (pair <= 0).all(axis=0) & (self._mean(-pair / powers) >= size)

        def moved(odds: Array) -> tuple[Array, Array]:
            """Return the new x and y, and by how much they rose."""
            product = powers * size**2 * expit(odds) * expit(-odds)
            large = (np.abs(pair) + np.sqrt(pair**2 + 4 * product)) / 2
            small = product / (large + TINY)
            return np.where(pair > 0, large, small), np.where(pair > 0, small, large)

        def equation(odds: Array) -> tuple[Array, Array]:
            new, rise = moved(odds)
            value = np.log(size * expit(odds) + TINY) - (powers * np.log(new + TINY)).sum(axis=0)
            response = (powers * rise / (new + rise + TINY)).sum(axis=0)
            return value, expit(-odds) + response * np.tanh(odds / 2)

        bracket = np.where(inside | polar | (size == 0), 0.0, _UNDERFLOW / 2)
        odds = increasing_root(equation, -bracket, bracket, 0 * bracket)
        new, rise = moved(odds)
        z, y = np.vstack([new, v[2] * expit(odds)]), np.vstack([-rise, v[2] * expit(-odds)])
        return np.select([inside, polar], [v, 0 * v], z), np.select([inside, polar], [0 * v, v], y)

    def _inverse_curvature(self, z: Array, y: Array, tangent: Array) -> Array:
        deviation = tangent[0] / z[0] - tangent[1] / z[1]
        return 1 / (z[2] * y[2] * self._powers.prod(axis=0) * deviation**2)

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        table = self.grouped(y).T
        pair = np.minimum(table[:2], 0.0)
        limit = self._mean(-pair / self._powers)
        return np.vstack([pair, clip(table[2], -limit, limit)]).T.ravel(), np.zeros(self.groups)

    def violation(self, z: Array, sizes: Array) -> Array:
        """Return the least of three repairs: shrinking z, raising x, and raising y."""
        table = self.grouped(z).T
        sizes = self.grouped(sizes).T + TINY
        pair = np.maximum(table[:2], 0.0)
        size = np.abs(table[2])
        needed = (size / (pair[::-1] ** self._powers[::-1])) ** (1 / self._powers)
        by_raising = np.fmin(*(needed - pair) / sizes[:2])
        repair = np.fmin((size - self._mean(pair)) / sizes[2], by_raising)
        return np.maximum(np.maximum((-table[:2] / sizes[:2]).max(axis=0), repair), 0.0)

    def restricted(self, groups: Array) -> "PowerCone":
        return PowerCone(self.exponent[groups])

    def joined(self, others: Sequence["PowerCone"]) -> "PowerCone":
        return PowerCone(np.concatenate([part.exponent for part in (self, *others)]))
