"""The KKT conditions as semismooth equations in x and the duals y of the rows z = Kx + c.

    dual residual:  cost + Hx + K'y = 0,
    prox residual:  y - (v - prox_{t g}(v)) / t = 0,   at v = Kx + c + t y.

The second is the natural residual of "y is a subgradient of g at z". The `steps` t are fixed.
"""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import Array, join
from cvxsliding.functions.curvature import Curvature
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.program import Answer
from cvxsliding.solvers.linalg.symmetric import transpose_times
from cvxsliding.solvers.warm.rows import Rows
from cvxsliding.solvers.warm.scaling import scaling_at


@dataclass(frozen=True)
class KKTPoint:
    x: Array
    y: Array
    v: Array
    resolved: list[tuple[Array, Array]]
    """The prox at v and its subgradient, for each function."""
    dual_residual: Array
    prox_residual: Array
    error: float
    """The largest residual, under the scaling of the start."""


class KKTConditions:
    def __init__(self, rows: Rows, x: Array, y: Array) -> None:
        """Take the scaling of all later points from the start (x, y)."""
        self.rows = rows
        z = rows.entries.apply(x) + rows.offset
        hessian = np.zeros(len(z))
        for function, at in rows.stacked:
            if isinstance(function, QuadraticForm):
                hessian[at] = function.hessian_diagonal()
            elif function.is_smooth:
                hessian[at] = function.hessian(z[at]).diagonal
        scaling = scaling_at(rows.entries, rows.stacked.program.cost, hessian, x, y)
        self._objective_scale, self.metric, self.steps = scaling
        for function, at in rows.functions:
            self.steps[at] = function.pooled(self.steps[at])
        y = y.copy()
        for _, at in rows.stacked.forms:
            y[at] = 0.0
        self.start = self.at(x, y)

    def adjoint(self, y: Array) -> Array:
        return transpose_times(self.rows.entries, y, len(self.rows.cost))

    def at(self, x: Array, y: Array) -> KKTPoint:
        """Return the point with its residuals."""
        rows = self.rows
        v = rows.entries.apply(x) + rows.offset + self.steps * y
        resolved = [g.resolve(v[at], self.steps[at]) for g, at in rows.functions]
        dual_residual = rows.cost + rows.hessian.apply(x) + self.adjoint(y)
        prox_residual = y - join([dual for _, dual in resolved])
        dual_error = (dual_residual**2 / self.metric).max()
        prox_error = (prox_residual**2 * self.steps).max()
        error = float(np.sqrt(np.maximum(dual_error, prox_error) / self._objective_scale))
        return KKTPoint(x, y, v, resolved, dual_residual, prox_residual, error)

    def curvature(self, point: KKTPoint) -> Curvature:
        """Return J, a generalised Jacobian of the prox's subgradient with respect to v."""
        pairs = zip(self.rows.functions, point.resolved, strict=True)
        blocks = [g.curvature(point.v[at], self.steps[at], *pair) for (g, at), pair in pairs]
        return Curvature.stacked(blocks)

    def answer(self, point: KKTPoint) -> Answer:
        """Return the answer, with each variable exactly on a kink that is active."""
        stacked = self.rows.stacked
        x = point.x.copy()
        z, y = (join(list(parts)) for parts in zip(*point.resolved, strict=True))
        is_active = z[stacked.singles.rows] == 0
        x[stacked.singles.columns[is_active]] = stacked.kinks[is_active] + 0.0
        return self.rows.answer(x, y)
