"""The conditions of optimality as equations in x and the duals y of the rows z = Kx + c.

The Lagrangian's gradient vanishes, and y is the subgradient that the prox finds at z + step * y.
"""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import Array, join
from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.program import Answer
from cvxsliding.solvers.warm.rows import Rows, units_at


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
    def __init__(self, rows: Rows) -> None:
        self.rows, self.entries, self.functions = rows, rows.entries, rows.functions

    def adjoint(self, y: Array) -> Array:
        entries = self.entries
        return np.bincount(entries.columns, entries.values * y[entries.rows], len(self.rows.cost))

    def start(self, x: Array, y: Array) -> State:
        """Also chooses the units of all later states."""
        self._choose_units(x, y)
        y = y.copy()
        for rows in self.rows.of_forms:
            y[rows] = 0.0
        return self.state(x, y)

    def _choose_units(self, x: Array, y: Array) -> None:
        stacked, entries = self.rows.stacked, self.entries
        z, bends = entries.apply(x) + self.rows.offset, np.zeros(entries.height)
        for function, rows in stacked:
            if isinstance(function, QuadraticForm):
                bends[rows] = function.hessian_diagonal()
            elif function.is_smooth:
                bends[rows] = function.hessian(z[rows]).diagonal
        self._energy, self.metric, self.steps = units_at(entries, stacked.program.cost, bends, x, y)
        for function, rows in self.functions:
            self.steps[rows] = function.pooled(self.steps[rows])

    def state(self, x: Array, y: Array) -> State:
        v = self.entries.apply(x) + self.rows.offset + self.steps * y
        resolved = [g.resolve(v[rows], self.steps[rows]) for g, rows in self.functions]
        gradient = self.rows.cost + self.rows.hessian.apply(x) + self.adjoint(y)
        mismatch = y - join([dual for _, dual in resolved])
        worst = np.maximum((gradient**2 / self.metric).max(), (mismatch**2 * self.steps).max())
        return State(x, y, v, resolved, gradient, mismatch, float(np.sqrt(worst / self._energy)))

    def curvature(self, state: State) -> Curvature:
        pairs = zip(self.functions, state.resolved, strict=True)
        return Curvature.stacked(
            [g.curvature(state.v[rows], self.steps[rows], *pair) for (g, rows), pair in pairs]
        )

    def answer(self, state: State) -> Answer:
        """With each variable that a kink holds exactly on it."""
        stacked, x = self.rows.stacked, state.x.copy()
        z, y = (join(list(parts)) for parts in zip(*state.resolved, strict=True))
        is_held = z[stacked.singles.rows] == 0
        x[stacked.singles.columns[is_held]] = stacked.kinks[is_held] + 0.0
        return self.rows.answer(x, y)
