"""Barriers for duals in intervals, and for the polyhedra that a few more unknowns make so."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.balls import Ball
from cvxsliding.functions.base import Function
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.solvers.newton.barrier.base import Interior


class Intervals(Interior):
    """Each finite slope is a side, with the room left for the dual and a multiplier.

    Subclasses put more rows behind their function, and eliminate the unknowns that join them.
    """

    def __init__(self, rows: Piecewise, dual: Array, z: Array, sizes: Array, rates: Array) -> None:
        self.rows, self.dual, self.rates = rows, dual, rates
        is_open = rows.lower < rows.upper
        above = np.flatnonzero((rows.upper < np.inf) & is_open)
        below = np.flatnonzero((rows.lower > -np.inf) & is_open)
        self.owner = np.concatenate([above, below])
        self.signs = np.concatenate([np.ones(len(above)), -np.ones(len(below))])
        self.slopes = np.concatenate([rows.upper[above], rows.lower[below]])
        self.softness = np.where(is_open, rows.softness, np.inf)
        self.degree = len(self.owner)
        self.room = self.signs * (self.slopes - dual[self.owner])
        level = self.room @ (np.abs(z) + 0.1 * sizes)[self.owner] / max(self.degree, 1)
        self.side = np.maximum(self.signs * z[self.owner], 0.0)
        self.side += np.minimum(level / self.room, 1e3 * sizes[self.owner])
        self.used = self.d_side = np.zeros(self.degree)

    @classmethod
    def of(cls, function: Piecewise, z: Array, sizes: Array, rates: Array) -> "Intervals":
        typical, has_lower, has_upper = (
            rates * sizes,
            function.lower > -np.inf,
            function.upper < np.inf,
        )
        one_sided = typical * (has_lower * 1.0 - has_upper)
        middle = (function.lower + function.upper) / 2
        return cls(function, np.where(has_lower & has_upper, middle, one_sided), z, sizes, rates)

    def _expanded(self, z: Array) -> Array:
        return z

    def _collected(self, dual: Array) -> Array:
        return dual

    def _curvature(self) -> Curvature:
        return Curvature(self.weights)

    def _expanded_step(self, dz: Array) -> Array:
        """The change of every row, with the best change of the eliminated unknowns."""
        return dz

    def _per_row(self, values: Array) -> Array:
        return np.bincount(self.owner, values, len(self.dual))

    @property
    def y(self) -> Array:
        return self._collected(self.dual)

    def complementarity(self, length: float = 0.0) -> float:
        if not length:
            return self.room @ self.side
        return (self.room - length * self.used) @ (self.side + length * self.d_side)

    def linearise(self, z: Array, sharpest: float) -> Curvature:
        self.ratio, self._size = self.side / self.room, len(z)
        self.weights = 1 / (self.softness + self._per_row(self.ratio) + 1 / (sharpest * self.rates))
        self._misfit = self._expanded(z) - self.rows.softness * self.dual
        return self._curvature()

    def aim(self, centring: float, correction: float) -> Array:
        self.target, self.push = 0.0, self._misfit
        if centring:
            self.target = (centring + correction * self.used * self.d_side) / self.room
            self.push = self._misfit - self._per_row(self.signs * self.target)
        return self._collected(
            self.weights * (self._expanded_step(np.zeros(self._size)) + self.push)
        )

    def follow(self, dz: Array) -> float:
        self.d_dual = self.weights * (self._expanded_step(dz) + self.push)
        self.used = self.signs * self.d_dual[self.owner]
        self.d_side = self.target - self.side + self.ratio * self.used
        return max(
            (self.used / self.room).max(initial=0), -(self.d_side / self.side).min(initial=0)
        )

    def advance(self, length: float) -> None:
        self.dual = self.dual + length * self.d_dual
        self.room, self.side = self.room - length * self.used, self.side + length * self.d_side

    def pair(self) -> tuple[Array, Array]:
        """A soft row's z follows from its dual. Otherwise zero will do, where every y is valid."""
        y = np.clip(self.dual, self.rows.lower, self.rows.upper)
        return self.rows.softness * y, y


