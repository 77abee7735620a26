"""The interface of a convex function or set g.

Every method is built on one primitive, `resolve`, which evaluates the resolvent of g's
subdifferential by Moreau's decomposition:

    z = prox_{step g}(v),    y = (v - z) / step,    so that y is a subgradient of g at z.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.curvature import Curvature
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.base import CALL_WORK

Unknowns = Callable[[int], Affine]
"""A function that adds so many auxiliary variables, and returns the map that selects them."""


class Graph(NamedTuple):
    """A conic representation of a function, which CVX calls its graph implementation.

    Each group's value is the least `level` over the auxiliary variables that satisfy all `cones`.
    A cone is a constraint `Piecewise` or a `Cone`, with the rows that must lie in it.
    """

    level: Affine
    cones: list[tuple["Function", Affine]]


class Function(ABC):
    """A sum of closed convex functions, each of `width` consecutive entries: a group.

    A `step` is a positive vector with one value per entry, equal within a group. The indicator
    of a set has the value zero everywhere, and reports its `violation` separately. Any other
    function is infinite outside its `domain`.
    """

    width: int
    name: ClassVar[str]
    """The name that `explain` shows, unless `describe` is overridden."""
    per_group: ClassVar[tuple[str, ...]] = ("weight",)
    """The fields that hold one value for each group."""
    parameters: ClassVar[tuple[str, ...]] = ()
    """The fields that all groups have in common, such as an exponent."""
    is_spectral: ClassVar[bool] = False
    """Whether each group is a matrix, and `resolve` costs a decomposition of it."""

    @abstractmethod
    def values(self, z: Array) -> Array:
        """Return the value of each group."""

    @abstractmethod
    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        """Return the prox z and the subgradient y at z for which v = z + step * y."""

    @abstractmethod
    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        """Return the generalised Jacobian of y with respect to v, given the result of `resolve`."""

    @abstractmethod
    def subgradient(self, z: Array) -> Array:
        """Return any subgradient at a point of the domain."""

    @abstractmethod
    def conjugate(self, y: Array) -> tuple[Array, Array]:
        """Return a point of the conjugate's domain next to y, and each group's conjugate there.

        The point is y itself if y is in the domain. Otherwise it keeps the zeros of y where it can.
        """

    @abstractmethod
    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        """Return a conic representation. The typical `sizes` of z's entries scale its cones."""

    def recession(self) -> "Function":
        """Return the recession function. A positively homogeneous function is its own."""
        return self

    def domain(self) -> "Function | None":
        """Return the closure of the set on which a penalty is finite, unless that is everywhere."""
        return None

    def dual_sizes(self, y: Array) -> Array:
        """Return the scale against which the error in each entry of a dual is measured."""
        return np.abs(y)

    def interior_direction(self) -> Array:
        """Return a direction of 0s and 1s from any point of the domain into its interior."""
        return np.zeros(self.size)

    def linearised(self, z: Array) -> tuple[float, Array]:
        """Return the total value and a subgradient."""
        return float(self.values(z).sum()), self.subgradient(z)

    def prox(self, v: Array, step: Array) -> Array:
        """Return the proximal point, which is the first result of `resolve`."""
        return self.resolve(v, step)[0]

    def project(self, w: Array, rate: Array) -> Array:
        """Return the prox of rate times the conjugate: for a norm, the nearest dual-ball point."""
        return self.resolve(w / rate, 1 / rate)[1]

    def violation(self, z: Array, sizes: Array) -> Array:
        """Return each group's distance from the domain, relative to the `sizes` of z's entries."""
        return np.zeros(self.groups)

    def hessian(self, z: Array) -> Curvature:
        """Return the Hessian at z. The function must be smooth."""
        return self.curvature(z, np.zeros(self.size), z, self.subgradient(z))

    def smoothness(self) -> Array:
        """Return a diagonal bound on the Hessian, infinite where there is none."""
        return np.full(self.size, np.inf)

    def dual_radii(self) -> Array:
        """Return each group's Lipschitz constant, which bounds the norms of its subgradients."""
        return np.full(self.groups, np.inf)

    def smoothed_gradient(self, z: Array, eta: float) -> Array:
        """Return the gradient of the smoothing h_eta, by default Nesterov's centred at zero."""
        return self.project(z / eta, np.full(self.size, 1 / eta))

    def smoothing_constants(self) -> tuple[float, float]:
        """Return the paper's B_h and C_h for `smoothed_gradient`, with K the identity."""
        return float((self.dual_radii() ** 2).sum() / 2), 1.0

    def floor(self) -> float:
        """Return a lower bound on the value."""
        return 0.0

    def constants(self, offset: Array) -> Array:
        """Return the size of each entry's constant, with any scale that the function has itself."""
        return np.abs(self.reference_sizes(np.zeros(self.size), offset))

    def typical_slopes(self, sizes: Array) -> Array:
        """Return the size of the subgradient at entries of these sizes, to guide scaling."""
        return self.pooled(np.maximum(np.abs(self.subgradient(sizes)), -self.subgradient(-sizes)))

    def reference_sizes(self, sizes: Array, offset: Array) -> Array:
        """Return the constants that entries of these sizes are compared with, to guide scaling."""
        return offset

    def pooled(self, values: Array) -> Array:
        """Return the largest value of each group, on all its entries."""
        return values if self.width == 1 else self.spread(self.grouped(values).max(axis=1))

    def restricted(self, groups: Array) -> Self:
        """Return the sum over some of the groups."""
        return self._with(**{name: getattr(self, name)[groups] for name in self.per_group})

    def scaled(self, factors: Array) -> Self:
        """Return the function with each group multiplied by a positive factor."""
        name = self.per_group[0]
        return self._with(**{name: (getattr(self, name).T * factors).T})

    def kind(self) -> Hashable:
        """Return a key that is equal for functions that can be `joined`."""
        return type(self), self.width, *(getattr(self, name) for name in self.parameters)

    def joined(self, others: Sequence[Self]) -> Self:
        """Return one function with the groups of this one, followed by those of the others."""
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
        """Return the name that `explain` shows."""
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
        """Whether the function may be handled through its gradient and Hessian."""
        return False

    @property
    def is_differentiable(self) -> bool:
        """Whether it has a gradient inside its domain, even if its Hessian is infinite at zero."""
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
        """Return a view of a vector with one row for each group."""
        return values.reshape(-1, self.width)

    def spread(self, values: Array) -> Array:
        """Return each group's value repeated on all its entries."""
        return values if self.width == 1 else values.repeat(self.width)

    def group_sums(self, values: Array) -> Array:
        return values if self.width == 1 else self.grouped(values) @ np.ones(self.width)

    def inseparable_sums(self, values: Array) -> Array:
        """Return for each entry the least sum over a part of a dual that can be zeroed with it."""
        return self.spread(self.group_sums(values))

    def everywhere(self, holds: Array) -> Array:
        """Return for each entry whether a condition holds on its whole group."""
        return ~self.pooled(~holds)

    def group_norms(self, values: Array) -> Array:
        return np.sqrt(self.group_sums(values * values))

    def group_rows(self, groups: Array) -> Array:
        """Return the indices of the entries of these groups."""
        return (groups[:, None] * self.width + np.arange(self.width)).ravel()

    def _within_unit_ball(self, y: Array, dual_norms: Array) -> tuple[Array, Array]:
        """Return the result of `conjugate` for a norm: y scaled into the dual ball, and zeros."""
        return y / self.spread(np.maximum(dual_norms, 1.0)), np.zeros(self.groups)

    def _with(self, **fields: Array) -> Self:
        return replace(self, **fields)  # type: ignore[type-var]


@dataclass(eq=False)
class Weighted(Function):
    """A function with one positive weight for each group."""

    weight: Array
    width: int = 1


class Indicator(Function):
    """The indicator function of a closed convex set, that is, a constraint on each group."""

    is_constraint = True

    def values(self, z: Array) -> Array:
        return np.zeros(self.groups)

    def subgradient(self, z: Array) -> Array:
        return np.zeros(self.size)

    def scaled(self, factors: Array) -> Self:
        return self
