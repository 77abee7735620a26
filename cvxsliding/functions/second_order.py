"""The second-order cone {(z, t) : |z|_2 <= t}."""

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.functions.base import Graph, Unknowns
from cvxsliding.functions.cone import Cone
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.graph import interleaved, typical_norms
from cvxsliding.operators.affine import Affine


class SecondOrderCone(Cone):
    """The constraint |z| <= t, where each group is z followed by t."""

    name = "second-order cone"
    is_rotation_invariant = True

    def _polar_form(self, v: Array) -> tuple[Array, Array, Array]:
        """Return each group's direction and length of z, and its t."""
        table = self.grouped(v)
        length = np.linalg.norm(table[:, :-1], axis=1)
        return table[:, :-1] / (length[:, None] + TINY), length, table[:, -1]

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        direction, length, level = self._polar_form(v)
        up, down = (length + level) / 2, (length - level) / 2
        z = np.column_stack([direction * up[:, None], up]).ravel()
        y = np.column_stack([direction * down[:, None], -down]).ravel()
        inside, polar = self.spread(down <= 0), self.spread(up <= 0)
        z, y = np.where(polar, 0.0, z), np.where(polar, v, y)
        return np.where(inside, v, z), np.where(inside, 0.0, y) / step

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        direction, length, level = self._polar_form(v)
        fraction = clip((length - level) / (2 * length + TINY), 0.0, 1.0)
        on_side = (fraction > 0) & (fraction < 1)
        root = np.sqrt(2 * self.grouped(step))
        ones = np.ones(self.groups)
        along = np.column_stack([direction, ones]) * (on_side * np.sqrt(fraction))[:, None]
        across = np.column_stack([direction, -ones]) * (on_side * np.sqrt(1 - fraction))[:, None]
        corrections = RankOnes.per_group(along / root, -1.0), RankOnes.per_group(across / root, 1.0)
        return Curvature(self.spread(fraction) / step, corrections)

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        _, length, level = self._polar_form(y)
        lowered = np.column_stack([self.grouped(y)[:, :-1], np.minimum(level, -length)])
        return lowered.ravel(), np.zeros(self.groups)

    def violation(self, z: Array, sizes: Array) -> Array:
        direction, length, level = self._polar_form(z)
        table = self.grouped(sizes)
        scale = table[:, -1] + (np.abs(direction) * table[:, :-1]).sum(axis=1)
        return np.maximum(length - level, 0.0) / (scale + TINY)


def squares_graph(z: Affine, weight: Array, unknowns: Unknowns, sizes: Array | None) -> Graph:
    """Return weight * |z|^2 as a rotated cone, well scaled where |z| has its typical size."""
    groups = len(weight)
    norm = typical_norms(sizes, groups)
    level = unknowns(groups)
    rows = interleaved(groups, z.scaled(2.0), level.shifted(-norm), level.shifted(norm))
    cone = SecondOrderCone(groups, rows.size // groups)
    return Graph(level.scaled(weight * norm), [(cone, rows)])
