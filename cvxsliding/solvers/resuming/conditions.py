"""The conditions of optimality as equations in x and the duals y of the rows z = Kx + c.

The Lagrangian's gradient vanishes, and y is the subgradient that the prox finds at z + step * y.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import TINY, Array, clip, consecutive_slices, join
from cvxsliding.functions.base import Function
from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.judge.layout import Layout
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Answer

# No variable counts as shorter than this share of the longest, or as holding less than this
# share of the mean energy. The scales only weigh the two equations against each other.
_LEAST_LENGTH, _LEAST_ENERGY = 1e-3, 0.1


@dataclass
class State:
    x: Array
    y: Array
    v: Array
    resolved: list[tuple[Array, Array]]
    gradient: Array
    mismatch: Array
    error: float
    """The largest residual, relative to the forces at the start."""


class Conditions:
    """The rows are those of the layout and then the bounds. Quadratic forms have no duals."""

    def __init__(self, layout: Layout) -> None:
        self.layout, program = layout, layout.program
        below = np.flatnonzero(program.lower > -np.inf)
        above = np.flatnonzero(program.upper < np.inf)
        signs = np.repeat([-1.0, 1.0], [len(below), len(above)])
        self._bounds = Entries.selecting(np.concatenate([below, above])).scaled(signs)
        self.offset = np.concatenate([layout.offset, program.lower[below], -program.upper[above]])
        self.entries = Entries.stacked([_all_entries(layout), self._bounds])
        self.cost, self.hessian = program.cost, Entries.empty(layout.size)
        self.functions: list[tuple[Function, slice]] = []
        for function, rows in layout:
            if isinstance(function, QuadraticForm):
                self._add_form(function, rows)
                function = Piecewise.uniform(function.size, 0.0, 0.0)
            self.functions.append((function, rows))
        if len(signs):
            rows = consecutive_slices([layout.height, len(signs)])[1]
            self.functions.append((Piecewise.nonpositive(len(signs)), rows))

    def _add_form(self, form: QuadraticForm, rows: slice) -> None:
        inner = self.entries.take(np.arange(rows.start, rows.stop))
        outer = Entries(inner.columns, inner.rows, inner.values, self.layout.size)
        middle = Entries.of(form.matrix).scaled(2 * float(form.weight[0]))
        self.hessian = Entries.total([self.hessian, outer.times(middle.times(inner.compact()))])
        self.cost = self.cost + outer.apply(form.subgradient(self.offset[rows]))

    def adjoint(self, y: Array) -> Array:
        return self._by_column(self.entries.values * y[self.entries.rows])

    def _by_column(self, values: Array) -> Array:
        return np.bincount(self.entries.columns, values, self.layout.size)

    def _by_row(self, values: Array) -> Array:
        return np.bincount(self.entries.rows, values, self.entries.height)

    def start(self, x: Array, duals: Array, of_bounds: Array) -> State:
        """Also chooses the units of all later states."""
        bounds = self._bounds
        y = np.concatenate([duals, np.maximum(bounds.values * of_bounds[bounds.columns], 0.0)])
        self._choose_units(x, y)
        for (function, _), (written, rows) in zip(self.functions, self.layout, strict=False):
            if function is not written:
                y[rows] = 0.0
        return self.state(x, y)

    def _choose_units(self, x: Array, y: Array) -> None:
        layout, entries = self.layout, self.entries
        z, bends = entries.apply(x) + self.offset, np.zeros(entries.height)
        for function, rows in layout:
            if isinstance(function, QuadraticForm):
                bends[rows] = function.hessian_diagonal()
            elif function.is_smooth:
                bends[rows] = function.hessian(z[rows]).diagonal
        magnitudes, squares = np.abs(entries.values), entries.values**2
        sizes = self._by_row(magnitudes * np.abs(x)[entries.columns])
        shared = self._by_column(sizes[entries.rows] ** 2) / (self._by_column(squares) + TINY)
        lengths = np.maximum(np.abs(x), np.sqrt(shared))
        lengths = np.maximum(lengths, _LEAST_LENGTH * lengths.max())
        forces = np.abs(layout.program.cost) + self._by_column(magnitudes * np.abs(y)[entries.rows])
        # Where nothing pulls or all is zero, the error is not a number, and no step is taken.
        self._energy = forces @ lengths / np.count_nonzero(forces)
        self.metric = (forces + _LEAST_ENERGY * self._energy / lengths) / lengths
        self.metric += self._by_column(squares * np.where(bends < np.inf, bends, 0)[entries.rows])
        self.steps = self._by_row(squares / self.metric[entries.columns])
        self.steps[self.steps == 0] = 1 / self._energy
        for function, rows in self.functions:
            self.steps[rows] = function.pooled(self.steps[rows])

    def state(self, x: Array, y: Array) -> State:
        v = self.entries.apply(x) + self.offset + self.steps * y
        resolved = [g.resolve(v[rows], self.steps[rows]) for g, rows in self.functions]
        gradient = self.cost + self.hessian.apply(x) + self.adjoint(y)
        mismatch = y - join([dual for _, dual in resolved])
        worst = np.maximum((gradient**2 / self.metric).max(), (mismatch**2 * self.steps).max())
        return State(x, y, v, resolved, gradient, mismatch, float(np.sqrt(worst / self._energy)))

    def curvature(self, state: State) -> Curvature:
        pairs = zip(self.functions, state.resolved, strict=True)
        return Curvature.stacked(
            [g.curvature(state.v[rows], self.steps[rows], *pair) for (g, rows), pair in pairs]
        )

    def answer(self, state: State) -> Answer:
        """With each variable that a kink or a bound holds exactly on it."""
        layout, bounds, x = self.layout, self._bounds, state.x.copy()
        z, y = (join(list(parts)) for parts in zip(*state.resolved, strict=True))
        held = layout.singles.where(z[layout.singles.rows] == 0)
        x[held.columns] = -layout.offset[held.rows] / held.values + 0.0
        pushes = np.bincount(bounds.columns, bounds.values * y[layout.height :], layout.size)
        lower, upper = layout.program.lower, layout.program.upper
        x = np.where(pushes == 0, clip(x, lower, upper), np.where(pushes < 0, lower, upper))
        return Answer(x, {term: y[rows] for term, rows in layout.rows.items()}, 1.0 * pushes)


def _all_entries(layout: Layout) -> Entries:
    parts = [layout.entries]
    for operator, rows in layout.large:
        placed = np.arange(rows.start, rows.stop)
        parts.append(Entries.of(operator.matrix()).moved(placed, layout.height))
    return Entries.total(parts)


def count_entries(layout: Layout) -> float:
    """How many entries the Jacobian of the conditions has: infinitely many if matrix-free."""
    forms = [g.matrix for g, _ in layout if isinstance(g, QuadraticForm)]
    in_forms = sum(matrix.nnz if sp.issparse(matrix) else matrix.size for matrix in forms)
    in_data = sum(operator.stored for operator, _ in layout.large)
    return len(layout.entries.rows) + in_data + in_forms + layout.size + layout.height
