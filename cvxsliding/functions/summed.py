"""The sum g(z) = sum_i g_i(z_i) as a single group, so that a bound on it is one epigraph."""

from collections.abc import Hashable

from cvxsliding.arrays import Array
from cvxsliding.functions.base import Function, Graph, Unknowns
from cvxsliding.functions.curvature import Curvature
from cvxsliding.operators.affine import Affine


class Summed(Function):
    """All the groups of a function, taken as one group."""

    groups = 1

    def __init__(self, inner: Function) -> None:
        self.inner = inner
        self.width = inner.size

    @property
    def is_smooth(self) -> bool:
        return self.inner.is_smooth

    def values(self, z: Array) -> Array:
        return self.inner.values(z).sum(keepdims=True)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        return self.inner.resolve(v, step)

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        return self.inner.curvature(v, step, z, y)

    def subgradient(self, z: Array) -> Array:
        return self.inner.subgradient(z)

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        level, cones = self.inner.graph(z, unknowns, sizes)
        return Graph(level.summed(), cones)

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        y, values = self.inner.conjugate(y)
        return y, values.sum(keepdims=True)

    def recession(self) -> Function:
        inner = self.inner.recession()
        return inner if inner.is_constraint else Summed(inner)

    def domain(self) -> Function | None:
        return self.inner.domain()

    def interior_direction(self) -> Array:
        return self.inner.interior_direction()

    def reference_sizes(self, sizes: Array, offset: Array) -> Array:
        return self.inner.reference_sizes(sizes, offset)

    def floor(self) -> float:
        return self.inner.floor()

    def kind(self) -> Hashable:
        return id(self)

    def equals(self, other: Function) -> bool:
        return isinstance(other, Summed) and self.inner.equals(other.inner)

    def describe(self) -> str:
        return f"a sum of {self.inner.describe()}"
