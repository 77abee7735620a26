"""Singular value thresholding, the prox of the nuclear norm, from a partial SVD.

    prox(V) = sum over s_i > threshold of (s_i - threshold) u_i v_i'

The leading triplets (u_i, s_i, v_i) come from subspace iteration with a Rayleigh-Ritz step, which
starts at the right singular vectors of the last call.
"""

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.functions.nuclear import Nuclear

# Extra directions notice a value that rises above the threshold, and speed up those next to it.
_OVERSAMPLING = 10
_MOST_ITERATIONS = 4
# With more directions than this fraction of the rows, a few iterations cost as much as a full SVD.
_LARGEST_FRACTION = 0.25


class PartialSVD:
    """Subspace iteration while the rank is low and the matrix changes little, else a full SVD."""

    def __init__(self, function: Nuclear) -> None:
        self.function = function
        self.work = function.work
        """The work of the last call."""
        self._right: Array | None = None

    def resolve(self, v: Array, step: float, allowed_error: float) -> tuple[Array, Array]:
        """Return the prox z, within about `allowed_error`, and the subgradient (v - z) / step."""
        matrix = v.reshape(self.function.height, -1)
        threshold = step * self.function.weight[0]
        self.work = 0.0
        triplets = self._subspace_iteration(matrix, threshold, allowed_error)
        if triplets is None:
            self.work += self.function.work
            triplets = np.linalg.svd(matrix, full_matrices=False)
        left, singular, right = triplets
        rank = np.count_nonzero(singular > threshold)
        self._right = right[: rank + _OVERSAMPLING + rank // 2].T
        z = (left[:, :rank] * (singular[:rank] - threshold) @ right[:rank]).ravel()
        return z, (v - z) / step

    def _subspace_iteration(
        self, matrix: Array, threshold: float, allowed_error: float
    ) -> tuple[Array, Array, Array] | None:
        """Return the leading triplets, or None if the subspace is too large, small or far off."""
        if self._right is None or self._right.shape[1] > _LARGEST_FRACTION * len(matrix):
            return None
        image = matrix @ self._right
        for _ in range(_MOST_ITERATIONS):
            self.work += self.function.work * image.shape[1] / len(matrix) / 2
            basis = np.linalg.qr(image)[0]
            right, singular, rotation = np.linalg.svd(matrix.T @ basis, full_matrices=False)
            if singular[-_OVERSAMPLING // 2] > threshold:
                return None
            left = basis @ rotation.T
            image = matrix @ right
            # A triplet's error reaches the prox in proportion to what is left of its value.
            errors = np.linalg.norm(image - left * singular, axis=0)
            shrinkage = np.maximum(1 - threshold / (singular + errors + TINY), 0.0)
            if np.linalg.norm(errors * np.sqrt(shrinkage)) <= allowed_error:
                return left, singular, right.T
        return None
