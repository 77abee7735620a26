"""The barrier for 2-norms, 2-norm balls and the epigraphs of 2-norms and their squares.

Each group is a point of a second-order cone, scaled as by Nesterov and Todd. Points are rows:
the cone's axis, one spare entry that only squares use, and then z.
"""

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.functions.balls import Ball
from cvxsliding.functions.base import Function
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.epigraph import Epigraph
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.functions.square import Square
from cvxsliding.solvers.newton.barrier.base import Interior


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)[:, None]


def _mirrored(points: Array) -> Array:
    result = -points
    result[:, 0] = points[:, 0]
    return result


def _hyperbolic_norm(points: Array) -> Array:
    radial = np.sqrt(_dot(points[:, 1:], points[:, 1:]))
    return np.sqrt((points[:, :1] - radial) * (points[:, :1] + radial))


def _boosted(unit: Array, points: Array) -> Array:
    """The Lorentz transformation that takes the axis to `unit`."""
    along = _dot(unit, points)
    result = points + (along + points[:, :1]) / (1 + unit[:, :1]) * unit
    result[:, :1] = along
    return result


def _crowding(unit: Array, norm: Array, change: Array) -> float:
    relative = _boosted(_mirrored(unit), change) / norm
    return float((np.sqrt(_dot(relative[:, 1:], relative[:, 1:])) - relative[:, :1]).max())


