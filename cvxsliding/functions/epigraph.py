"""The indicator of {(z, t) : g(z) <= t}, which is the general rule for nested atoms and bounds.

The projection of (v, s) is (prox_{m g}(v), s + m), for unit steps. The multiplier m is zero if
the point is in the set, and otherwise the root of g(prox_{m g}(v)) = s + m.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.functions.base import Function, Graph, Indicator, Unknowns
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.functions.graph import filled
from cvxsliding.functions.piecewise import Piecewise, at_most_zero
from cvxsliding.functions.roots import increasing_root
from cvxsliding.operators.affine import Affine

_LARGEST_MULTIPLIER = 1e100


class Epigraph(Indicator):
    """The constraint inner(z) <= t. Each group is z followed by t, which has a step of its own."""

    def __init__(self, inner: Function) -> None:
        self.inner = inner
        self.width = inner.width + 1
        self._domain = inner if inner.is_constraint else inner.domain()

    @property
    def groups(self) -> int:
        return self.inner.groups

    @property
    def work(self) -> float:
        """The cost of a root search for the multiplier, which bisects next to a domain's edge."""
        if isinstance(self.inner, Norm2):
            return self.inner.work
        return self.inner.work * (10 if self._domain is None else 100)

    @property
    def is_rotation_invariant(self) -> bool:
        return self.inner.is_rotation_invariant

    def parts(self, values: Array) -> tuple[Array, Array]:
        """Return the entries z and the entries t of a vector."""
        table = self.grouped(values)
        return table[:, :-1].ravel(), table[:, -1]

    def whole(self, z: Array, t: Array) -> Array:
        """Return the vector with these entries z and t. This undoes `parts`."""
        return np.concatenate([z.reshape(len(t), -1), t[:, None]], axis=1).ravel()

    def _in_domain(self, point: Array, step: Array) -> tuple[Array, Array]:
        """Return the projection for a multiplier of zero, with its dual."""
        if self._domain is None:
            return point, np.zeros(len(point))
        return self._domain.resolve(point, step)

    def _inner_step(self, multiplier: Array, step: Array) -> Array:
        return np.maximum(self.inner.spread(multiplier) * step, 1e-100)

    def _multipliers(self, v: Array, step: Array) -> Array:
        """Return the multipliers for which the prox of `inner` lands on the boundary."""
        inner = self.inner
        point, level = self.parts(v)
        z_step, t_step = self.parts(step)
        nearest = self._in_domain(point, z_step)[0]
        excess = np.maximum(inner.values(nearest) - level, 0.0)
        if isinstance(inner, Norm2):
            on_side = excess / (t_step + inner.weight**2 * z_step[:: inner.width])
            return np.maximum(on_side, -level / t_step)
        if not excess.any():
            return excess

        def equation(multiplier: Array) -> tuple[Array, Array]:
            length = self._inner_step(multiplier, z_step)
            z, y = inner.resolve(point, length)
            normal = y - length * inner.curvature(point, length, z, y).apply(y)
            slope = t_step + np.maximum(inner.group_sums(z_step * y * normal), 0.0)
            if self._domain is not None:
                # Next to the edge that difference is rounding, and only bisection is safe.
                is_cancelled = inner.group_norms(normal) < 1e-9 * inner.group_norms(y)
                slope = np.where(is_cancelled, np.nan, slope)
            return level + t_step * multiplier - inner.values(z), slope

        upper = np.minimum(excess / t_step, _LARGEST_MULTIPLIER)
        guess = excess / (t_step + inner.group_sums(z_step * inner.subgradient(point) ** 2))
        if self._domain is not None:
            # Next to the edge the slope says nothing, but the distances still have the right size.
            distance = np.sqrt(inner.group_sums(point**2 / z_step) / t_step + (level / t_step) ** 2)
            is_sound = (guess > 1e-6 * distance) & np.isfinite(excess)
            guess = np.where(is_sound, guess, np.minimum(distance + 1e-20, upper))
        guess = np.where(guess > 0, guess, 1e-3 * upper)
        return increasing_root(equation, np.zeros(self.groups), upper, guess, positive=True)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        point, level = self.parts(v)
        z_step, _ = self.parts(step)
        multiplier = self._multipliers(v, step)
        z, y = self.inner.resolve(point, self._inner_step(multiplier, z_step))
        active = multiplier > 0
        nearest, domain_dual = self._in_domain(point, z_step)
        z = np.where(self.inner.spread(active), z, nearest)
        y = np.where(self.inner.spread(active), self.inner.spread(multiplier) * y, domain_dual)
        # A logarithm's z may be unable to get as small as the level would allow.
        t = np.where(active, np.maximum(self.inner.values(z), level), level)
        return self.whole(z, t), self.whole(y, -multiplier)

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        inner = self.inner
        point, _ = self.parts(v)
        z_step, t_step = self.parts(step)
        dual, minus_multiplier = self.parts(y)
        multiplier = inner.spread(-minus_multiplier)
        length = self._inner_step(-minus_multiplier, z_step)
        slope = np.where(multiplier > 0, dual / (multiplier + TINY), 0.0)
        jacobian = inner.curvature(point, length, self.parts(z)[0], slope)
        normal = slope - length * jacobian.apply(slope)
        schur = t_step + np.maximum(inner.group_sums(z_step * slope * normal), 0.0)
        face = self.whole(normal, -np.ones(self.groups))
        face = face * self.spread((minus_multiplier < 0) / np.sqrt(schur))
        result = self._embedded(jacobian, -minus_multiplier, face)
        if self._domain is None:
            return result
        edge = self._domain.curvature(point, z_step, *self._in_domain(point, z_step))
        edge = self._embedded(edge, (minus_multiplier == 0).astype(float), np.zeros(self.size))
        corrections = result.corrections + edge.corrections[:-1]
        return Curvature(result.diagonal + edge.diagonal, corrections)

    def _embedded(self, inner: Curvature, multiplier: Array, face: Array) -> Curvature:
        """Return each group's multiplier times the curvature of `inner`, plus face * face'."""
        position = self.parts(np.arange(self.size))[0]
        factor = self.inner.spread(multiplier)
        corrections = [correction.placed(position, factor) for correction in inner.corrections]
        return Curvature(
            self.whole(factor * inner.diagonal, np.zeros(self.groups)),
            (*corrections, RankOnes.per_group(self.grouped(face), 1.0)),
        )

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        point, bound = (z.take(rows) for rows in self.parts(np.arange(self.size)))
        z_sizes = None if sizes is None else self.parts(sizes)[0]
        level, cones = self.inner.graph(point, unknowns, z_sizes)
        return Graph(filled(self.groups, 0.0), [*cones, at_most_zero(level.minus(bound))])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        """Use the perspective of the inner conjugate, or at a zero multiplier the domain's."""
        inner = self.inner
        dual, minus_multiplier = self.parts(y)
        largest = inner.grouped(np.abs(dual)).max(axis=1)
        active = -minus_multiplier > largest / _LARGEST_MULTIPLIER
        multiplier = np.where(active, -minus_multiplier, 0.0)
        factor = inner.spread(np.where(active, multiplier, 1.0))
        slope = dual / factor
        allowed, values = inner.conjugate(slope)
        moved = np.where(allowed == slope, dual, factor * allowed)
        domain_dual, support = np.zeros(inner.size), np.zeros(self.groups)
        if self._domain is not None and not active.all():
            domain_dual, support = self._domain.conjugate(dual)
            support = support.reshape(self.groups, -1).sum(axis=1)
        dual = np.where(inner.spread(active), moved, domain_dual)
        return self.whole(dual, -multiplier), np.where(active, multiplier * values, support)

    def recession(self) -> Function:
        inner = self.inner.recession()
        if not (isinstance(inner, Piecewise) and inner.is_constraint):
            return self if inner is self.inner else Epigraph(inner)
        # z is confined to a cone, and t >= 0: the dual of t is at most zero.
        lower = self.whole(inner.lower, np.full(self.groups, -np.inf))
        return Piecewise(lower, self.whole(inner.upper, np.zeros(self.groups)), np.zeros(self.size))

    def violation(self, z: Array, sizes: Array) -> Array:
        point, level = self.parts(z)
        z_sizes, t_sizes = self.parts(sizes)
        value = self.inner.values(point)
        # The slope is taken away from the edge of the domain, where it would excuse anything.
        slopes = self.inner.subgradient(point + 1e-3 * z_sizes * self.inner.interior_direction())
        sensitivity = self.inner.group_sums(np.abs(slopes) * z_sizes)
        ratio = np.maximum(value - level, 0.0) / (t_sizes + 1e-3 * sensitivity + TINY)
        if self.inner.is_constraint:
            ratio = np.maximum(ratio, self.inner.violation(point, z_sizes))
        return np.where(np.isnan(ratio), np.inf, ratio)

    def reference_sizes(self, sizes: Array, offset: Array) -> Array:
        """Compare z and t each with the size that the other implies."""
        inner = self.inner
        z_sizes, _ = self.parts(sizes)
        z_offset, t_offset = self.parts(offset)
        z_reference = inner.reference_sizes(z_sizes, z_offset)
        if self._domain is not None:
            inside = z_sizes * inner.interior_direction()
            implied = np.nan_to_num(np.abs(inner.values(inside)), posinf=0.0)
        elif z_reference is not z_offset:  # the function has a natural scale, as exp has
            implied = np.abs(inner.values(np.minimum(z_sizes, 1.0)))
        else:
            implied = np.abs(inner.values(z_sizes))
            shrink = np.sqrt(clip(np.abs(t_offset) / (implied + TINY), 0.0, 1e12))
            z_reference = np.where(z_offset == 0, z_sizes * inner.spread(shrink), z_offset)
        return self.whole(z_reference, np.where(t_offset == 0, implied, t_offset))

    def constants(self, offset: Array) -> Array:
        z, t = self.parts(super().constants(offset))
        return self.whole(z, np.maximum(t, _logarithmic_scales(self.inner)))

    def pooled(self, values: Array) -> Array:
        z, t = self.parts(values)
        return self.whole(self.inner.pooled(z), t)

    def restricted(self, groups: Array) -> "Epigraph":
        return Epigraph(self.inner.restricted(groups))

    def kind(self) -> Hashable:
        return Epigraph, self.inner.kind()

    def joined(self, others: Sequence["Epigraph"]) -> "Epigraph":
        return Epigraph(self.inner.joined([other.inner for other in others]))

    def equals(self, other: Function) -> bool:
        return isinstance(other, Epigraph) and self.inner.equals(other.inner)

    def describe(self) -> str:
        return f"bound on {self.inner.describe()}"


def _logarithmic_scales(function: Function) -> Array:
    """Return |g'(z) z| at z = 1 for each group that falls for ever, ever more slowly, or else 0.

    It is the gain from going as far again, which no cancellation makes small.
    """
    has_no_floor = function.domain() is not None and function.floor() == -np.inf
    if not (has_no_floor and function.recession().is_constraint):
        return np.zeros(function.groups)
    z = function.interior_direction()
    return np.abs(function.group_sums(function.subgradient(z) * z))
