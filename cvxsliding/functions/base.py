"""The interface of a convex function or set."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.graph import Graph, Unknowns
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.base import CALL_WORK


class Function(ABC):
    """A sum of closed convex functions, each of `width` consecutive entries: a group.

    A `step` is a positive vector with one value per entry, equal within a group. The indicator
    of a set has the value zero everywhere, and reports its `violation` separately. Any other
    function is infinite outside its `domain`.
    """

    width: int
    name: ClassVar[str]
    per_group: ClassVar[tuple[str, ...]] = ("weight",)
    """The fields that hold one value for each group."""
    is_spectral: ClassVar[bool] = False
    """Whether each group is a matrix, and `resolve` costs a decomposition of it."""

    @abstractmethod
    def values(self, z: Array) -> Array:
        """The value of each group."""

    @abstractmethod
    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        """The prox z and the subgradient y at z for which v = z + step * y."""

    @abstractmethod
    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        """The generalised Jacobian of y with respect to v, given the result of `resolve`."""

    @abstractmethod
    def subgradient(self, z: Array) -> Array:
        """Any subgradient at a point of the domain."""

    @abstractmethod
    def conjugate(self, y: Array) -> tuple[Array, Array]:
        """A point of the conjugate's domain next to y, and each group's conjugate at that point.

        The point is y itself if y is in the domain. Otherwise it keeps the zeros of y where it can.
        """

    @abstractmethod
    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        """The function in primitive cones. The usual sizes of z's entries help to balance them."""

    def recession(self) -> "Function":
        """The slope far out along each direction. A positively homogeneous function is its own."""
        return self

    def domain(self) -> "Function | None":
        """The closure of the set on which a penalty is finite, unless that is everywhere."""
        return None

    def dual_sizes(self, y: Array) -> Array:
        """What the error in each entry of a dual is relative to."""
        return np.abs(y)

    def interior_direction(self) -> Array:
        """A direction from every point of the domain into its interior, with entries of 0 and 1."""
        return np.zeros(self.size)

    def linearised(self, z: Array) -> tuple[float, Array]:
        """The total value and a subgradient."""
        return float(self.values(z).sum()), self.subgradient(z)

    def prox(self, v: Array, step: Array) -> Array:
        """The first half of `resolve`."""
        return self.resolve(v, step)[0]

    def project(self, w: Array, rate: Array) -> Array:
        """The prox of rate times the conjugate: for a norm, the projection onto its dual ball."""
        return self.resolve(w / rate, 1 / rate)[1]

    def violation(self, z: Array, sizes: Array) -> Array:
        """Each group's distance from the domain, relative to the given sizes of z's entries."""
        return np.zeros(self.groups)

    def hessian(self, z: Array) -> Curvature:
        """For a smooth function only."""
        return self.curvature(z, np.zeros(self.size), z, self.subgradient(z))

    def smoothness(self) -> Array:
        """A diagonal bound on the Hessian, infinite where there is none."""
        return np.full(self.size, np.inf)

    def dual_radii(self) -> Array:
        """The largest norm of each group's subgradients. Finite only for a max form or a loss."""
        return np.full(self.groups, np.inf)

    def smoothed_gradient(self, z: Array, eta: float) -> Array:
        """The gradient of the smoothing h_eta. The default is Nesterov's, centred at zero."""
        return self.project(z / eta, np.full(self.size, 1 / eta))

    def smoothing_constants(self) -> tuple[float, float]:
        """B_h and C_h of `smoothed_gradient`, for K the identity."""
        return float((self.dual_radii() ** 2).sum() / 2), 1.0

    def floor(self) -> float:
        """A lower bound on the value."""
        return 0.0

    def logarithms(self, z: Array) -> Array:
        """Slope times length for each group that falls for ever, but ever more slowly, or else 0.

        It is the gain from going as far again, which no cancellation makes small.
        """
        if self.domain() is None or self.floor() > -np.inf or not self.recession().is_constraint:
            return np.zeros(self.groups)
        return np.abs(self.group_sums(self.subgradient(z) * z))

    def constants(self, offset: Array) -> Array:
        """The constant of each entry, with any unit that the function has of its own."""
        return np.abs(self.reference_sizes(np.zeros(self.size), offset))

    def typical_slopes(self, sizes: Array) -> Array:
        """The size of the subgradient where the entries have these sizes. It guides scaling."""
        return self.pooled(np.maximum(np.abs(self.subgradient(sizes)), -self.subgradient(-sizes)))

    def reference_sizes(self, sizes: Array, offset: Array) -> Array:
        """The constants that entries of these sizes are compared with. They guide scaling."""
        return offset

    def pooled(self, values: Array) -> Array:
        """The largest value of each group, on all its entries."""
        return values if self.width == 1 else self.spread(self.grouped(values).max(axis=1))

    def restricted(self, groups: Array) -> Self:
        """The sum over some of the groups."""
        return self._with(**{name: getattr(self, name)[groups] for name in self.per_group})

    def scaled(self, factors: Array) -> Self:
        """Each group multiplied by a positive factor."""
        return self._with(weight=getattr(self, self.per_group[0]) * factors)

    def kind(self) -> Hashable:
        """Functions of one kind can be `joined`."""
        return type(self), self.width

    def joined(self, others: Sequence[Self]) -> Self:
        if not others:
            return self
        parts = [self, *others]
        return self._with(
            **{name: np.concatenate([getattr(p, name) for p in parts]) for name in self.per_group}
        )

    def equals(self, other: "Function") -> bool:
        return self.kind() == other.kind() and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in self.per_group
        )

    def describe(self) -> str:
        return self.name

    @property
    def groups(self) -> int:
        return len(getattr(self, self.per_group[0]))

    @property
    def size(self) -> int:
        return self.groups * self.width

    @property
    def work(self) -> float:
        """The cost of one `resolve`."""
        return 30 * CALL_WORK + 20 * self.size

    @property
    def is_smooth(self) -> bool:
        return False

    @property
    def is_differentiable(self) -> bool:
        """Within its domain. Unless it is smooth, its curvature may be infinite at zero."""
        return self.is_smooth

    @property
    def is_constraint(self) -> bool:
        return False

    @property
    def is_rotation_invariant(self) -> bool:
        """Whether rotations that mix its entries leave the function as it is."""
        return self.is_spectral

    @property
    def is_sign_symmetric(self) -> bool:
        """Whether the function depends on the absolute values of its entries alone."""
        return False

    def grouped(self, values: Array) -> Array:
        return values.reshape(-1, self.width)

    def spread(self, values: Array) -> Array:
        return values if self.width == 1 else values.repeat(self.width)

    def group_sums(self, values: Array) -> Array:
        return values if self.width == 1 else self.grouped(values) @ np.ones(self.width)

    def inseparable_sums(self, values: Array) -> Array:
        """For each entry, the least sum over a part of a dual that can be zeroed along with it."""
        return self.spread(self.group_sums(values))

    def everywhere(self, holds: Array) -> Array:
        """For each entry, whether a condition holds on its whole group."""
        return ~self.pooled(~holds)

    def group_norms(self, values: Array) -> Array:
        return np.sqrt(self.group_sums(values * values))

    def group_rows(self, groups: Array) -> Array:
        return (groups[:, None] * self.width + np.arange(self.width)).ravel()

    def _within_unit_ball(self, y: Array, dual_norms: Array) -> tuple[Array, Array]:
        """`conjugate` for a norm."""
        return y / self.spread(np.maximum(dual_norms, 1.0)), np.zeros(self.groups)

    def _with(self, **fields: Array) -> Self:
        return replace(self, **fields)  # type: ignore[type-var]


@dataclass(eq=False)
class Weighted(Function):
    """A function with one positive weight for each group."""

    weight: Array
    width: int = 1
