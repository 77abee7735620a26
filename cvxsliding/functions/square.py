"""The squared 2-norm |z|^2 of each group."""

from cvxsliding.arrays import Array
from cvxsliding.functions.base import Function, Graph, Unknowns, Weighted
from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.second_order import squares_graph
from cvxsliding.operators.affine import Affine


class Square(Weighted):
    """The function weight * |z|^2."""

    name = "sum of squares"
    is_smooth = True

    def values(self, z: Array) -> Array:
        return self.weight * self.group_sums(z * z)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        z = v / (1 + step * self.smoothness())
        return z, self.subgradient(z)

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        return Curvature(1 / (step + 1 / self.smoothness()))

    def subgradient(self, z: Array) -> Array:
        return self.smoothness() * z

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        return squares_graph(z, self.weight, unknowns, sizes)

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        return y, self.group_sums(y * y) / (4 * self.weight)

    def recession(self) -> Function:
        return Piecewise.zero(self.size)

    def smoothness(self) -> Array:
        return self.spread(2 * self.weight)
