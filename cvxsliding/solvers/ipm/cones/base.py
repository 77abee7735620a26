"""The interface of a run of rows of one kind."""

from abc import ABC, abstractmethod

import numpy as np

from cvxsliding.arrays import Array

Lengths = tuple[float, float]
"""Of the primal and of the dual step."""

_NO_EDGES = np.zeros(0, dtype=np.intp)


class BarrierCone(ABC):
    """Rows z with z + s = 0, where the slack s lies in a cone and its dual y in the dual cone.

    A Newton step keeps ds + W dy = shift, for a scaling W with W y = s.
    """

    size: int
    degree: float
    """The central path has s @ y = degree * mu."""
    s: Array
    y: Array
    work_per_row = 1.0
    """Against that of an interval."""
    edge_count = 0
    is_cone = uses_eigenbasis = False
    """The rows of a turned part enter the system in a frame in which W is diagonal."""
    error = 0.0
    """What the last step lost to the curvature of a function, in units of the objective."""
    extra_signs: tuple[float, ...] | Array = ()
    """The signs of further unknowns, which keep W sparse. Their numbers follow the rows'."""

    @abstractmethod
    def start(self, z: Array, margins: Array, mu: float) -> None:
        """A central point whose slack is near -z, but at least the margin inside the cone."""

    @abstractmethod
    def violations(self, z: Array) -> Array:
        """For each row, how far -z is outside the cone; negative inside."""

    @abstractmethod
    def update_scaling(self) -> tuple[Array, Array]:
        """The diagonal of W with that of the further unknowns, and the values of the edges."""

    @abstractmethod
    def apply_scaling(self, dy: Array) -> Array:
        """W dy."""

    @abstractmethod
    def target(self, mu: float, ds: Array, dy: Array) -> Array:
        """s + shift for a step to the centre at mu, corrected for the curvature of (ds, dy)."""

    @abstractmethod
    def inverse_max_step(self, ds: Array, dy: Array, least: float) -> float:
        """One over the step to the boundary, but no less than `least`."""

    def edges(self) -> tuple[Array, Array]:
        """Where W has entries off its diagonal, each pair once."""
        return _NO_EDGES, _NO_EDGES

    def turned(self, rows: Array, is_back: bool = False) -> Array:
        """Rows in the frame to which the result of `update_scaling` refers, or duals back from it."""
        return rows

    def pooled(self, units: Array) -> Array:
        """Units for the rows that leave the cone as it is."""
        return units

    def anchors(self) -> Array:
        """The sizes of z at which something happens whatever the data, or zeros."""
        return np.zeros(self.size)

    def slopes(self, sizes: Array) -> Array:
        """The sizes that the duals are bound to have, where z has the given ones, or zeros."""
        return np.zeros(self.size)

    def value(self, z: Array) -> float:
        """The rows' share of the objective."""
        return 0.0

    def recentring(self, mu: float, scale: float, ds: Array, dy: Array) -> Array | float:
        """A change of the target that brings the pair (scale s + ds, scale y + dy) nearer to mu."""
        return 0.0

    def trusts(self, length: float, dy: Array) -> bool:
        """Whether the linearisation holds for a step this long. `advance` takes the last asked."""
        return True

    def leeway(self, z: Array, forces: Array) -> Array:
        """Sizes against which a residual of each row is small, given usual sizes of the duals."""
        return self.pooled(np.abs(z))

    def on_rows(self, slacks: Array) -> Array:
        return slacks

    def on_slacks(self, dy: Array) -> Array:
        return dy

    @property
    def duals(self) -> Array:
        return self.y

    def row_slacks(self) -> Array:
        """What z has to cancel."""
        return self.s

    def advance(self, lengths: Lengths, ds: Array, dy: Array, of_rows: Array) -> None:
        self.s, self.y = self.s + lengths[0] * ds, self.y + lengths[1] * dy


class Cones(BarrierCone):
    """Cones of one width. The rows hold the first entry of each, then the second, and so on."""

    is_cone = True

    def __init__(self, groups: int, width: int) -> None:
        self.groups, self.width, self.size = groups, width, groups * width
        self.edge_count = self.size * (width - 1) // 2

    def table(self, vector: Array) -> Array:
        return vector.reshape(self.width, self.groups)

    def on_entries(self, values: Array) -> Array:
        return np.tile(values, self.width)

    def pooled(self, units: Array) -> Array:
        return self.on_entries(self.table(units).max(axis=0))

    def turned_table(self, table: Array, owners: Array) -> Array:
        """`turned` for lines that each belong to one cone."""
        return table

    def edges(self) -> tuple[Array, Array]:
        if self.uses_eigenbasis:
            return super().edges()
        rows = self.table(np.arange(self.size))
        first, second = np.triu_indices(self.width, 1)
        return rows[first].ravel(), rows[second].ravel()


def diagonalised(roots: Array) -> tuple[Array, Array, Array]:
    """For a stack of matrices R: frames T with T'RR'T = diag(values)^2, their duals, the values."""
    # A rotation would mix rows of different units, so those are taken out first.
    units = np.linalg.norm(roots, axis=2, keepdims=True)
    units /= np.exp(np.log(units).mean(axis=1, keepdims=True))
    vectors, values, _ = np.linalg.svd(roots / units, full_matrices=False)
    return vectors / units, vectors * units, values


def dots(a: Array, b: Array) -> Array:
    """The inner product of each pair of columns."""
    return np.einsum("ij,ij->j", a, b)
