"""The prox of the nuclear norm from the leading singular triplets, warm from the last call."""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.nuclear import Nuclear

# Spare directions notice a value that rises above the threshold, and speed up those next to it.
_SPARE = 10
_MOST_SWEEPS = 4
# With more directions than this share of the rows, a few sweeps cost as much as a full SVD.
_LARGEST_SHARE = 0.25


class LeadingTriplets:
    """Subspace iteration, as long as the rank is low and the matrix changes little."""

    def __init__(self, function: Nuclear) -> None:
        self.function = function
        self.work = function.work
        """Of the last call."""
        self._right: Array | None = None

    def resolve(self, v: Array, step: float, allowed_error: float) -> tuple[Array, Array]:
        matrix, threshold = v.reshape(self.function.height, -1), step * self.function.weight[0]
        self.work = 0.0
        triplets = self._refined(matrix, threshold, allowed_error)
        if triplets is None:
            self.work += self.function.work
            triplets = np.linalg.svd(matrix, full_matrices=False)
        left, singular, right = triplets
        rank = np.count_nonzero(singular > threshold)
        self._right = right[: rank + _SPARE + rank // 2].T
        z = (left[:, :rank] * (singular[:rank] - threshold) @ right[:rank]).ravel()
        return z, (v - z) / step

    def _refined(
        self, matrix: Array, threshold: float, allowed_error: float
    ) -> tuple[Array, Array, Array] | None:
        if self._right is None or self._right.shape[1] > _LARGEST_SHARE * len(matrix):
            return None
        image = matrix @ self._right
        for _ in range(_MOST_SWEEPS):
            self.work += self.function.work * image.shape[1] / len(matrix) / 2
            basis = np.linalg.qr(image)[0]
            right, singular, turn = np.linalg.svd(matrix.T @ basis, full_matrices=False)
            left, image = basis @ turn.T, matrix @ right
            if singular[-_SPARE // 2] > threshold:
                return None
            # A triplet's error reaches the prox in proportion to what is left of its value.
            errors = np.linalg.norm(image - left * singular, axis=0)
            shares = np.maximum(1 - threshold / (singular + errors + 1e-300), 0.0)
            if np.linalg.norm(errors * np.sqrt(shares)) <= allowed_error:
                return left, singular, right.T
        return None
