"""Spectral functions g(lambda(Z)) of symmetric matrices, which are packed as in `triangles`.

For V = Q diag(lambda) Q', the prox is Q diag(prox_g(lambda)) Q'. Its Jacobian scales each
off-diagonal entry of Q'XQ by a divided difference (the Daleckii-Krein formula).
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import EPSILON, TINY, Array, Matrix, clip
from cvxsliding.functions.base import Function
from cvxsliding.functions.cone import Cone
from cvxsliding.functions.curvature import Correction, Curvature
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.triangles import pack, packed_size, positions, triangle, unpack


def rebuilt(eigenvalues: Array, vectors: Array) -> Array:
    """Return the packed matrices with these eigenvalues and eigenvectors."""
    eigenvalues = eigenvalues.reshape(len(vectors), 1, -1)
    used = eigenvalues.any(axis=(0, 1))
    vectors = vectors[:, :, used]
    return pack(vectors * eigenvalues[:, :, used] @ vectors.swapaxes(1, 2))


def divided_differences(points: Array, values: Array, slopes: Array) -> Array:
    """Return each pair's divided difference, or the slope where its points all but meet."""
    spacing = points[..., :, None] - points[..., None, :]
    meet = np.abs(spacing) <= np.sqrt(EPSILON) * np.abs(points[..., None])
    rise = values[..., :, None] - values[..., None, :]
    return np.where(meet, slopes, rise / np.where(meet, 1.0, spacing))


def dense_blocks(curvature: Curvature, order: int) -> Array:
    """Return the diagonal blocks of a curvature that couples only groups of `order` entries."""
    groups = len(curvature.diagonal) // order
    columns = [curvature.apply(np.tile(unit, groups)) for unit in np.eye(order)]
    return np.array(columns).reshape(order, groups, order).swapaxes(0, 1)


def square_roots(matrices: Array) -> Array:
    eigenvalues, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(np.maximum(eigenvalues, 0.0))[..., None, :] @ vectors.swapaxes(-1, -2)


@dataclass(frozen=True)
class _EigenCorrection(Correction):
    """A map that scales the off-diagonal entries of Q'XQ, and mixes the diagonal ones."""

    vectors: Array
    scales: Array
    mixing: Array

    def _map(self, packed: Array, scales: Array, mixing: Array) -> Array:
        vectors = self.vectors
        diagonal = np.arange(self.vectors.shape[1])
        matrices = unpack(packed, len(diagonal)).reshape(-1, *vectors.shape)
        rotated = vectors.swapaxes(1, 2) @ matrices @ vectors
        core = scales * rotated
        core[..., diagonal, diagonal] = (mixing @ rotated[..., diagonal, diagonal, None])[..., 0]
        return pack(vectors @ core @ vectors.swapaxes(1, 2))

    def apply(self, vector: Array) -> Array:
        return self.values * self._map(self.values * vector[self.rows], self.scales, self.mixing)

    def root(self, size: int) -> Matrix:
        groups = len(self.vectors)
        count = len(self.rows)
        width = count // groups
        probes = np.tile(np.eye(width), groups) * self.values
        images = self._map(probes, np.sqrt(self.scales), square_roots(self.mixing))
        columns = self.rows.reshape(groups, width).repeat(width, axis=0)
        entries = (images.reshape(width, count).T.ravel(), columns.ravel())
        return sp.csr_array((*entries, width * np.arange(count + 1)), shape=(count, size))


