"""The functions exp(z) and log(sum(exp(z))), whose proxes use Wright's omega function."""

import numpy as np
from scipy.special import wrightomega, xlogy

from cvxsliding.arrays import TINY, Array
from cvxsliding.functions.base import Function, Graph, Unknowns, Weighted
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.graph import filled, interleaved, repeated, totals
from cvxsliding.functions.maximum import Max, onto_simplex_by_scaling
from cvxsliding.functions.nonsymmetric import ExponentialCone
from cvxsliding.functions.piecewise import Piecewise, at_most_zero
from cvxsliding.functions.roots import increasing_root
from cvxsliding.operators.affine import Affine


def exp_at_most(z: Affine, level: Affine) -> tuple[Function, Affine]:
    """Return the constraint exp(z) <= level, as a cone of a `Graph`."""
    return ExponentialCone(z.size), interleaved(z.size, z, filled(z.size, 1.0), level)


class OfExponentials(Weighted):
    """A smooth function of exp(z), whose argument therefore has the natural scale 1."""

    is_smooth = True

    def reference_sizes(self, sizes: Array, offset: Array) -> Array:
        return np.hypot(offset, 1.0)


class Exp(OfExponentials):
    """The function weight * exp(z)."""

    name = "exp"

    def values(self, z: Array) -> Array:
        return self.weight * np.exp(z)

    def subgradient(self, z: Array) -> Array:
        return self.values(z)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        log_weighted_step = np.log(step * self.weight)
        moved = wrightomega(v + log_weighted_step)
        z = np.where(moved > 1, np.log(moved + TINY) - log_weighted_step, v - moved)
        return z, self.values(z)

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        return Curvature(y / (1 + step * y))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        level = unknowns(self.size)
        return Graph(level.scaled(self.weight), [exp_at_most(z, level)])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        y = np.maximum(y, 0.0)
        return y, xlogy(y, y / self.weight + TINY) - y

    def recession(self) -> Function:
        return Piecewise.nonpositive(self.size)

    def typical_slopes(self, sizes: Array) -> Array:
        return self.weight


class LogSumExp(OfExponentials):
    """The function weight * log(sum(exp(z)))."""

    name = "log-sum-exp"

    def _log_totals(self, z: Array) -> Array:
        top = self.grouped(z).max(axis=1)
        return top + np.log(self.group_sums(np.exp(z - self.spread(top))))

    def values(self, z: Array) -> Array:
        return self.weight * self._log_totals(z)

    def subgradient(self, z: Array) -> Array:
        summands = np.exp(z - self.pooled(z))
        return summands * self.spread(self.weight / self.group_sums(summands))

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        weighted_step = step[:: self.width] * self.weight
        shifted = v + self.spread(np.log(weighted_step))

        def equation(log_total: Array) -> tuple[Array, Array]:
            moved = wrightomega(shifted - self.spread(log_total))
            total = self.group_sums(moved)
            return np.log(weighted_step / total), self.group_sums(moved / (1 + moved)) / total

        upper = self._log_totals(v)
        log_total = increasing_root(equation, upper - weighted_step, upper, upper)
        moved = wrightomega(shifted - self.spread(log_total))
        return v - moved, moved * self.spread(self.weight / self.group_sums(moved))

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        diagonal = y / (1 + step * y)
        mean = diagonal / self.spread(np.sqrt(self.group_sums(diagonal)) + TINY)
        return Curvature(diagonal, (RankOnes.per_group(self.grouped(mean), -1.0),))

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        level, softmax = unknowns(self.groups), unknowns(self.size)
        each = exp_at_most(z.minus(repeated(level, self.width)), softmax)
        total = at_most_zero(totals(softmax, self.groups).shifted(-1.0))
        return Graph(level.scaled(self.weight), [each, total])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        y = onto_simplex_by_scaling(self.grouped(y), self.weight).ravel()
        return y, self.group_sums(xlogy(y, y / self.spread(self.weight) + TINY))

    def recession(self) -> Function:
        return Max(self.weight, self.width)

    def smoothness(self) -> Array:
        return self.spread(self.weight / 2)

    def floor(self) -> float:
        return -np.inf
