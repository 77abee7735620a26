"""What the primitive cones share."""

from collections.abc import Sequence
from copy import copy
from typing import ClassVar, Self

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.base import Function
from cvxsliding.functions.graph import Graph, Unknowns, filled
from cvxsliding.operators.affine import Affine


class Cone(Function):
    """The constraint that each group lies in a cone. Its duals lie in the polar cone."""

    per_group: ClassVar[tuple[str, ...]] = ()
    is_constraint = True

    def __init__(self, groups: int, width: int) -> None:
        self._groups, self.width = groups, width

    @property
    def groups(self) -> int:
        return self._groups

    def values(self, z: Array) -> Array:
        return np.zeros(self.groups)

    def subgradient(self, z: Array) -> Array:
        return np.zeros(self.size)

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        return Graph(filled(self.groups, 0.0), [(self, z)])

    def restricted(self, groups: Array) -> Self:
        return self._counting(len(np.arange(self.groups)[groups]))

    def joined(self, others: Sequence[Self]) -> Self:
        return self._counting(self.groups + sum(other.groups for other in others))

    def scaled(self, factors: Array) -> Self:
        return self

    def equals(self, other: Function) -> bool:
        return self.groups == other.groups and super().equals(other)

    def _counting(self, groups: int) -> Self:
        result = copy(self)
        result._groups = groups
        return result
