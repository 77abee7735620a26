"""The factorisation of the KKT system, and the solves with it.

    [H   A'] [dx]   [columns]
    [A  -W ] [dy] = [rows   ]

H is the Hessian of the quadratic objective, and W the scaling of the cones. Rows of one entry, such
as bounds, are eliminated into the diagonal of H. Static regularisation makes the matrix
quasidefinite, so it has an LDL' factorisation in any order, and iterative refinement removes the
error of that. `assembly.py` gives the pattern, and `solvers/linalg` does the arithmetic.
"""

from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import Array, consecutive_slices, join
from cvxsliding.solvers.ipm.cones.base import EMPTY, KKTBlock
from cvxsliding.solvers.ipm.form import ConicForm
from cvxsliding.solvers.linalg.bordered import factoriser
from cvxsliding.solvers.linalg.partition import Partition
from cvxsliding.solvers.linalg.refinement import Refined, refined

Tolerances = tuple[Array, Array]
"""The errors that a solve may leave in the columns and in the rows, as weights of a 2-norm."""

# Each pivot grows by this fraction. That is a few roundings, and keeps a singular block definite.
_PIVOT_MARGIN = 1e-14


class KKTSystem:
    """A solution holds the steps of the unknowns, of the kept duals, and of the extra nodes."""

    def __init__(self, form: ConicForm, layout: Partition) -> None:
        self.form = form
        self.matrix = layout.matrix
        self._factoriser = factoriser(layout)
        self._kept = form.kept_rows
        self._dual_nodes = slice(form.size, form.size + self._kept)
        self._eliminated = form.rows.entries.where(form.rows.entries.rows >= self._kept)
        extras = [len(cone.extra_signs) for cone in form.cones]
        self._extra_nodes = consecutive_slices([self._dual_nodes.stop, *extras])[1:]
        # The last factorisation sets the rest.
        self.solve: Callable[[Array], Array]
        self._eliminated_w = self._multipliers = self._perturbation = EMPTY

    def factorise(
        self,
        blocks: list[KKTBlock],
        natural_diagonals: tuple[Array, Array],
        regularisation: float,
        is_inexact: bool = False,
    ) -> None:
        """Factorise for each cone's block of W, or raise `LinAlgError`.

        With `is_inexact`, Gram matrices of dense data use single precision or drop light rows.
        """
        form, values = self.form, self.matrix.values
        w = self._write_cones(blocks)
        self._eliminated_w, w = w[self._kept :], w[: self._kept]
        self._multipliers = self._eliminated.values / self._eliminated_w
        h = form.quadratic.sparse_diagonal + self._on_columns(self._eliminated.values)
        h[form.fixed] = 1.0
        values[: form.size] = h
        values[self._dual_nodes] = -w
        self.matrix.csr.read(values)
        exact = values[: self.matrix.size].copy()

        h = h + form.quadratic.diagonal - form.quadratic.sparse_diagonal
        on_h, on_w = self._static_regularisation(h, w, natural_diagonals, regularisation)
        values[: form.size] += on_h + _PIVOT_MARGIN * form.quadratic.diagonal
        is_interval = np.arange(self._kept) >= form.interval_rows.start
        w = np.where(is_interval, np.maximum(w, on_w), w * (1 + _PIVOT_MARGIN) + on_w)
        values[self._dual_nodes] = -w
        self._perturbation = values[: self.matrix.size] - exact
        self.solve = self._factoriser(values, is_inexact)

    def _write_cones(self, blocks: list[KKTBlock]) -> Array:
        """Write the cones' edges and extra nodes into the matrix, and return the diagonal of W."""
        values = self.matrix.values
        edge = self.matrix.size
        w = []
        for cone, extras, block in zip(self.form.cones, self._extra_nodes, blocks, strict=True):
            diagonal, edges = block
            w.append(diagonal[: cone.size])
            values[extras] = -diagonal[cone.size :]
            values[edge : edge + len(edges)] = -edges
            edge += len(edges)
        for rotated in self.form.eigenbasis_rows:
            rotated.update()
            if not rotated.is_dense:
                values[edge : edge + rotated.table.size] = rotated.table.ravel()
                edge += rotated.table.size
        return join(w)

    def _static_regularisation(
        self, h: Array, w: Array, natural: tuple[Array, Array], delta: float
    ) -> tuple[Array, Array]:
        """Return the least pivots with (delta A_ij)^2 <= h_j w_i, up to delta times `natural`.

        That keeps the factors stable in any order. Only a pair of tiny pivots needs much.
        """
        form = self.form
        most = delta * natural[0], delta * natural[1]
        inverses = np.zeros(form.rows.size)
        inverses[: self._kept] = delta**2 / (w + most[1][: self._kept])
        for one in form.eigenbasis_rows:  # such a row may read what any row of its cone reads
            inverses[one.rows] = one.cone.pooled(inverses[one.rows])
        needed = form.squares.adjoint(inverses), form.squares.apply(delta**2 / (h + most[0]))
        columns, rows = (
            np.where(n > 0, np.minimum(n, m), m) for n, m in zip(needed, most, strict=True)
        )
        for one in form.eigenbasis_rows:
            rows[one.rows] = one.cone.pooled(rows[one.rows])
        return columns, rows[: self._kept]

    def _on_columns(self, eliminated_rows: Array) -> Array:
        """Return A' inv(W) times a vector on the eliminated rows."""
        products = self._multipliers * eliminated_rows
        return np.bincount(self._eliminated.columns, products, self.form.size)

    def right_side(self, columns: Array, rows: Array) -> Array:
        """Return the right side of the reduced system."""
        b = np.zeros(self.matrix.size)
        b[: self.form.size] = columns + self._on_columns(rows[self._kept :])
        b[self.form.fixed] = 0.0
        b[self._dual_nodes] = rows[: self._kept]
        for one in self.form.eigenbasis_rows:
            b[self._dual_nodes][one.rows] = one.cone.change_basis(rows[one.rows])
        return b

    def expand(self, solution: Array, rows: Array) -> tuple[Array, Array]:
        """Return dx and dy from a solution of the reduced system and the rows' right side."""
        dx = solution[: self.form.size]
        eliminated = self._multipliers * dx[self._eliminated.columns]
        eliminated -= rows[self._kept :] / self._eliminated_w
        dy = np.concatenate([solution[self._dual_nodes], eliminated])
        for one in self.form.eigenbasis_rows:
            dy[one.rows] = one.cone.change_basis(dy[one.rows], is_back=True)
        return dx, dy

    def newton_step(
        self, columns: Array, rows: Array, tolerances: Tolerances | None = None
    ) -> tuple[Array, Array]:
        """Return dx and dy for a right side, refined if there are tolerances."""
        b = self.right_side(columns, rows)
        solution = self.solve(b)
        if tolerances:
            solution = self.refine(b, solution, tolerances).solution
        return self.expand(solution, rows)

    def refine(self, b: Array, guess: Array, tolerances: Tolerances) -> Refined:
        """Return the result of iterative refinement against the matrix without regularisation."""
        return refined(self.matrix.apply, self.solve, b, guess, self._weights(tolerances))

    def instability(self, b: Array, tolerances: Tolerances) -> float:
        """Return the error of the factors against the regularised matrix that they stand for."""
        solution = self.solve(b)
        residual = b - self.matrix.apply(solution) - self._perturbation * solution
        error = np.linalg.norm(residual * self._weights(tolerances))
        return float(np.nan_to_num(error, nan=np.inf))

    def _weights(self, tolerances: Tolerances) -> Array:
        columns, rows = tolerances
        extras = [
            np.resize(rows[at], len(cone.extra_signs))
            for cone, at in self.form.cone_rows
            if len(cone.extra_signs)
        ]
        return 1 / np.concatenate([columns, rows[: self._kept], *extras])
