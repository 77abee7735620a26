"""The quadratic form z'Pz, for a semidefinite matrix P."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import EPSILON, Array, Matrix, dense, fill_zeros
from cvxsliding.functions.base import Function, Graph, Unknowns
from cvxsliding.functions.curvature import Curvature, RankOnes
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.second_order import squares_graph
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.definiteness import sparse_root
from cvxsliding.operators.explicit import explicit

# Forms up to this width are joined into one block-diagonal matrix.
_WIDEST_JOINED = 64


@dataclass(eq=False)
class QuadraticForm(Function):
    """The function weight * z'Pz, as one group.

    P is never copied, so a negative semidefinite one comes with a negative weight.
    """

    weight: Array
    width: int
    matrix: Matrix
    diagonal_fraction: float
    """A t with weight * P >= t * diag(weight * P)."""
    name = "quadratic form"
    is_smooth = True

    def values(self, z: Array) -> Array:
        return self.weight * (z @ (self.matrix @ z))

    def subgradient(self, z: Array) -> Array:
        return 2 * self.weight[0] * (self.matrix @ z)

    def linearised(self, z: Array) -> tuple[float, Array]:
        gradient = self.subgradient(z)
        return float(z @ gradient) / 2, gradient

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        z = np.linalg.solve(np.eye(self.width) + 2 * step[0] * self.weight * dense(self.matrix), v)
        return z, self.subgradient(z)

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        eigenvalues, vectors = np.linalg.eigh(2 * self.weight * dense(self.matrix))
        eigenvalues = np.maximum(eigenvalues, 0)
        roots = vectors * np.sqrt(eigenvalues / (1 + step[0] * eigenvalues))
        terms = tuple(RankOnes.per_group(root[None], 1.0) for root in roots.T)
        return Curvature(np.zeros(self.width), terms)

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        typical = None if sizes is None else np.sqrt(self.hessian_diagonal() / 2) * sizes
        return squares_graph(z.through(explicit(self.root())), np.ones(1), unknowns, typical)

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        """Factorise P. Callers with a point at hand should take the gradient there instead."""
        root = dense(self.root())
        image = np.linalg.lstsq(root.T, y, rcond=None)[0]
        return root.T @ image, np.array([image @ image / 4])

    def recession(self) -> Function:
        """Return the condition Pz = 0 as a function of Pz, which the caller must form."""
        return Piecewise.zero(self.size)

    def hessian_diagonal(self) -> Array:
        return np.abs(2 * self.weight[0] * self.matrix.diagonal())

    def root(self) -> Matrix:
        """Return an R with R'R = weight * P, and for a dense P no more rows than the rank."""
        diagonal = self.hessian_diagonal() / 2
        if sp.issparse(self.matrix) and self.matrix.count_nonzero() == np.count_nonzero(diagonal):
            return sp.diags_array(np.sqrt(diagonal), format="csr")
        if sp.issparse(self.matrix):
            return sparse_root(self.weight[0] * self.matrix)
        scale = np.sqrt(fill_zeros(diagonal))
        equilibrated = self.weight * dense(self.matrix) / np.outer(scale, scale)
        eigenvalues, vectors = np.linalg.eigh(equilibrated)
        kept = eigenvalues >= min(self.width * EPSILON * eigenvalues[-1], eigenvalues[-1])
        return (vectors[:, kept] * np.sqrt(np.abs(eigenvalues[kept]))).T * scale

    def kind(self) -> Hashable:
        return QuadraticForm if self.width <= _WIDEST_JOINED else id(self)

    def equals(self, other: Function) -> bool:
        if not isinstance(other, QuadraticForm):
            return False
        return other.matrix is self.matrix and self.weight[0] == other.weight[0]

    def joined(self, others: Sequence["QuadraticForm"]) -> "QuadraticForm":
        parts = [self, *others]
        blocks = [sp.coo_array(part.weight[0] * part.matrix) for part in parts]
        matrix = sp.csr_array(sp.block_diag(blocks))
        fraction = min(part.diagonal_fraction for part in parts)
        return QuadraticForm(np.ones(1), matrix.shape[0], matrix, fraction)
