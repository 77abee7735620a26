"""The nuclear norm."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import TINY, Array, Matrix
from cvxsliding.functions.base import Weighted
from cvxsliding.functions.curvature import Correction, Curvature
from cvxsliding.functions.graph import Graph, Unknowns
from cvxsliding.functions.spectral import SemidefiniteCone
from cvxsliding.functions.triangles import packed_size, positions
from cvxsliding.operators.affine import Affine


@dataclass(frozen=True)
class _SingularCorrection(Correction):
    """A map that scales the symmetric, skew and remaining parts of U'XV entry by entry."""

    left: Array
    right: Array
    symmetric: Array
    skew: Array
    remainder: Array

    def _map(self, matrices: Array, power: float) -> Array:
        rotated = self.left.T @ matrices
        square = rotated @ self.right.T
        mirrored = square.swapaxes(-1, -2)
        core = self.symmetric**power * (square + mirrored) + self.skew**power * (square - mirrored)
        outside = self.remainder[:, None] ** power * (rotated - square @ self.right)
        return self.left @ (core / 2 @ self.right + outside)

    def apply(self, vector: Array) -> Array:
        matrix = (self.values * vector[self.rows]).reshape(self.right.shape)
        return self.values * self._map(matrix, 1.0).ravel()

    def root(self, size: int) -> Matrix:
        count = len(self.rows)
        block = self._map(np.diag(self.values).reshape(count, *self.right.shape), 0.5)
        entries = (block.reshape(count, count).T.ravel(), np.tile(self.rows, count))
        return sp.csr_array((*entries, count * np.arange(count + 1)), shape=(count, size))


@dataclass(eq=False)
class Nuclear(Weighted):
    """weight * the sum of singular values of one matrix with no more rows than columns."""

    height: int = 1
    name = "nuclear norm"
    is_spectral = True

    def _svd(self, z: Array) -> tuple[Array, Array, Array]:
        return np.linalg.svd(np.nan_to_num(z).reshape(self.height, -1), full_matrices=False)

    def values(self, z: Array) -> Array:
        return self.weight * self._svd(z)[1].sum()

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        left, singular, right = self._svd(v)
        kept = np.minimum(singular, step[0] * self.weight)
        return (left * (singular - kept) @ right).ravel(), (left * (kept / step[0]) @ right).ravel()

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        left, singular, right = self._svd(v)
        radius = step[0] * self.weight[0]
        singular = singular + 1e-30 * radius
        kept, below = np.minimum(singular, radius), singular < radius
        spacing = np.abs(singular[:, None] - singular) + TINY
        crossing = np.abs(kept[:, None] - kept) / spacing
        symmetric = np.where(below[:, None] == below, below, crossing)
        skew = (kept[:, None] + kept) / (singular[:, None] + singular)
        scales = (symmetric, skew, kept / singular)
        whole = _SingularCorrection(np.arange(self.size), step**-0.5, 1.0, left, right, *scales)
        return Curvature(np.zeros(self.size), (whole,))

    def subgradient(self, z: Array) -> Array:
        left, singular, right = self._svd(z)
        return self.weight * (left * (singular > 0) @ right).ravel()

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        """Half the least trace of a semidefinite matrix that has z as its off-diagonal block."""
        order = self.height + self.width // self.height
        places = positions(order)
        block = places[: self.height, self.height :].ravel()
        rest = np.setdiff1d(np.arange(packed_size(order)), block)
        whole = Affine.stacked([z.scaled(np.sqrt(2.0)), unknowns(len(rest))])
        whole = whole.take(np.concatenate([block, rest]).argsort())
        trace = whole.take(places.diagonal()).summed()
        return Graph(trace.scaled(self.weight / 2), [(SemidefiniteCone(1, order), whole)])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        largest = np.linalg.norm(np.nan_to_num(y).reshape(self.height, -1), 2)
        return self._within_unit_ball(y, largest / self.weight)

    def dual_radii(self) -> Array:
        return self.weight * np.sqrt(self.height)

    def kind(self) -> Hashable:
        return id(self)
