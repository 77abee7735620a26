"""The epigraph of any function: the general rule for nested atoms and for constraints."""

from collections.abc import Hashable, Sequence

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.functions.base import Function
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.functions.graph import Graph, Unknowns, filled
from cvxsliding.functions.piecewise import Piecewise, at_most_zero
from cvxsliding.functions.roots import increasing_root
from cvxsliding.operators.affine import Affine

_LARGEST_MULTIPLIER = 1e100


class Epigraph(Function):
    """The constraint inner(z) <= t. Each group is z followed by t, which has a step of its own."""

    name = "epigraph"
    is_constraint = True

    def __init__(self, inner: Function) -> None:
        self.inner = inner
        self.width = inner.width + 1
        self._domain = inner if inner.is_constraint else inner.domain()

    @property
    def groups(self) -> int:
        return self.inner.groups

    @property
    def work(self) -> float:
        """The multiplier is a root, which next to the edge of a domain takes bisection."""
        if isinstance(self.inner, Norm2):
            return self.inner.work
        return self.inner.work * (10 if self._domain is None else 100)

    @property
    def is_rotation_invariant(self) -> bool:
        return self.inner.is_rotation_invariant

    def parts(self, values: Array) -> tuple[Array, Array]:
        table = self.grouped(values)
        return table[:, :-1].ravel(), table[:, -1]

    def whole(self, z: Array, t: Array) -> Array:
        return np.concatenate([z.reshape(len(t), -1), t[:, None]], axis=1).ravel()

    def values(self, z: Array) -> Array:
        return np.zeros(self.groups)

    def subgradient(self, z: Array) -> Array:
        return np.zeros(self.size)

    def _in_domain(self, point: Array, step: Array) -> tuple[Array, Array]:
        """The projection for a multiplier of zero, with its dual."""
        if self._domain is None:
            return point, np.zeros(len(point))
        return self._domain.resolve(point, step)

    def _inner_step(self, multiplier: Array, step: Array) -> Array:
        return np.maximum(self.inner.spread(multiplier) * step, 1e-100)

    def _multipliers(self, v: Array, step: Array) -> Array:
        """The projection is a prox of `inner`, with the step that lands on the boundary."""
        inner = self.inner
        (point, level), (z_step, t_step) = self.parts(v), self.parts(step)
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
                is_lost = inner.group_norms(normal) < 1e-9 * inner.group_norms(y)
                slope = np.where(is_lost, np.nan, slope)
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
        (point, level), (z_step, _) = self.parts(v), self.parts(step)
        multiplier = self._multipliers(v, step)
        z, y = self.inner.resolve(point, self._inner_step(multiplier, z_step))
        active = multiplier > 0
        nearest, push = self._in_domain(point, z_step)
        z = np.where(self.inner.spread(active), z, nearest)
        y = np.where(self.inner.spread(active), self.inner.spread(multiplier) * y, push)
        # A logarithm's z may be unable to get as small as the level would allow.
        t = np.where(active, np.maximum(self.inner.values(z), level), level)
        return self.whole(z, t), self.whole(y, -multiplier)

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        inner = self.inner
        (z_step, t_step), (dual, minus_multiplier) = self.parts(step), self.parts(y)
        multiplier = inner.spread(-minus_multiplier)
        length = self._inner_step(-minus_multiplier, z_step)
        slope = np.where(multiplier > 0, dual / (multiplier + TINY), 0.0)
        bend = inner.curvature(self.parts(v)[0], length, self.parts(z)[0], slope)
        normal = slope - length * bend.apply(slope)
        give = t_step + np.maximum(inner.group_sums(z_step * slope * normal), 0.0)
        face = self.whole(normal, -np.ones(self.groups))
        face = face * self.spread((minus_multiplier < 0) / np.sqrt(give))
        result = self.bent(bend, -minus_multiplier, face)
        if self._domain is None:
            return result
        point = self.parts(v)[0]
        edge = self._domain.curvature(point, z_step, *self._in_domain(point, z_step))
        edge = self.bent(edge, (minus_multiplier == 0) * 1.0, np.zeros(self.size))
        return Curvature(
            result.diagonal + edge.diagonal, result.corrections + edge.corrections[:-1]
        )

    def bent(self, inner: Curvature, multiplier: Array, face: Array) -> Curvature:
        """Each group's multiplier times the curvature of `inner`, plus face * face'."""
        position, factor = self.parts(np.arange(self.size))[0], self.inner.spread(multiplier)
        corrections = [correction.placed(position, factor) for correction in inner.corrections]
        return Curvature(
            self.whole(factor * inner.diagonal, np.zeros(self.groups)),
            (*corrections, RankOnes.per_group(self.grouped(face), 1.0)),
        )

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        point, bound = (z.take(rows) for rows in self.parts(np.arange(self.size)))
        level, cones = self.inner.graph(
            point, unknowns, None if sizes is None else self.parts(sizes)[0]
        )
        return Graph(filled(self.groups, 0.0), [*cones, at_most_zero(level.minus(bound))])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        """The perspective of the inner conjugate. Without a multiplier, only a domain can push."""
        inner, (dual, minus_multiplier) = self.inner, self.parts(y)
        largest = inner.grouped(np.abs(dual)).max(axis=1)
        active = -minus_multiplier > largest / _LARGEST_MULTIPLIER
        multiplier = np.where(active, -minus_multiplier, 0.0)
        factor = inner.spread(np.where(active, multiplier, 1.0))
        slope = dual / factor
        allowed, values = inner.conjugate(slope)
        moved = np.where(allowed == slope, dual, factor * allowed)
        idle, support = np.zeros(inner.size), np.zeros(self.groups)
        if self._domain is not None and not active.all():
            idle, support = self._domain.conjugate(dual)
            support = support.reshape(self.groups, -1).sum(axis=1)
        dual = np.where(inner.spread(active), moved, idle)
        return self.whole(dual, -multiplier), np.where(active, multiplier * values, support)

    def recession(self) -> Function:
        inner = self.inner.recession()
        if not (isinstance(inner, Piecewise) and inner.is_constraint):
            return self if inner is self.inner else Epigraph(inner)
        # z is confined to a cone, and t >= 0: the dual of t is at most zero.
        lower = self.whole(inner.lower, np.full(self.groups, -np.inf))
        return Piecewise(lower, self.whole(inner.upper, np.zeros(self.groups)), np.zeros(self.size))

    def violation(self, z: Array, sizes: Array) -> Array:
        (point, level), (z_sizes, t_sizes) = self.parts(z), self.parts(sizes)
        value = self.inner.values(point)
        # The slope is taken away from the edge of the domain, where it would excuse anything.
        slopes = self.inner.subgradient(point + 1e-3 * z_sizes * self.inner.interior_direction())
        sensitivity = self.inner.group_sums(np.abs(slopes) * z_sizes)
        ratio = np.maximum(value - level, 0.0) / (t_sizes + 1e-3 * sensitivity + TINY)
        if self.inner.is_constraint:
            ratio = np.maximum(ratio, self.inner.violation(point, z_sizes))
        return np.where(np.isnan(ratio), np.inf, ratio)

    def reference_sizes(self, sizes: Array, offset: Array) -> Array:
        """z and t are each compared with the size that the other implies."""
        inner = self.inner
        (z_sizes, _), (z_offset, t_offset) = self.parts(sizes), self.parts(offset)
        z_anchors = inner.reference_sizes(z_sizes, z_offset)
        if self._domain is not None:
            reached = np.nan_to_num(
                np.abs(inner.values(z_sizes * inner.interior_direction())), posinf=0.0
            )
            return self.whole(z_anchors, np.where(t_offset == 0, reached, t_offset))
        has_natural_unit = z_anchors is not z_offset
        reached = np.abs(inner.values(np.minimum(z_sizes, 1.0) if has_natural_unit else z_sizes))
        if not has_natural_unit:
            shrink = np.sqrt(clip(np.abs(t_offset) / (reached + TINY), 0.0, 1e12))
            z_anchors = np.where(z_offset == 0, z_sizes * inner.spread(shrink), z_offset)
        return self.whole(z_anchors, np.where(t_offset == 0, reached, t_offset))

    def constants(self, offset: Array) -> Array:
        z, t = self.parts(super().constants(offset))
        return self.whole(z, np.maximum(t, self.inner.logarithms(self.inner.interior_direction())))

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
