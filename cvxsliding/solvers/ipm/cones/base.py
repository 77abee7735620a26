"""What the interior-point method asks of a cone."""

from abc import ABC, abstractmethod

import numpy as np

from cvxsliding.arrays import Array

Lengths = tuple[float, float]
"""The lengths of the primal and of the dual step."""
KKTBlock = tuple[Array, Array]
"""The scaling W in the KKT matrix: its diagonal with that of the extra nodes, and its edges."""

EMPTY = np.zeros(0)
_NO_EDGES = np.zeros(0, dtype=np.intp)


class BarrierCone(ABC):
    """Rows z with z + s = 0, where the slack s lies in a cone and its dual y in the dual cone.

    The linearised complementarity is s + ds + W dy = target, for a scaling W with W y = s.
    """

    work_per_row = 1.0
    """The cost of a row, relative to that of an inequality."""
    edge_count = 0
    """The number of entries above the diagonal of the KKT block."""
    is_conic = False
    """Whether the rows are confined to a cone with a curved boundary."""
    uses_eigenbasis = False
    """Whether the rows enter the KKT matrix in a basis in which W is diagonal."""
    linearisation_error = 0.0
    """What the last step lost to the curvature of a function, on the scale of the objective."""
    extra_signs: tuple[float, ...] | Array = ()
    """The signs of the extra nodes that keep W sparse. They are numbered after the rows."""

    def __init__(self, size: int, degree: float) -> None:
        """The degree is that of the barrier, so the central path has s'y = degree * mu."""
        self.size = size
        self.degree = degree
        self.s = self.y = EMPTY

    @abstractmethod
    def start(self, z: Array, margins: Array, mu: float) -> None:
        """Move to a central point whose slack is near -z, but at least the margin inside."""

    @abstractmethod
    def violations(self, z: Array) -> Array:
        """Return for each row how far -z is outside the cone. It is negative inside."""

    @abstractmethod
    def update_scaling(self) -> KKTBlock:
        """Compute W at the current s and y, and return its entries in the KKT matrix."""

    @abstractmethod
    def apply_scaling(self, dy: Array) -> Array:
        """Return W dy."""

    @abstractmethod
    def target(self, mu: float, ds: Array, dy: Array) -> Array:
        """Return the target for the centre at mu, with the second-order term of (ds, dy)."""

    @abstractmethod
    def inverse_max_step(self, ds: Array, dy: Array, least: float) -> float:
        """Return one over the step to the boundary, but no less than `least`."""

    def edges(self) -> tuple[Array, Array]:
        """Return the positions of the off-diagonal entries of the KKT block, each pair once."""
        return _NO_EDGES, _NO_EDGES

    def change_basis(self, vector: Array, is_back: bool = False) -> Array:
        """Return rows in the basis of the KKT block or, if `is_back`, duals out of that basis."""
        return vector

    def pooled(self, scales: Array) -> Array:
        """Return row scales that are equal within each cone, and so map it onto itself."""
        return scales

    def reference_sizes(self) -> Array:
        """Return the sizes of z that the function itself singles out, or zeros."""
        return np.zeros(self.size)

    def typical_duals(self, sizes: Array) -> Array:
        """Return the sizes that the duals must have where z has the given ones, or zeros."""
        return np.zeros(self.size)

    def value(self, z: Array) -> float:
        """Return what the rows add to the objective."""
        return 0.0

    def centrality_correction(self, mu: float, tau: float, ds: Array, dy: Array) -> Array | float:
        """Return a change of the target that brings (tau s + ds) (tau y + dy) nearer to mu."""
        return 0.0

    def try_step(self, length: float, dy: Array) -> bool:
        """Return whether the linearisation holds this far. `advance` takes the last step tried."""
        return True

    def residual_scales(self, z: Array, dual_scales: Array) -> Array:
        """Return the size against which each row's residual is measured."""
        return self.pooled(np.abs(z))

    def slacks_to_rows(self, slacks: Array) -> Array:
        """Return the sum of the slacks in each row."""
        return slacks

    def rows_to_slacks(self, dy: Array) -> Array:
        """Return the step of each slack's dual, given the step of each row's dual."""
        return dy

    @property
    def duals(self) -> Array:
        """The dual of each row."""
        return self.y

    def row_slacks(self) -> Array:
        """Return what must be added to z to give the primal residual."""
        return self.s

    def advance(self, lengths: Lengths, ds: Array, dy: Array, row_dy: Array) -> None:
        """Take a step, in which `row_dy` is the direction of `duals`."""
        self.s = self.s + lengths[0] * ds
        self.y = self.y + lengths[1] * dy


class ConeProduct(BarrierCone):
    """Cones of one width. The rows hold the first entry of each, then the second, and so on."""

    is_conic = True

    def __init__(self, groups: int, width: int, degree: float) -> None:
        super().__init__(groups * width, degree)
        self.groups, self.width = groups, width
        self.edge_count = self.size * (width - 1) // 2

    def table(self, vector: Array) -> Array:
        """Return a view with one column for each cone."""
        return vector.reshape(self.width, self.groups)

    def on_entries(self, values: Array) -> Array:
        """Return each cone's value on all of its rows."""
        return np.tile(values, self.width)

    def pooled(self, scales: Array) -> Array:
        return self.on_entries(self.table(scales).max(axis=0))

    def lines_in_eigenbasis(self, lines: Array, owners: Array) -> Array:
        """Return each line of an array in the eigenbasis of the cone that owns the line."""
        return lines

    def edges(self) -> tuple[Array, Array]:
        if self.uses_eigenbasis:
            return super().edges()
        rows = self.table(np.arange(self.size))
        first, second = np.triu_indices(self.width, 1)
        return rows[first].ravel(), rows[second].ravel()


def diagonalised(roots: Array) -> tuple[Array, Array, Array]:
    """Return T, inv(T)' and v such that T'RR'T = diag(v)^2, for each of a stack of matrices R."""
    # A rotation would mix rows of different scales, so the rows are equilibrated first.
    scales = np.linalg.norm(roots, axis=2, keepdims=True)
    scales /= np.exp(np.log(scales).mean(axis=1, keepdims=True))
    vectors, values, _ = np.linalg.svd(roots / scales, full_matrices=False)
    return vectors / scales, vectors * scales, values


def dots(a: Array, b: Array) -> Array:
    """Return the inner product of each pair of columns."""
    return np.einsum("ij,ij->j", a, b)
