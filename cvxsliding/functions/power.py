"""The functions |z|^p of each entry and |z|_p of each group, for p > 1."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.functions.base import Function, Graph, Unknowns, Weighted
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.graph import interleaved, repeated, totals, typical_norms
from cvxsliding.functions.nonsymmetric import PowerCone
from cvxsliding.functions.piecewise import Piecewise, at_most_zero
from cvxsliding.functions.roots import increasing_root
from cvxsliding.operators.affine import Affine


def _log_shrunk(log_size: Array, log_c: Array, p: float) -> tuple[Array, Array]:
    """Return log z for z + c z^(p - 1) = size, and the second summand's fraction of the sum."""
    # In logarithms the equation is convex and nearly linear: Newton descends to its root.
    log_z = np.minimum(log_size, (log_size - log_c) / (p - 1))
    for _ in range(50):
        log_moved = log_c + (p - 1) * log_z
        log_total = np.logaddexp(log_z, log_moved)
        fraction = np.exp(log_moved - log_total)
        change = (log_total - log_size) / (1 + (p - 2) * fraction)
        log_z = log_z - change
        if not change.max() > 1e-9:
            break
    return log_z, fraction


@dataclass(eq=False)
class Power(Weighted):
    """The function weight * |z|^p."""

    p: float = 3.0
    name = "power"
    parameters = ("p",)
    is_differentiable = True

    @property
    def is_smooth(self) -> bool:
        return self.p >= 2

    def values(self, z: Array) -> Array:
        return self.weight * np.abs(z) ** self.p

    def subgradient(self, z: Array) -> Array:
        return self.p * self.weight * np.sign(z) * np.abs(z) ** (self.p - 1)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        slope = self.p * self.weight
        log_z, _ = _log_shrunk(np.log(np.abs(v) + TINY), np.log(step * slope), self.p)
        return np.sign(v) * np.exp(log_z), np.sign(v) * slope * np.exp((self.p - 1) * log_z)

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        second = self.p * (self.p - 1) * self.weight * (np.abs(z) + TINY) ** (self.p - 2)
        return Curvature(1 / (step + 1 / (second + TINY)))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        level = unknowns(self.size)
        scale = typical_norms(sizes, self.size)
        rows = interleaved(self.size, level, Affine.constant(scale), z)
        cone = PowerCone(np.full(self.size, 1 / self.p))
        return Graph(level.scaled(self.weight * scale ** (self.p - 1)), [(cone, rows)])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        p = self.p
        return y, (p - 1) * self.weight * (np.abs(y) / (p * self.weight)) ** (p / (p - 1))

    def recession(self) -> Function:
        return Piecewise.zero(self.size)


@dataclass(eq=False)
class PNorm(Weighted):
    """The function weight * |z|_p."""

    p: float = 3.0
    name = "p-norm"
    parameters = ("p",)
    is_sign_symmetric = True

    def _norms(self, z: Array, p: float) -> Array:
        top = self.grouped(np.abs(z)).max(axis=1) + TINY
        return top * self.group_sums((np.abs(z) / self.spread(top)) ** p) ** (1 / p)

    def values(self, z: Array) -> Array:
        return self.weight * self._norms(z, self.p)

    def subgradient(self, z: Array) -> Array:
        normalised = np.abs(z) / self.spread(self._norms(z, self.p) + TINY)
        return self.spread(self.weight) * np.sign(z) * normalised ** (self.p - 1)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        p, q = self.p, self.p / (self.p - 1)
        radius = self.weight * step[:: self.width]
        outside = self._norms(v, q) > radius * (1 + 1e-14)
        if not outside.any():
            return np.zeros(self.size), v / step
        log_size = np.log(np.abs(v) / self.spread(radius) + TINY)

        # With the radius scaled to 1, z + (z / |z|_p)^(p - 1) = |v|. Solve for log |z|_p.
        def shrunk(log_norm: Array) -> tuple[Array, Array]:
            log_z, fraction = _log_shrunk(log_size, self.spread((1 - p) * log_norm), p)
            return log_z - self.spread(log_norm), fraction

        def equation(log_norm: Array) -> tuple[Array, Array]:
            log_normalised, fraction = shrunk(log_norm)
            top = self.pooled(log_normalised)
            mass = np.exp(p * (log_normalised - top))
            total = self.group_sums(mass)
            slope = self.group_sums(mass * (1 - fraction) / (1 + (p - 2) * fraction)) / total
            return -np.log(total) / p - top[:: self.width], slope

        upper = np.log(self._norms(v, p) / radius + TINY)
        guess = upper + np.log(clip(1 - radius / (self._norms(v, q) + TINY), 1e-14, 1.0))
        log_norm = increasing_root(equation, np.where(outside, upper - 60, upper), upper, guess)
        log_normalised, _ = shrunk(log_norm)
        z = np.sign(v) * np.exp(log_normalised) * self.spread(radius * np.exp(log_norm) * outside)
        y = np.sign(v) * np.exp((p - 1) * log_normalised) * self.spread(self.weight)
        return z, np.where(self.spread(outside), y, v / step)

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        norms = self.spread(self._norms(z, self.p))
        normalised = np.abs(z) / (norms + TINY)
        factor = self.spread(self.weight) * (self.p - 1)
        inverse_hessian = norms * (normalised + 1e-100) ** (2 - self.p) / factor
        diagonal = 1 / (step + np.where(norms > 0, inverse_hessian, 0.0))
        # The norm is linear along z, which fixes the rank-one term.
        radial = diagonal * np.sign(z) * normalised
        radial /= self.spread(np.sqrt(self.group_sums(diagonal * normalised**2)) + TINY)
        return Curvature(diagonal, (RankOnes.per_group(self.grouped(radial), -1.0),))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        level, summands = unknowns(self.groups), unknowns(self.size)
        rows = interleaved(self.size, summands, repeated(level, self.width), z)
        each = PowerCone(np.full(self.size, 1 / self.p)), rows
        total = at_most_zero(totals(summands, self.groups).minus(level))
        return Graph(level.scaled(self.weight), [each, total])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        return self._within_unit_ball(y, self._norms(y, self.p / (self.p - 1)) / self.weight)

    def dual_radii(self) -> Array:
        return self.weight * self.width ** max(1 / self.p - 0.5, 0.0)
