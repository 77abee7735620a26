"""The functions -log(z), z log(z) and z^p with p < 1, on z >= 0. Their slopes are infinite at 0."""

from dataclasses import dataclass

import numpy as np
from scipy.special import entr, wrightomega

from cvxsliding.arrays import TINY, Array
from cvxsliding.functions.base import Function, Graph, Unknowns, Weighted
from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.exponential import exp_at_most
from cvxsliding.functions.graph import filled, interleaved, typical_norms
from cvxsliding.functions.nonsymmetric import ExponentialCone, PowerCone
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.roots import increasing_root
from cvxsliding.functions.second_order import SecondOrderCone
from cvxsliding.operators.affine import Affine

# Where there is no slope, the one at this point stands in. Its square is still finite.
NEXT_TO_ZERO = 1e-100


def positive(z: Array) -> Array:
    """Return z with `NEXT_TO_ZERO` in place of every entry that is not positive."""
    return np.where(z > 0, z, NEXT_TO_ZERO)


def _omega(u: Array) -> Array:
    """Return Wright's omega, the root w of w + log(w) = u.

    Far to the left, a short series is exact and much faster.
    """
    small = np.exp(np.minimum(u, 0.0))
    result = small * (1 - small * (1 - 1.5 * small))
    is_near = u > -13
    result[is_near] = wrightomega(u[is_near])
    return result


class OnOrthant(Weighted):
    """A function whose domain is z >= 0, and which by default has no lower bound."""

    def domain(self) -> Function:
        return Piecewise.nonnegative(self.size)

    def interior_direction(self) -> Array:
        return np.ones(self.size)

    def floor(self) -> float:
        return -np.inf


class HalfLine(OnOrthant):
    """A function of one entry that is smooth where z > 0."""

    is_smooth = True

    def recession(self) -> Function:
        return self.domain()

    def typical_slopes(self, sizes: Array) -> Array:
        return np.abs(self.subgradient(sizes))


class NegativeLog(HalfLine):
    """The function -weight * log(z)."""

    name = "logarithm"

    def values(self, z: Array) -> Array:
        return np.where(z > 0, -self.weight * np.log(positive(z)), np.inf)

    def subgradient(self, z: Array) -> Array:
        return -self.weight / positive(z)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        weighted_step = step * self.weight
        large = (np.abs(v) + np.sqrt(v * v + 4 * weighted_step)) / 2
        z = np.where(v > 0, large, weighted_step / large)
        return z, -self.weight / z

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        return Curvature(1 / (step + z * z / self.weight))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        level = unknowns(self.size)
        scale = typical_norms(sizes, self.size)
        cone = exp_at_most(level, z.scaled(1 / scale))
        return Graph(level.shifted(np.log(scale)).scaled(-self.weight), [cone])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        y = np.minimum(y, -TINY)
        return y, self.weight * (np.log(self.weight) - np.log(-y) - 1)


class Entropy(HalfLine):
    """The negative entropy, weight * z log(z)."""

    name = "entropy"

    def values(self, z: Array) -> Array:
        return -self.weight * entr(z)

    def subgradient(self, z: Array) -> Array:
        return self.weight * (1 + np.log(positive(z)))

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        weighted_step = step * self.weight
        z = weighted_step * _omega(v / weighted_step - 1 - np.log(weighted_step))
        y = (v - z) / step
        # That difference cancels where z is large, and the logarithm fails where z underflows.
        is_large = z > weighted_step
        if is_large.any():
            y = np.where(is_large, self.subgradient(z), y)
        return z, y

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        return Curvature(1 / (step + z / self.weight))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        level = unknowns(self.size)
        scale = typical_norms(sizes, self.size)
        rows = interleaved(self.size, level.scaled(-1.0), z, Affine.constant(scale))
        total = Affine.total([level, z.scaled(np.log(scale))])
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
    """The function weight * z^p for p < 0, or -weight * z^p for 0 < p < 1."""

    p: float = 0.5
    name = "power"
    parameters = ("p",)

    def values(self, z: Array) -> Array:
        return np.where(z < 0, np.inf, -np.sign(self.p) * self.weight * np.abs(z) ** self.p)

    def subgradient(self, z: Array) -> Array:
        return -abs(self.p) * self.weight * positive(z) ** (self.p - 1)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        """Solve z - c / z^q = v in logarithms, with the two positive summands on one side."""
        q = 1 - self.p
        slope = abs(self.p) * self.weight
        log_c = np.log(step * slope)
        log_size = np.log(np.abs(v) + TINY)

        def equation(log_z: Array) -> tuple[Array, Array]:
            log_moved = log_c - q * log_z
            left = np.where(v < 0, np.logaddexp(log_z, log_size), log_z)
            right = np.where(v < 0, log_moved, np.logaddexp(log_moved, log_size))
            return left - right, np.exp(log_z - left) + q * np.exp(log_moved - right)

        at_zero = log_c / (1 + q)
        if_negative = np.minimum(at_zero, (log_c - log_size) / q)
        near = np.where(v < 0, if_negative, np.maximum(at_zero, log_size))
        log_z = increasing_root(equation, near - 1 - 1 / q, near + 1, near)
        return np.exp(log_z), -slope * np.exp(-q * log_z)

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        return Curvature(1 / (step + z / ((1 - self.p) * np.abs(y) + TINY)))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        p = self.p
        level = unknowns(self.size)
        scale = typical_norms(sizes, self.size)
        z = z.scaled(1 / scale)
        ones = filled(self.size, 1.0)
        # The constraint is z^exponent * y^(1 - exponent) >= |mean|.
        y, mean, exponent = (ones, level, p) if p > 0 else (level, ones, p / (p - 1))
        cone: Function
        if exponent == 0.5:
            cone = SecondOrderCone(self.size, 3)
            rows = interleaved(self.size, mean.scaled(2.0), z.minus(y), Affine.total([z, y]))
        else:
            cone = PowerCone(np.full(self.size, exponent))
            rows = interleaved(self.size, z, y, mean)
        return Graph(level.scaled(-np.sign(p) * self.weight * scale**p), [(cone, rows)])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        p = self.p
        slope = abs(self.p) * self.weight
        # A root's conjugate is infinite at zero, and a finite value as near as can be is wanted.
        y = np.minimum(y, -slope * NEXT_TO_ZERO ** ((1 - p) / max(p, 0.5)) if p > 0 else 0.0)
        return y, np.sign(p) * (1 - p) * self.weight * (-y / slope) ** (p / (p - 1))

    def floor(self) -> float:
        return 0.0 if self.p < 0 else -np.inf

    def describe(self) -> str:
        return {0.5: "square root", -1.0: "reciprocal"}.get(self.p, self.name)
