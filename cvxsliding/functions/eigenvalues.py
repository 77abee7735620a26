"""The functions -log det(Z) and lambda_max(Z), of matrices packed as in `triangles`."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.base import Function, Graph, Unknowns, Weighted
from cvxsliding.functions.graph import totals
from cvxsliding.functions.half_line import NegativeLog
from cvxsliding.functions.maximum import Max
from cvxsliding.functions.spectral import SemidefiniteCone, Spectral
from cvxsliding.functions.triangles import pack, packed_identities, packed_size, positions, unpack
from cvxsliding.operators.affine import Affine


@dataclass(eq=False)
class NegativeLogDet(Spectral, Weighted):
    """The function -weight * log(det(Z))."""

    order: int = 1
    name = "log-determinant"

    def of_eigenvalues(self) -> Function:
        return NegativeLog(self.weight.repeat(self.order))

    def values(self, z: Array) -> Array:
        # Unlike the eigenvalues, a Cholesky factor is accurate however the rows are scaled.
        return -self.weight * [_log_det(matrix) for matrix in unpack(z, self.order)]

    def conjugate(self, y: Array) -> tuple[Array, Array]:
        values = self.values(-y / self.spread(self.weight)) - self.weight * self.order
        return (y, values) if np.isfinite(values).all() else super().conjugate(y)

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        """Use det(Z) = max det(L) over triangular L with [[Z, L], [L', diag(L)]] semidefinite."""
        order, large = self.order, 2 * self.order
        rows, columns = np.tril_indices(order)
        factor = unknowns(self.size)
        places = positions(large)
        diagonal = self._in_every_group(positions(order).diagonal(), self.width)
        pivots = factor.take(diagonal)
        targets = (places[rows, columns], places[rows, order + columns], places.diagonal()[order:])
        target = np.concatenate([self._in_every_group(t, packed_size(large)) for t in targets])
        whole = Affine.stacked([z, factor.scaled(np.sqrt(2.0)), pivots])
        whole = whole.moved(target, self.groups * packed_size(large))
        typical = None if sizes is None else sizes[diagonal]
        level, cones = self.of_eigenvalues().graph(pivots, unknowns, typical)
        cones = [(SemidefiniteCone(self.groups, large), whole), *cones]
        return Graph(totals(level, self.groups), cones)

    def _in_every_group(self, places: Array, width: int) -> Array:
        return (width * np.arange(self.groups)[:, None] + places).ravel()

    def domain(self) -> Function:
        return SemidefiniteCone(self.groups, self.order)

    def recession(self) -> Function:
        return self.domain()

    def interior_direction(self) -> Array:
        return np.tile(pack(np.eye(self.order)), self.groups)

    def typical_slopes(self, sizes: Array) -> Array:
        return self.spread(self.weight) / self.pooled(sizes)


def _log_det(matrix: Array) -> float:
    try:
        value = 2 * float(np.log(np.linalg.cholesky(matrix).diagonal()).sum())
    except np.linalg.LinAlgError:
        return -np.inf
    return -np.inf if np.isnan(value) else value


@dataclass(eq=False)
class LambdaMax(Spectral, Weighted):
    """The largest eigenvalue of Z, times a weight."""

    order: int = 1
    name = "largest eigenvalue"

    def of_eigenvalues(self) -> Function:
        return Max(self.weight, self.order)

    def below(self, z: Affine, level: Affine) -> tuple[Function, Affine]:
        """Return the constraint that no eigenvalue exceeds the level."""
        slack = packed_identities(level, self.order).minus(z)
        return SemidefiniteCone(self.groups, self.order), slack

    def graph(self, z: Affine, unknowns: Unknowns, sizes: Array | None = None) -> Graph:
        level = unknowns(self.groups)
        return Graph(level.scaled(self.weight), [self.below(z, level)])

    def dual_radii(self) -> Array:
        return self.weight

    def typical_slopes(self, sizes: Array) -> Array:
        return self.spread(self.weight / self.order)
