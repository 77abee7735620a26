"""Norms g(sigma(Z)) of the singular values: the nuclear norm and the spectral norm.

For V = U diag(s) W', the prox is U diag(prox_g(s)) W'.
"""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import TINY, Array, Matrix, clip
from cvxsliding.functions.base import Function, Graph, Unknowns, Weighted
from cvxsliding.functions.curvature import Correction, Curvature
from cvxsliding.functions.maximum import Max
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.spectral import (
    SemidefiniteCone,
    dense_blocks,
    divided_differences,
    square_roots,
)
from cvxsliding.functions.triangles import packed_identities, packed_size, positions
from cvxsliding.operators.affine import Affine


@dataclass(frozen=True)
class _SingularCorrection(Correction):
    """A map that scales the symmetric, skew and remaining parts of U'XV, and mixes its diagonal."""

    left: Array
    right: Array
    symmetric: Array
    skew: Array
    remainder: Array
    mixing: Array

    def _map(self, matrices: Array, power: float, mixing: Array) -> Array:
        rotated = self.left.T @ matrices
        diagonal = np.arange(len(mixing))
        square = rotated @ self.right.T
        mirrored = square.swapaxes(-1, -2)
        core = self.symmetric**power * (square + mirrored) + self.skew**power * (square - mirrored)
        core[..., diagonal, diagonal] = 2 * square[..., diagonal, diagonal] @ mixing
        outside = self.remainder[:, None] ** power * (rotated - square @ self.right)
        return self.left @ (core / 2 @ self.right + outside)

    def apply(self, vector: Array) -> Array:
        matrix = (self.values * vector[self.rows]).reshape(self.right.shape)
        return self.values * self._map(matrix, 1.0, self.mixing).ravel()

    def root(self, size: int) -> Matrix:
        count = len(self.rows)
        probes = np.diag(self.values).reshape(count, *self.right.shape)
        block = self._map(probes, 0.5, square_roots(self.mixing))
        entries = (block.reshape(count, count).T.ravel(), np.tile(self.rows, count))
        return sp.csr_array((*entries, count * np.arange(count + 1)), shape=(count, size))


@dataclass(eq=False)
class SingularNorm(Weighted):
    """A norm of the singular values of one matrix with no more rows than columns, row by row."""

    height: int = 1
    is_spectral = True

    @abstractmethod
    def of_singular_values(self) -> Function:
        """Return the norm, as a function of `height` entries."""

    def _matrix(self, z: Array) -> Array:
        return np.nan_to_num(z).reshape(self.height, -1)

    def _svd(self, z: Array) -> tuple[Array, Array, Array]:
        return np.linalg.svd(self._matrix(z), full_matrices=False)

    def _singular_values(self, z: Array) -> Array:
        return np.linalg.svd(self._matrix(z), compute_uv=False)

    def values(self, z: Array) -> Array:
        return self.of_singular_values().values(self._singular_values(z)).sum(keepdims=True)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        left, singular, right = self._svd(v)
        z, y = self.of_singular_values().resolve(singular, step[: self.height])
        return (left * z @ right).ravel(), (left * y @ right).ravel()

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        left, singular, right = self._svd(v)
        inner = self.of_singular_values()
        steps = step[: self.height]
        singular = singular + 1e-30 * step[0] * self.weight + TINY
        z, y = inner.resolve(singular, steps)
        mixing = dense_blocks(inner.curvature(singular, steps, z, y), self.height)[0]
        symmetric = divided_differences(singular, y, mixing.diagonal()[:, None] - mixing)
        skew = (y[:, None] + y) / (singular[:, None] + singular)
        scales = (clip(symmetric, 0.0, 1 / step[0]), skew, y / singular, mixing)
        rows = np.arange(self.size)
        whole = _SingularCorrection(rows, np.ones(self.size), 1.0, left, right, *scales)
        return Curvature(np.zeros(self.size), (whole,))

    def subgradient(self, z: Array) -> Array:
        left, singular, right = self._svd(z)
        return (left * self.of_singular_values().subgradient(singular) @ right).ravel()

    @property
    def work(self) -> float:
        return super().work + 2 * self.height * self.size

    def _bordered(self, z: Affine) -> tuple[SemidefiniteCone, Array, Affine]:
        """Return a cone whose off-diagonal block is z, the other places, and z in its place."""
        order = self.height + self.width // self.height
        block = positions(order)[: self.height, self.height :].ravel()
        rest = np.setdiff1d(np.arange(packed_size(order)), block)
        placed = z.scaled(np.sqrt(2.0)).moved(block, packed_size(order))
        return SemidefiniteCone(1, order), rest, placed

    def kind(self) -> Hashable:
        return id(self)


class Nuclear(SingularNorm):
    """The sum of the singular values, times a weight."""

    name = "nuclear norm"

    def of_singular_values(self) -> Function:
        return Piecewise.uniform(self.height, -self.weight[0], self.weight[0])

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        cone, rest, block = self._bordered(z)
        whole = Affine.total([block, unknowns(len(rest)).moved(rest, cone.size)])
        trace = whole.take(positions(cone.order).diagonal()).summed()
        return Graph(trace.scaled(self.weight / 2), [(cone, whole)])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        return self._within_unit_ball(y, self._singular_values(y)[0] / self.weight)

    def dual_radii(self) -> Array:
        return self.weight * np.sqrt(self.height)


class SigmaMax(SingularNorm):
    """The largest singular value, times a weight."""

    name = "spectral norm"

    def of_singular_values(self) -> Function:
        return Max(self.weight, self.height, absolute=True)

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        cone, _, block = self._bordered(z)
        level = unknowns(1)
        whole = Affine.total([block, packed_identities(level, cone.order)])
        return Graph(level.scaled(self.weight), [(cone, whole)])

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        return self._within_unit_ball(y, self._singular_values(y).sum() / self.weight)

    def dual_radii(self) -> Array:
        return self.weight
