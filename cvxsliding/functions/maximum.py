"""The functions max(z) and max(|z|) of each group, whose dual sets are a simplex and an l1 ball."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import EPSILON, TINY, Array
from cvxsliding.functions.base import Function, Graph, Unknowns, Weighted
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.graph import repeated
from cvxsliding.functions.piecewise import at_most_zero
from cvxsliding.operators.affine import Affine


def project_on_simplex(points: Array, totals: Array) -> Array:
    """Return each row projected onto {y >= 0, sum(y) = total}."""
    # Measuring from the top keeps the result accurate when the points dwarf the total.
    points = points - points.max(axis=1, keepdims=True)
    descending = -np.sort(-points, axis=1)
    thresholds = (descending.cumsum(axis=1) - totals[:, None]) / np.arange(1, points.shape[1] + 1)
    return np.maximum(points - thresholds.max(axis=1, keepdims=True), 0.0)


def onto_simplex_by_scaling(points: Array, totals: Array) -> Array:
    """Return each row scaled into {y >= 0, sum(y) = total}, its zeros kept unless all are zero."""
    points = np.maximum(points, 0.0)
    points = np.where(points.any(axis=1, keepdims=True), points, 1.0)
    excess = points.sum(axis=1) / totals
    return points / np.where(np.abs(excess - 1) <= 4 * EPSILON, 1.0, excess)[:, None]


def project_on_l1_ball(points: Array, radii: Array) -> Array:
    """Return each row projected onto {sum(|y|) <= radius}."""
    sizes = np.abs(points)
    outside = sizes.sum(axis=1) > radii
    return np.where(outside[:, None], np.sign(points) * project_on_simplex(sizes, radii), points)


class OfOrderStatistics(Function):
    """A function of each group's sorted entries, or of its sorted absolute values."""

    absolute: bool
    parameters = ("absolute",)

    def _keys(self, z: Array) -> Array:
        """Return the values that are sorted, with one row for each group."""
        return self.grouped(np.abs(z) if self.absolute else z)

    @property
    def is_sign_symmetric(self) -> bool:
        return self.absolute

    def floor(self) -> float:
        return 0.0 if self.absolute else -np.inf


@dataclass(eq=False)
class Max(OfOrderStatistics, Weighted):
    """The function weight * max(z), or weight * max(|z|) if it is `absolute`."""

    absolute: bool = False
    name = "max of affines"

    def values(self, z: Array) -> Array:
        return self.weight * self._keys(z).max(axis=1)

    def project(self, w: Array, rate: Array) -> Array:
        onto = project_on_l1_ball if self.absolute else project_on_simplex
        return onto(self.grouped(w), self.weight).ravel()

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        w = v / step
        y = self.project(w, step)
        return np.where(y == w, 0.0, v - step * y), y

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        inside = self.everywhere(z == 0) & self.absolute
        signs = np.where(inside, 0.0, np.sign(y))
        normal = signs / (self.spread(self.group_norms(signs)) * np.sqrt(step) + TINY)
        diagonal = (inside | (y != 0)) / step
        return Curvature(diagonal, (RankOnes.per_group(self.grouped(normal), -1.0),))

    def subgradient(self, z: Array) -> Array:
        top = self._keys(z).argmax(axis=1)
        y = np.zeros(self.size)
        y[top + self.width * np.arange(self.groups)] = self.weight
        return y * np.sign(z) if self.absolute else y

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        level = unknowns(self.groups)
        pieces = [z, z.scaled(-1.0)] if self.absolute else [z]
        rows = [piece.minus(repeated(level, self.width)) for piece in pieces]
        return Graph(level.scaled(self.weight), [at_most_zero(*rows)])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        if self.absolute:
            return self._within_unit_ball(y, self.group_sums(np.abs(y)) / self.weight)
        return onto_simplex_by_scaling(self.grouped(y), self.weight).ravel(), np.zeros(self.groups)

    def dual_radii(self) -> Array:
        return self.weight

    def smoothed_gradient(self, z: Array, eta: float) -> Array:
        """Return the gradient of a shifted log-sum-exp, over z and -z for the absolute form."""
        scores = self.grouped(z) / eta
        top = (np.abs(scores) if self.absolute else scores).max(axis=1, keepdims=True)
        up = np.exp(scores - top)
        down = np.exp(-scores - top) if self.absolute else 0.0
        return ((up - down) * (self.weight / (up + down).sum(axis=1))[:, None]).ravel()

    def smoothing_constants(self) -> tuple[float, float]:
        pieces = self.width * (2 if self.absolute else 1)
        return float(self.weight.sum() * np.log(pieces)), float(self.weight.max())