class Cones(Interior):
    """The point is base + t * direction + scale * z, where t is an entry, an unknown or absent."""

    def __init__(self, function: Function, z: Array, sizes: Array, rates: Array) -> None:
        self.function, self.degree = function, function.groups
        self.has_level, self.is_penalty = (
            isinstance(function, Epigraph),
            isinstance(function, Norm2),
        )
        inner = function.inner if isinstance(function, Epigraph) else function
        self.base, self.direction = np.zeros((2, function.groups, inner.width + 2))
        self.scale = np.ones((function.groups, 1))
        if isinstance(inner, Ball):
            self.base[:, 0] = inner.radius
        elif isinstance(inner, Square):
            # weight |z|^2 <= t says that |(2 sqrt(weight) z, t / c - c)| <= t / c + c.
            unit = np.sqrt(function.grouped(sizes)[:, -1])
            self.base[:, 0], self.base[:, 1], self.direction[:, :2] = unit, -unit, 1 / unit[:, None]
            self.scale[:, 0] = 2 * np.sqrt(inner.weight)
        elif isinstance(inner, Norm2):
            self.direction[:, 0], self.scale[:, 0] = 1.0, inner.weight
        self.slack, self.dual = self.base + self._embedded(z), np.zeros(self.base.shape)
        spread = self.scale[:, 0] * function.grouped(sizes)[:, 0] * np.sqrt(inner.width)
        radial = np.linalg.norm(self.slack[:, 1:], axis=1)
        self.slack[:, 0] = np.maximum(self.slack[:, 0], 1.5 * radial + 0.1 * spread)
        typical = function.grouped(rates * sizes)[:, 0] * np.sqrt(inner.width) / self.scale[:, 0]
        self.dual[:, 0] = 1.0 if self.is_penalty else typical
        self.d_slack = self.d_dual = np.zeros(self.base.shape)

    def _embedded(self, z: Array) -> Array:
        table = self.function.grouped(z)
        points = table[:, -1:] * self.direction if self.has_level else np.zeros(self.base.shape)
        points[:, 2:] = self.scale * table[:, : points.shape[1] - 2]
        return points

    def _rows(self, points: Array) -> Array:
        """The adjoint of `_embedded`."""
        rows = self.scale * points[:, 2:]
        return (np.hstack([rows, _dot(points, self.direction)]) if self.has_level else rows).ravel()

    def _bent(self, points: Array) -> Array:
        """The product with the inverse square of the scaling."""
        return (2 * _dot(self.normal, points) * self.normal - _mirrored(points)) / self.eta**2

    @property
    def y(self) -> Array:
        return -self._rows(self.dual)

    def complementarity(self, length: float = 0.0) -> float:
        return float(np.vdot(self.slack + length * self.d_slack, self.dual + length * self.d_dual))

    def linearise(self, z: Array, sharpest: float) -> Curvature:
        self.slack_norm, self.dual_norm = _hyperbolic_norm(self.slack), _hyperbolic_norm(self.dual)
        self.slack_unit, self.dual_unit = self.slack / self.slack_norm, self.dual / self.dual_norm
        self.eta = np.sqrt(self.slack_norm / self.dual_norm)
        self.normal = _mirrored(self.slack_unit) + self.dual_unit
        self.normal /= np.sqrt(2 + 2 * _dot(self.slack_unit, self.dual_unit))
        self.misfit = self.base + self._embedded(z) - self.slack
        if self.is_penalty:
            self.misfit[:, 0] = 0.0
        radial = np.sqrt(2) * self.scale * self.normal[:, 2:] / self.eta
        diagonal = np.broadcast_to((self.scale / self.eta) ** 2, radial.shape)
        if not (self.has_level or self.is_penalty):
            return Curvature(diagonal.ravel(), (RankOnes.per_group(radial, 1.0),))
        self.coupling = self._bent(self.direction)
        self.stiffness = _dot(self.coupling, self.direction)
        # What is left for z once t has moved to its best place.
        relief = (
            radial
            * np.sqrt(_dot(self.direction, _mirrored(self.direction)) / self.stiffness)
            / self.eta
        )
        if self.is_penalty:
            return Curvature(diagonal.ravel(), (RankOnes.per_group(relief, -1.0),))
        zeros = np.zeros(self.eta.shape)
        face = self.function.grouped(self._rows(self.coupling)) / np.sqrt(self.stiffness)
        corrections = (
            RankOnes.per_group(np.hstack([relief, zeros]), -1.0),
            RankOnes.per_group(face, 1.0),
        )
        return Curvature(np.hstack([diagonal, zeros]).ravel(), corrections)

    def _scaled_dual(self, points: Array) -> Array:
        return self.eta * _boosted(_mirrored(self.normal), points)

    def aim(self, centring: float, correction: float) -> Array:
        self.push = -self.dual - self._bent(self.misfit)
        if centring:
            a, b = _boosted(self.normal, self.d_slack) / self.eta, self._scaled_dual(self.d_dual)
            goal = -correction * (a[:, :1] * b + b[:, :1] * a)
            goal[:, :1] = centring - correction * _dot(a, b)
            middle = self._scaled_dual(self.dual)
            axis = _dot(_mirrored(middle), goal) / (self.slack_norm * self.dual_norm)
            quotient = (goal - axis * middle) / middle[:, :1]
            quotient[:, :1] = axis
            self.push += _boosted(self.normal, quotient) / self.eta
        if self.is_penalty:
            return -self._rows(self.push - self.push[:, :1] / self.stiffness * self.coupling)
        return -self._rows(self.push)

    def follow(self, dz: Array) -> float:
        change = self._embedded(dz)
        if self.is_penalty:
            change[:, :1] = (self.push[:, :1] - _dot(self.coupling, change)) / self.stiffness
        self.d_slack, self.d_dual = change + self.misfit, self.push - self._bent(change)
        if self.is_penalty:
            self.d_dual[:, 0] = 0.0
        return max(
            _crowding(self.slack_unit, self.slack_norm, self.d_slack),
            _crowding(self.dual_unit, self.dual_norm, self.d_dual),
        )

    def advance(self, length: float) -> None:
        self.slack, self.dual = self.slack + length * self.d_slack, self.dual + length * self.d_dual

    def pair(self) -> tuple[Array, Array]:
        function, y = self.function, self.y
        if isinstance(function, Ball):
            return y * function.spread(function.radius / (function.group_norms(y) + TINY)), y
        if isinstance(function, Epigraph) and isinstance(function.inner, Square):
            slope, minus_multiplier = function.parts(y)
            z = slope / (function.inner.smoothness() * function.inner.spread(-minus_multiplier))
            return function.whole(z, function.inner.values(z)), y
        return np.zeros(function.size), y
