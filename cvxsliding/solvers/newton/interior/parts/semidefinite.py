"""Semidefinite cones under the scaling of Nesterov and Todd."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.solvers.newton.interior.parts.base import Cones


class Semidefinite(Cones):
    """Each cone is a packed lower triangle. W maps X to R R' X R R', and R' Y R is diagonal."""

    def __init__(self, groups: int, order: int) -> None:
        super().__init__(groups, order * (order + 1) // 2)
        self.order, self.degree = order, groups * order
        self._rows, self._columns = np.tril_indices(order)
        self._weights = np.where(self._rows == self._columns, 1.0, np.sqrt(2))

    def _matrices(self, vector: Array) -> Array:
        matrices = np.empty((self.groups, self.order, self.order))
        entries = self.table(vector).T / self._weights
        matrices[:, self._rows, self._columns] = matrices[:, self._columns, self._rows] = entries
        return matrices

    def _packed(self, matrices: Array) -> Array:
        return (matrices[:, self._rows, self._columns] * self._weights).T.ravel()

    def violations(self, z: Array) -> Array:
        return self.on_entries(np.linalg.eigvalsh(self._matrices(z))[:, -1])

    def start(self, z: Array, margins: Array, mu: float) -> None:
        values, vectors = np.linalg.eigh(self._matrices(-z))
        least = np.maximum(margins[: self.groups, None], 1e-3 * values[:, -1:])
        values = np.maximum(values, least)[:, None]
        self.s = self._packed(vectors * values @ _flip(vectors))
        self.y = self._packed(vectors * (mu / values) @ _flip(vectors))

    def linearise(self) -> tuple[Array, Array]:
        s_root, y_root = (np.linalg.cholesky(self._matrices(v)) for v in (self.s, self.y))
        left, self._middle, right = np.linalg.svd(_flip(y_root) @ s_root)
        unit = 1 / np.sqrt(self._middle)[:, None]
        self._root, self._inverse = s_root @ _flip(right) * unit, y_root @ left * unit
        self._w = w = self._root @ _flip(self._root)
        by_row, by_column = w[:, self._rows], w[:, self._columns]
        block = by_row[:, :, self._rows] * by_column[:, :, self._columns]
        block += by_row[:, :, self._columns] * by_column[:, :, self._rows]
        block *= np.outer(self._weights, self._weights / 2)
        first, second = np.triu_indices(self.width, 1)
        return np.einsum("gii->ig", block).ravel(), block[:, first, second].T.ravel()

    def scaled(self, dy: Array) -> Array:
        return self._packed(self._w @ self._matrices(dy) @ self._w)

    def _centred(self, ds: Array, dy: Array) -> tuple[Array, Array]:
        return (
            _flip(self._inverse) @ self._matrices(ds) @ self._inverse,
            _flip(self._root) @ self._matrices(dy) @ self._root,
        )

    def target(self, mu: float, ds: Array, dy: Array) -> Array:
        product = np.matmul(*self._centred(ds, dy))
        wanted = 2 * mu * np.eye(self.order) - product - _flip(product)
        quotient = wanted / (self._middle[:, None] + self._middle[:, :, None])
        return self._packed(self._root @ quotient @ _flip(self._root))

    def crowding(self, ds: Array, dy: Array, least: float) -> float:
        unit = 1 / np.sqrt(self._middle[:, None] * self._middle[:, :, None])
        steps = np.array(self._centred(ds, dy)) * unit
        return max(least, -np.linalg.eigvalsh(steps).min()) if np.isfinite(steps).all() else np.inf


def _flip(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)
