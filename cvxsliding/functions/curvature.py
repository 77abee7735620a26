"""Generalised Jacobians of the form diag(d) + the sum of sign_k R_k' R_k."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix, consecutive_slices, join


@dataclass(frozen=True)
class Correction(ABC):
    """The matrix sign * R'R, where R reads the entries `rows` of a vector and scales them."""

    rows: Array
    values: Array
    sign: float

    @abstractmethod
    def apply(self, vector: Array) -> Array:
        """Return the product with a whole vector, on `rows` alone."""

    @abstractmethod
    def root(self, size: int) -> Matrix:
        """Return R as a CSR array with `size` columns."""

    def placed(self, position: Array, factor: Array) -> Self:
        """Return a copy with row i moved to position[i], and its block multiplied by factor[i]."""
        values = self.values * np.sqrt(factor[self.rows])
        return replace(self, rows=position[self.rows], values=values)


@dataclass(frozen=True)
class RankOnes(Correction):
    """A sum of rank-one matrices on disjoint rows, one for each label."""

    labels: Array

    @classmethod
    def per_group(cls, vectors: Array, sign: float) -> "RankOnes":
        """Return one term for each row of `vectors`, on consecutive groups of entries."""
        rows = np.arange(vectors.size)
        return cls(rows, vectors.ravel(), sign, rows // vectors.shape[1])

    def apply(self, vector: Array) -> Array:
        products = np.bincount(self.labels, self.values * vector[self.rows])
        return self.sign * self.values * products[self.labels]

    def root(self, size: int) -> Matrix:
        shape = (self.labels.max(initial=0) + 1, size)
        return sp.csr_array((self.values, (self.labels, self.rows)), shape=shape)


@dataclass(frozen=True)
class Curvature:
    """A positive semidefinite matrix. Negative corrections are `RankOnes` on disjoint rows."""

    diagonal: Array
    corrections: tuple[Correction, ...] = ()

    @staticmethod
    def stacked(parts: Sequence["Curvature"]) -> "Curvature":
        """Return the block-diagonal matrix with these blocks."""
        if len(parts) == 1:
            return parts[0]
        slices = consecutive_slices([len(part.diagonal) for part in parts])
        corrections = tuple(
            replace(correction, rows=correction.rows + at.start)
            for part, at in zip(parts, slices, strict=True)
            for correction in part.corrections
        )
        return Curvature(join([part.diagonal for part in parts]), corrections)

    def apply(self, vector: Array) -> Array:
        result = self.diagonal * vector
        for correction in self.corrections:
            result[correction.rows] += correction.apply(vector)
        return result
