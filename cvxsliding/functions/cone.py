"""The indicator of a convex cone K, whose prox is Moreau's v = proj_K(v) + proj_polar(v)."""

from collections.abc import Sequence
from copy import copy
from typing import ClassVar, Self

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.base import Function, Graph, Indicator, Unknowns
from cvxsliding.functions.graph import filled
from cvxsliding.operators.affine import Affine


class Cone(Indicator):
    """The constraint that each group lies in a cone. Its duals lie in the polar cone."""

    per_group: ClassVar[tuple[str, ...]] = ()

    def __init__(self, groups: int, width: int) -> None:
        self._groups = groups
        self.width = width

    @property
    def groups(self) -> int:
        return self._groups

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        return Graph(filled(self.groups, 0.0), [(self, z)])

    def restricted(self, groups: Array) -> Self:
        return self._with_groups(len(np.arange(self.groups)[groups]))

    def joined(self, others: Sequence[Self]) -> Self:
        return self._with_groups(self.groups + sum(other.groups for other in others))

    def equals(self, other: Function) -> bool:
        return self.groups == other.groups and super().equals(other)

    def _with_groups(self, groups: int) -> Self:
        result = copy(self)
        result._groups = groups
        return result
