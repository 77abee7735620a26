"""The Newton system [H, A'; A, -W] of a form, with its rows of one entry folded into H."""

import numpy as np

from cvxsliding.arrays import Array, consecutive_slices, join
from cvxsliding.solvers.ipm.form import ConicForm
from cvxsliding.solvers.linalg.bordered import factoriser
from cvxsliding.solvers.linalg.partition import (
    Partition,
)
from cvxsliding.solvers.linalg.refinement import Refined, refined

# Of a pivot's own size: a few roundings, which keep a singular block definite.
_PIVOT_MARGIN = 1e-14


class KKTSystem:
    """A solution holds the step of the unknowns, of the kept duals, and of the further nodes."""

    def __init__(self, form: ConicForm, layout: Partition) -> None:
        self.form, self.matrix, self._factor = form, layout.matrix, factoriser(layout)
        self.size, self.kept = form.size, form.first_single
        self.dual_nodes = slice(self.size, self.size + self.kept)
        singles = form.rows.entries.where(form.rows.entries.rows >= self.kept)
        self.single_columns, self.single_values = singles.columns, singles.values
        extras = [len(part.extra_signs) for part in form.parts]
        self._extras = consecutive_slices([self.size + self.kept, *extras])[1:]
        self._padding = np.zeros(sum(extras))
        self._is_interval = np.arange(self.kept) >= form.linear.start
        self._turning = [(turned.part, turned.rows) for turned in form.turned]

    def factor(
        self,
        scalings: list[tuple[Array, Array]],
        rates: tuple[Array, Array],
        strength: float,
        is_rough: bool = False,
    ) -> None:
        """For what each part's `update_scaling` returns, with floors under the two diagonals."""
        form, values, edge = self.form, self.matrix.values, self.matrix.size
        weights = join([d[: part.size] for part, (d, _) in zip(form.parts, scalings, strict=True)])
        for part, extras, (diagonal, edges) in zip(form.parts, self._extras, scalings, strict=True):
            values[extras] = -diagonal[part.size :]
            values[edge : edge + len(edges)] = -edges
            edge += len(edges)
        for turned in form.turned:
            turned.turn()
            if not turned.is_dense:
                values[edge : edge + turned.table.size] = turned.table.ravel()
                edge += turned.table.size
        self._single_weights, weights = weights[self.kept :], weights[: self.kept]
        self._folding = self.single_values / self._single_weights
        top = form.quadratic.sparse_diagonal + self._folded(self.single_values)
        top[form.fixed] = 1.0
        values[: self.size], values[self.dual_nodes] = top, -weights
        self.matrix.csr.read(values)
        exact = values[: self.matrix.size].copy()
        floors = self._floors(
            top + form.quadratic.diagonal - form.quadratic.sparse_diagonal, weights, rates, strength
        )
        values[: self.size] += floors[0] + _PIVOT_MARGIN * form.quadratic.diagonal
        floor = floors[1][: self.kept]
        values[self.dual_nodes] = -np.where(
            self._is_interval, np.maximum(weights, floor), weights * (1 + _PIVOT_MARGIN) + floor
        )
        self._added = values[: self.matrix.size] - exact
        self.matrix.is_inexact = is_rough
        self.solve = self._factor(values)

    def _floors(
        self, top: Array, weights: Array, rates: tuple[Array, Array], strength: float
    ) -> tuple[Array, Array]:
        """The least diagonals for which no entry squared exceeds its two pivots over strength^2.

        That keeps the factors stable in any order. Only a pair of tiny pivots needs much.
        """
        squares, most = self.form.squares, (strength * rates[0], strength * rates[1])
        inverses = np.zeros(len(most[1]))
        inverses[: self.kept] = strength**2 / (weights + most[1][: self.kept])
        for part, at in self._turning:  # a turned row may read what any row of its cone does
            inverses[at] = part.pooled(inverses[at])
        needed = squares.adjoint(inverses), squares.apply(strength**2 / (top + most[0]))
        columns, rows = (
            np.where(n > 0, np.minimum(n, m), m) for n, m in zip(needed, most, strict=True)
        )
        for part, at in self._turning:
            rows[at] = part.pooled(rows[at])
        return columns, rows

    def _folded(self, singles: Array) -> Array:
        return np.bincount(self.single_columns, self._folding * singles, self.size)

    def right_side(self, columns: Array, rows: Array) -> Array:
        b = np.concatenate(
            [columns + self._folded(rows[self.kept :]), rows[: self.kept], self._padding]
        )
        b[self.form.fixed] = 0.0
        for part, at in self._turning:
            b[self.dual_nodes][at] = part.turned(rows[at])
        return b

    def refined(self, b: Array, guess: Array, allowed: tuple[Array, Array]) -> Refined:
        """Until the errors of the columns and of the rows are those allowed."""
        return refined(self.matrix.apply, self.solve, b, guess, self._weights(allowed))

    def instability(self, b: Array, allowed: tuple[Array, Array]) -> float:
        """The error of the factors, on the regularised system that they stand for."""
        solution = self.solve(b)
        residual = b - self.matrix.apply(solution) - self._added * solution
        return float(np.nan_to_num(np.linalg.norm(residual * self._weights(allowed)), nan=np.inf))

    def _weights(self, allowed: tuple[Array, Array]) -> Array:
        rows = allowed[1][: self.kept]
        extras = [
            np.resize(rows[at], len(part.extra_signs))
            for part, at in zip(self.form.parts, self.form.slices, strict=True)
            if len(part.extra_signs)
        ]
        return 1 / np.concatenate([allowed[0], rows, *extras])

    def steps(self, solution: Array, rows: Array) -> tuple[Array, Array]:
        """Those of the unknowns and of all duals, given the right side of the rows."""
        dx = solution[: self.size]
        singles = self._folding * dx[self.single_columns] - rows[self.kept :] / self._single_weights
        dy = np.concatenate([solution[self.dual_nodes], singles])
        for part, at in self._turning:
            dy[at] = part.turned(dy[at], is_back=True)
        return dx, dy
