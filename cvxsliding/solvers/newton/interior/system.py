"""The Newton system [H, A'; A, -W] of a form, with its rows of one entry folded into H."""

import numpy as np

from cvxsliding.arrays import Array, consecutive_slices, join
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries
from cvxsliding.solvers.newton.algebra.bordered import factoriser
from cvxsliding.solvers.newton.algebra.layout import (
    SPARSE_FLOP_WORK,
    Layout,
    best_layout,
    dense_work,
    densified,
)
from cvxsliding.solvers.newton.algebra.refinement import Refined, refined
from cvxsliding.solvers.newton.algebra.symmetric import Panel, Symmetric
from cvxsliding.solvers.newton.interior.form import Form
from cvxsliding.solvers.newton.interior.lifting import multiplied_out

# Of a pivot's own size: a few roundings, which keep a singular block definite.
_PIVOT_MARGIN = 1e-14


def laid_out(form: Form) -> Layout:
    """Dense arrays stay apart, unless they are so many that they make a sparse matrix."""
    matrix = _assembled(form, form.rows)
    if len(matrix.panels) > 1:
        border = len(np.unique(join([panel.border.columns for panel in matrix.panels])))
        inlined = sum(
            panel.array.size * (SPARSE_FLOP_WORK * min(panel.array.shape) + 50)
            for panel in matrix.panels
        )
        if inlined < dense_work(matrix, border) + 2e5 * len(matrix.panels) ** 2:
            matrix = _assembled(form, multiplied_out(form.rows).compact())
    return best_layout(densified(matrix))


def _assembled(form: Form, rows: Affine) -> Symmetric:
    """The nodes are the unknowns, the rows that are not folded, and the parts' further ones."""
    size, kept = form.size, form.first_single
    is_free = np.ones(size, dtype=bool)
    is_free[form.fixed] = False
    firsts: list[Array] = []
    seconds: list[Array] = []
    signs, extra = [np.ones(size), -np.ones(kept)], size + kept
    for part, at in zip(form.parts, form.slices, strict=True):
        count = len(part.extra_signs)
        nodes = np.concatenate([size + np.arange(at.start, at.stop), extra + np.arange(count)])
        first, second = part.edges()
        firsts, seconds = [*firsts, nodes[first]], [*seconds, nodes[second]]
        signs.append(np.asarray(part.extra_signs))
        extra += count
    changing = sum(map(len, firsts))
    entries, edges = rows.entries, form.quadratic.edges
    entries = entries.where((entries.rows < kept) & is_free[entries.columns])
    edges = edges.where(is_free[edges.rows] & is_free[edges.columns])
    panels = []
    for left, core, right in rows.chains:
        ports = Entries(left.columns, size + left.rows, left.values, core.shape[0]).compact()
        border = right.entries.where(is_free[right.entries.columns]).compact()
        if len(border.rows):
            panel = Panel(ports, core.array, border)  # type: ignore[attr-defined]
            is_wide = _support(ports) < _support(border)
            panels.append(panel.transposed() if is_wide else panel)
    blocks = [
        (nodes, block) if keep.all() else (nodes[keep], block[np.ix_(keep, keep)])
        for nodes, block in form.quadratic.blocks
        if (keep := is_free[nodes]).any()
    ]
    return Symmetric(
        extra,
        np.concatenate([*firsts, entries.columns, edges.rows]),
        np.concatenate([*seconds, size + entries.rows, edges.columns]),
        np.concatenate([np.zeros(extra + changing), entries.values, edges.values]),
        join(signs) > 0,
        changing,
        panels,
        blocks,
    )


def _support(entries: Entries) -> int:
    return int(np.count_nonzero(np.bincount(entries.columns)))


class System:
    """A solution holds the step of the unknowns, of the kept duals, and of the further nodes."""

    def __init__(self, form: Form, layout: Layout) -> None:
        self.form, self.matrix, self._factor = form, layout.matrix, factoriser(layout)
        self.size, self.kept = form.size, form.first_single
        self.dual_nodes = slice(self.size, self.size + self.kept)
        singles = form.rows.entries.where(form.rows.entries.rows >= self.kept)
        self.single_columns, self.single_values = singles.columns, singles.values
        extras = [len(part.extra_signs) for part in form.parts]
        self._extras = consecutive_slices([self.size + self.kept, *extras])[1:]
        self._padding = np.zeros(sum(extras))
        self._is_interval = np.arange(self.kept) >= form.linear.start

    def factor(
        self,
        scalings: list[tuple[Array, Array]],
        rates: tuple[Array, Array],
        strength: float,
        is_rough: bool = False,
    ) -> None:
        """For what each part's `linearise` returns, with floors under the two diagonals."""
        form, values, edge = self.form, self.matrix.values, self.matrix.size
        weights = join([d[: part.size] for part, (d, _) in zip(form.parts, scalings, strict=True)])
        for part, extras, (diagonal, edges) in zip(form.parts, self._extras, scalings, strict=True):
            values[extras] = -diagonal[part.size :]
            values[edge : edge + len(edges)] = -edges
            edge += len(edges)
        self._single_weights, weights = weights[self.kept :], weights[: self.kept]
        self._folding = self.single_values / self._single_weights
        top = form.quadratic.sparse_diagonal + self._folded(self.single_values)
        top[form.fixed] = 1.0
        values[: self.size], values[self.dual_nodes] = top, -weights
        self.matrix.whole.read(values)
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
        self.matrix.is_rough = is_rough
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
        needed = squares.adjoint(inverses), squares.apply(strength**2 / (top + most[0]))
        columns, rows = (
            np.where(n > 0, np.minimum(n, m), m) for n, m in zip(needed, most, strict=True)
        )
        return columns, rows

    def _folded(self, singles: Array) -> Array:
        return np.bincount(self.single_columns, self._folding * singles, self.size)

    def right_side(self, columns: Array, rows: Array) -> Array:
        b = np.concatenate(
            [columns + self._folded(rows[self.kept :]), rows[: self.kept], self._padding]
        )
        b[self.form.fixed] = 0.0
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
        return dx, np.concatenate([solution[self.dual_nodes], singles])
