"""Functions of one entry z >= 0 whose slope is infinite at zero: logarithm, entropy and powers."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, wrightomega

from cvxsliding.arrays import TINY, Array
from cvxsliding.functions.base import Function, Weighted
from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.exponential import exp_at_most
from cvxsliding.functions.graph import Graph, Unknowns, filled, interleaved, units
from cvxsliding.functions.nonsymmetric import ExponentialCone, PowerCone
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.roots import increasing_root
from cvxsliding.functions.second_order import SecondOrderCone
from cvxsliding.operators.affine import Affine

# Where there is no slope, the one at this point stands in. Its square is still finite.
NEXT_TO_ZERO = 1e-100


def positive(z: Array) -> Array:
    return np.where(z > 0, z, NEXT_TO_ZERO)


def _omega(u: Array) -> Array:
    """The root of w + log(w) = u. Far to the left, a short series is exact and much faster."""
    small = np.exp(np.minimum(u, 0.0))
    result, is_near = small * (1 - small * (1 - 1.5 * small)), u > -13
    result[is_near] = wrightomega(u[is_near])
    return result


class HalfLine(Weighted):
    """Smooth where z > 0, and infinite where z < 0."""

    is_smooth = True

    def domain(self) -> Function:
        return Piecewise.nonnegative(self.size)

    def recession(self) -> Function:
        return self.domain()

    def interior_direction(self) -> Array:
        return np.ones(self.size)

    def floor(self) -> float:
        return -np.inf

    def typical_slopes(self, sizes: Array) -> Array:
        return np.abs(self.subgradient(sizes))


class NegativeLog(HalfLine):
    """-weight * log(z)."""

    name = "logarithm"

    def values(self, z: Array) -> Array:
        return np.where(z > 0, -self.weight * np.log(positive(z)), np.inf)

    def subgradient(self, z: Array) -> Array:
        return -self.weight / positive(z)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        reach = step * self.weight
        large = (np.abs(v) + np.sqrt(v * v + 4 * reach)) / 2
        z = np.where(v > 0, large, reach / large)
        return z, -self.weight / z

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        return Curvature(1 / (step + z * z / self.weight))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        level, unit = unknowns(self.size), units(sizes, self.size)
        cone = exp_at_most(level, z.scaled(1 / unit))
        return Graph(level.shifted(np.log(unit)).scaled(-self.weight), [cone])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        y = np.minimum(y, -TINY)
        return y, self.weight * (np.log(self.weight) - np.log(-y) - 1)


class Entropy(HalfLine):
    """weight * z log(z)."""

    name = "entropy"

    def values(self, z: Array) -> Array:
        return -self.weight * entr(z)

    def subgradient(self, z: Array) -> Array:
        return self.weight * (1 + np.log(positive(z)))

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        reach = step * self.weight
        z = reach * _omega(v / reach - 1 - np.log(reach))
        y = (v - z) / step
        # That difference cancels where z is large, and the logarithm fails where z underflows.
        if (is_large := z > reach).any():
            y = np.where(is_large, self.subgradient(z), y)
        return z, y

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        return Curvature(1 / (step + z / self.weight))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        level, unit = unknowns(self.size), units(sizes, self.size)
        rows = interleaved(self.size, level.scaled(-1.0), z, Affine.constant(unit))
        total = Affine.total([level, z.scaled(np.log(unit))])
        return Graph(total.scaled(self.weight), [(ExponentialCone(self.size), rows)])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        return y, self.weight * np.exp(y / self.weight - 1)

    def recession(self) -> Function:
        return Piecewise.zero(self.size)

    def floor(self) -> float:
        return -float(self.weight.sum()) / np.e

    def typical_slopes(self, sizes: Array) -> Array:
        return self.weight


@dataclass(eq=False)
class LowPower(HalfLine):
    """weight * z^p for p < 0, and -weight * z^p for 0 < p < 1."""

    p: float = 0.5
    name = "power"

    def values(self, z: Array) -> Array:
        return np.where(z < 0, np.inf, -np.sign(self.p) * self.weight * np.abs(z) ** self.p)

    def subgradient(self, z: Array) -> Array:
        return -abs(self.p) * self.weight * positive(z) ** (self.p - 1)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        """z - reach / z^q = v, in logarithms, with the two positive summands on one side."""
        q, slope = 1 - self.p, abs(self.p) * self.weight
        log_reach, log_size = np.log(step * slope), np.log(np.abs(v) + TINY)

        def equation(log_z: Array) -> tuple[Array, Array]:
            log_moved = log_reach - q * log_z
            left = np.where(v < 0, np.logaddexp(log_z, log_size), log_z)
            right = np.where(v < 0, log_moved, np.logaddexp(log_moved, log_size))
            return left - right, np.exp(log_z - left) + q * np.exp(log_moved - right)

        at_zero = log_reach / (1 + q)
        near = np.where(
            v < 0, np.minimum(at_zero, (log_reach - log_size) / q), np.maximum(at_zero, log_size)
        )
        log_z = increasing_root(equation, near - 1 - 1 / q, near + 1, near)
        return np.exp(log_z), -slope * np.exp(-q * log_z)

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        return Curvature(1 / (step + z / ((1 - self.p) * np.abs(y) + TINY)))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        p, level, unit = self.p, unknowns(self.size), units(sizes, self.size)
        z, ones = z.scaled(1 / unit), filled(self.size, 1.0)
        x, y, mean, share = (z, ones, level, p) if p > 0 else (z, level, ones, p / (p - 1))
        cone: Function
        if share == 0.5:
            cone = SecondOrderCone(self.size, 3)
            rows = interleaved(self.size, mean.scaled(2.0), x.minus(y), Affine.total([x, y]))
        else:
            cone, rows = PowerCone(np.full(self.size, share)), interleaved(self.size, x, y, mean)
        return Graph(level.scaled(-np.sign(p) * self.weight * unit**p), [(cone, rows)])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        p, slope = self.p, abs(self.p) * self.weight
        # A root's conjugate is infinite at zero, and a finite value as near as can be is wanted.
        y = np.minimum(y, -slope * NEXT_TO_ZERO ** ((1 - p) / max(p, 0.5)) if p > 0 else 0.0)
        return y, np.sign(p) * (1 - p) * self.weight * (-y / slope) ** (p / (p - 1))

    def floor(self) -> float:
        return 0.0 if self.p < 0 else -np.inf

    def kind(self) -> Hashable:
        return LowPower, self.p

    def describe(self) -> str:
        return {0.5: "square root", -1.0: "reciprocal"}.get(self.p, self.name)
