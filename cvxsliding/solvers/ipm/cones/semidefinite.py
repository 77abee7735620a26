"""Semidefinite cones under the scaling of Nesterov and Todd."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.triangles import pack, unpack
from cvxsliding.solvers.ipm.cones.base import Cones, diagonalised


class Semidefinite(Cones):
    """Each cone is a packed lower triangle. W maps X to R R' X R R', and R' Y R is diagonal."""

    uses_eigenbasis = True

    def __init__(self, groups: int, order: int) -> None:
        super().__init__(groups, order * (order + 1) // 2)
        self.order, self.degree = order, groups * order
        self.edge_count, self.frames = 0, np.tile(np.eye(order), (groups, 1, 1))
        """Matrices T for which T' R R' T, and with it W, is diagonal."""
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

    def update_scaling(self) -> tuple[Array, Array]:
        s_root, y_root = (np.linalg.cholesky(self._matrices(v)) for v in (self.s, self.y))
        left, self._middle, right = np.linalg.svd(_flip(y_root) @ s_root)
        unit = 1 / np.sqrt(self._middle)[:, None]
        self._root, self._inverse = s_root @ _flip(right) * unit, y_root @ left * unit
        self.frames, self._coframes, roots = diagonalised(self._root)
        self._diagonal = ((roots[:, self._rows] * roots[:, self._columns]) ** 2).T.ravel()
        return self._diagonal, self._diagonal[:0]

    def _congruent(self, vector: Array, frames: Array) -> Array:
        return self._packed(_flip(frames) @ self._matrices(vector) @ frames)

    def turned(self, rows: Array, is_back: bool = False) -> Array:
        return self._congruent(rows, _flip(self.frames) if is_back else self.frames)

    def turned_table(self, table: Array, owners: Array) -> Array:
        frames = self.frames if self.groups == 1 else self.frames[owners]
        return pack(_flip(frames) @ unpack(table, self.order) @ frames).reshape(table.shape)

    def apply_scaling(self, dy: Array) -> Array:
        inner = self._diagonal * self._congruent(dy, self._coframes)
        return self._congruent(inner, _flip(self._coframes))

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

    def inverse_max_step(self, ds: Array, dy: Array, least: float) -> float:
        unit = 1 / np.sqrt(self._middle[:, None] * self._middle[:, :, None])
        steps = np.array(self._centred(ds, dy)) * unit
        return max(least, -np.linalg.eigvalsh(steps).min()) if np.isfinite(steps).all() else np.inf


def _flip(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)
