"""Semidefinite cones, as packed lower triangles, under the scaling of Nesterov and Todd.

W maps X to R R' X R R', where R' Y R = inv(R) S inv(R)' = diag(lambda).
"""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.triangles import pack, unpack
from cvxsliding.solvers.ipm.cones.base import EMPTY, ConeProduct, KKTBlock, diagonalised


class Semidefinite(ConeProduct):
    uses_eigenbasis = True

    def __init__(self, groups: int, order: int) -> None:
        super().__init__(groups, order * (order + 1) // 2, degree=groups * order)
        self.order = order
        self.edge_count = 0
        self._bases = np.tile(np.eye(order), (groups, 1, 1))
        """The matrices T for which T' R R' T, and with it W, is diagonal."""
        self._dual_bases = self._diagonal = self._lambda = self._root = self._inverse = EMPTY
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
        self.s = self._packed(vectors * values @ _transposed(vectors))
        self.y = self._packed(vectors * (mu / values) @ _transposed(vectors))

    def update_scaling(self) -> KKTBlock:
        s_root, y_root = (np.linalg.cholesky(self._matrices(v)) for v in (self.s, self.y))
        left, self._lambda, right = np.linalg.svd(_transposed(y_root) @ s_root)
        scale = 1 / np.sqrt(self._lambda)[:, None]
        self._root = s_root @ _transposed(right) * scale
        self._inverse = y_root @ left * scale
        self._bases, self._dual_bases, roots = diagonalised(self._root)
        self._diagonal = ((roots[:, self._rows] * roots[:, self._columns]) ** 2).T.ravel()
        return self._diagonal, EMPTY

    def _congruent(self, vector: Array, bases: Array) -> Array:
        return self._packed(_transposed(bases) @ self._matrices(vector) @ bases)

    def change_basis(self, vector: Array, is_back: bool = False) -> Array:
        return self._congruent(vector, _transposed(self._bases) if is_back else self._bases)

    def lines_in_eigenbasis(self, lines: Array, owners: Array) -> Array:
        bases = self._bases if self.groups == 1 else self._bases[owners]
        return pack(_transposed(bases) @ unpack(lines, self.order) @ bases).reshape(lines.shape)

    def apply_scaling(self, dy: Array) -> Array:
        inner = self._diagonal * self._congruent(dy, self._dual_bases)
        return self._congruent(inner, _transposed(self._dual_bases))

    def _scaled_steps(self, ds: Array, dy: Array) -> tuple[Array, Array]:
        return (
            _transposed(self._inverse) @ self._matrices(ds) @ self._inverse,
            _transposed(self._root) @ self._matrices(dy) @ self._root,
        )

    def target(self, mu: float, ds: Array, dy: Array) -> Array:
        product = np.matmul(*self._scaled_steps(ds, dy))
        wanted = 2 * mu * np.eye(self.order) - product - _transposed(product)
        quotient = wanted / (self._lambda[:, None] + self._lambda[:, :, None])
        return self._packed(self._root @ quotient @ _transposed(self._root))

    def inverse_max_step(self, ds: Array, dy: Array, least: float) -> float:
        scale = 1 / np.sqrt(self._lambda[:, None] * self._lambda[:, :, None])
        steps = np.array(self._scaled_steps(ds, dy)) * scale
        return max(least, -np.linalg.eigvalsh(steps).min()) if np.isfinite(steps).all() else np.inf


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)