class Spectral(Function):
    """A symmetric function of the eigenvalues of each group's matrix."""

    order: int
    is_spectral = True

    @abstractmethod
    def of_eigenvalues(self) -> Function:
        """Return the function of `order` entries for each matrix."""

    @property
    def work(self) -> float:
        return super().work + self.groups * self.order**3

    def _eigen(self, z: Array) -> tuple[Array, Array]:
        eigenvalues, vectors = np.linalg.eigh(unpack(np.nan_to_num(z), self.order))
        return eigenvalues.ravel(), vectors

    def _eigenvalues(self, z: Array) -> Array:
        return np.linalg.eigvalsh(unpack(np.nan_to_num(z), self.order)).ravel()

    def _per_matrix(self, values: Array) -> Array:
        return values.reshape(self.groups, -1).sum(axis=1)

    def _steps(self, step: Array) -> Array:
        return step[:: self.width].repeat(self.order)

    def values(self, z: Array) -> Array:
        return self._per_matrix(self.of_eigenvalues().values(self._eigenvalues(z)))

    def subgradient(self, z: Array) -> Array:
        eigenvalues, vectors = self._eigen(z)
        return rebuilt(self.of_eigenvalues().subgradient(eigenvalues), vectors)

    def resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        eigenvalues, vectors = self._eigen(v)
        z, y = self.of_eigenvalues().resolve(eigenvalues, self._steps(step))
        return rebuilt(z, vectors), rebuilt(y, vectors)

    def curvature(self, v: Array, step: Array, z: Array, y: Array) -> Curvature:
        eigenvalues, vectors = self._eigen(v)
        inner = self.of_eigenvalues()
        steps = self._steps(step)
        z, y = inner.resolve(eigenvalues, steps)
        mixing = dense_blocks(inner.curvature(eigenvalues, steps, z, y), self.order)
        slopes = mixing.diagonal(axis1=1, axis2=2)[:, :, None] - mixing
        shape = (self.groups, self.order)
        scales = divided_differences(eigenvalues.reshape(shape), y.reshape(shape), slopes)
        scales = clip(scales, 0.0, 1 / steps.reshape(*shape, 1))
        rows = np.arange(self.size)
        whole = _EigenCorrection(rows, np.ones(self.size), 1.0, vectors, scales, mixing)
        return Curvature(np.zeros(self.size), (whole,))

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        eigenvalues, vectors = self._eigen(y)
        allowed, values = self.of_eigenvalues().conjugate(eigenvalues)
        # An eigenvalue is known only to the rounding of the largest.
        change = np.abs(allowed - eigenvalues).reshape(self.groups, -1).max(axis=1)
        largest = np.abs(allowed).reshape(self.groups, -1).max(axis=1)
        moved = change > self.order * EPSILON * largest
        if moved.any():
            y = np.where(self.spread(moved), rebuilt(allowed, vectors), y)
        return y, self._per_matrix(values)

    def floor(self) -> float:
        return self.of_eigenvalues().floor()

    def dual_sizes(self, y: Array) -> Array:
        """Measure Y_ij against sqrt(Y_ii Y_jj), the size of the products that sum to it."""
        rows, columns, factors = triangle(self.order)
        roots = np.sqrt(np.abs(self.grouped(y)[:, positions(self.order).diagonal()]))
        return np.maximum(np.abs(y), (roots[:, rows] * roots[:, columns] * factors).ravel())

    def inseparable_sums(self, values: Array) -> Array:
        """Sum over a row of the matrix, which stays semidefinite without a row and its column."""
        rows, columns, _ = triangle(self.order)
        sums = self.grouped(values)[:, positions(self.order)].sum(axis=2)
        return np.minimum(sums[:, rows], sums[:, columns]).ravel()


class SemidefiniteCone(Cone, Spectral):
    """The constraint that each group is a positive semidefinite matrix of this order.

    A group holds the lower triangle row by row, with the off-diagonal entries times sqrt(2).
    """

    name = "semidefinite cone"

    def __init__(self, groups: int, order: int) -> None:
        super().__init__(groups, packed_size(order))
        self.order = order

    def of_eigenvalues(self) -> Function:
        return Piecewise.nonnegative(self.groups * self.order)

    def violation(self, z: Array, sizes: Array) -> Array:
        """Return the least fraction of their sizes by which the diagonal entries have to rise."""
        diagonal_sizes = self.grouped(sizes)[:, positions(self.order).diagonal()]
        root = np.sqrt(diagonal_sizes + np.sqrt(TINY))
        scaled = np.nan_to_num(unpack(z, self.order) / root[:, :, None] / root[:, None, :])
        return np.maximum(-np.linalg.eigvalsh(scaled)[:, 0], 0.0)

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        """Also clear the row of a zero diagonal entry, as the eigenvalues hide a row of 1e-8."""
        y, values = super().conjugate(y)
        rows, columns, _ = triangle(self.order)
        is_negative = self.grouped(y)[:, positions(self.order).diagonal()] < 0
        return y * (is_negative[:, rows] & is_negative[:, columns]).ravel(), values