class Largest(Intervals):
    """The largest entries of each group: rows z - threshold, whose duals have a fixed sum."""

    def __init__(
        self, function: Function, cap: Array, total: Array, z: Array, sizes: Array, rates: Array
    ) -> None:
        self.function, self.is_signed = function, function.is_sign_symmetric
        self.threshold = np.zeros((function.groups, 1))
        table = self._expanded(z).reshape(function.groups, -1)
        count = table.shape[1]
        rank = np.minimum(np.floor(total / cap).astype(int), count - 1)
        self.threshold = np.sort(table, axis=1)[np.arange(len(table)), -1 - rank][:, None]
        rows = Piecewise(np.zeros(table.size), cap.repeat(count), np.zeros(table.size))
        sizes, rates = np.abs(self._signed(sizes)).ravel(), np.abs(self._signed(rates)).ravel()
        super().__init__(rows, (total / count).repeat(count), self._expanded(z), sizes, rates)

    def _signed(self, z: Array) -> Array:
        table = self.function.grouped(z)
        return np.hstack([table, -table]) if self.is_signed else table

    def _expanded(self, z: Array) -> Array:
        return (self._signed(z) - self.threshold).ravel()

    def _collected(self, dual: Array, sign: float = -1.0) -> Array:
        if not self.is_signed:
            return dual
        halves = dual.reshape(self.function.groups, 2, -1)
        return (halves[:, 0] + sign * halves[:, 1]).ravel()

    def _curvature(self) -> Curvature:
        self._table = self.weights.reshape(self.function.groups, -1)
        self._totals = self._table.sum(axis=1, keepdims=True)
        mean = self.function.grouped(self._collected(self.weights)) / np.sqrt(self._totals)
        return Curvature(self._collected(self.weights, 1.0), (RankOnes.per_group(mean, -1.0),))

    def _expanded_step(self, dz: Array) -> Array:
        moved = self._signed(dz)
        pulls = self._table * (moved + self.push.reshape(moved.shape))
        self.d_threshold = pulls.sum(axis=1, keepdims=True) / self._totals
        return (moved - self.d_threshold).ravel()

    def advance(self, length: float) -> None:
        super().advance(length)
        self.threshold = self.threshold + length * self.d_threshold

    def pair(self) -> tuple[Array, Array]:
        size = self.function.size
        return np.zeros(size), self.function.project(self.y, np.ones(size))


class Diamond(Intervals):
    """One l1 ball: the rows z - u, -z - u and sum(u) - radius."""

    def __init__(self, ball: Ball, z: Array, sizes: Array, rates: Array) -> None:
        self.radius, self.u = ball.radius[0], np.abs(z) + ball.radius[0] / ball.width
        multiplier = rates[0] * sizes[0]
        dual = np.append(np.full(2 * ball.width, multiplier / 2), multiplier)
        sizes = np.append(np.tile(sizes, 2), self.radius)
        super().__init__(
            Piecewise.nonpositive(len(dual)), dual, self._expanded(z), sizes, dual / sizes
        )

    def _expanded(self, z: Array) -> Array:
        return np.concatenate([z - self.u, -z - self.u, [self.u.sum() - self.radius]])

    def _collected(self, dual: Array) -> Array:
        return dual[: len(self.u)] - dual[len(self.u) : -1]

    def _curvature(self) -> Curvature:
        self._halves = up, down = self.weights[:-1].reshape(2, -1)
        self._both = up + down
        self._give = 1 / self.weights[-1] + (1 / self._both).sum()
        face = (up - down) / self._both / np.sqrt(self._give)
        return Curvature(4 * up * down / self._both, (RankOnes.per_group(face[None], 1.0),))

    def _expanded_step(self, dz: Array) -> Array:
        (up, down), (push_up, push_down) = self._halves, self.push[:-1].reshape(2, -1)
        free = (up * (push_up + dz) + down * (push_down - dz)) / self._both
        d_multiplier = (free.sum() + self.push[-1]) / self._give
        self.du = free - d_multiplier / self._both
        last = d_multiplier / self.weights[-1] - self.push[-1]
        return np.concatenate([dz - self.du, -dz - self.du, [last]])

    def advance(self, length: float) -> None:
        super().advance(length)
        self.u = self.u + length * self.du

    def pair(self) -> tuple[Array, Array]:
        y, vertex = self.y, np.zeros(len(self.u))
        top = np.abs(y).argmax()
        vertex[top] = self.radius * np.sign(y[top])
        return vertex, y
