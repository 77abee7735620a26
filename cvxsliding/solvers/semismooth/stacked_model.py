"""The problem as the second-order methods see it: a quadratic, and every other term stacked."""

import numpy as np

from cvxsliding.arrays import Array, clip, join
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.model import Duals, Model
from cvxsliding.operators.explicit import Selection
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import Candidate
from cvxsliding.solvers.residuals import PrimalDualPoint, ResidualEstimator
from cvxsliding.solvers.semismooth.planning import TYPICAL_STEPS, SystemPlanner

# About the least that a Newton system resolves, and so what the gauge assumes.
_LEAST_CURVATURE = 1e-12


class StackedModel:
    def __init__(self, model: Model, planner: SystemPlanner, meter: Meter, tol: float) -> None:
        self.model, self.meter, self.tol, self.quadratic = model, meter, tol, planner.quadratic
        self.bounds = _bound_rows(model.chi.lower, model.chi.upper)
        self.blocks = Blocks(planner.varying + ([self.bounds] if self.bounds else []), model.size)
        self.system = planner.best.build(self.quadratic, self.blocks.operator)
        self.step_work = planner.best.work / TYPICAL_STEPS
        scales = model.scales
        self.metric = scales.metric
        sizes, rates = dict(scales.image_sizes), dict(scales.rates)
        if self.bounds:
            assert isinstance(self.bounds.operator, Selection)
            columns = self.bounds.operator.columns
            sizes[self.bounds], rates[self.bounds] = scales.sizes[columns], self.metric[columns]
        self.image_sizes = join([sizes[block] for block in self.blocks.blocks])
        self.rates = join([rates[block] for block in self.blocks.blocks])
        self.is_smooth = self.blocks.each(lambda g, _: np.full(g.size, g.is_smooth)) > 0
        self.estimator = ResidualEstimator(model, self.blocks, self.metric, tol)
        self._pins = self._rows_on_single_variables()

    def _rows_on_single_variables(self) -> tuple[Array, Array, Array]:
        """The rows, columns and scales through which a penalty or a bound can pin a variable."""
        rows, columns, scales = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)], [np.zeros(0)]
        for block, at in self.blocks.rows.items():
            if isinstance(block.operator, Selection) and not block.function.is_smooth:
                rows.append(np.arange(at.start, at.stop))
                columns.append(block.operator.columns)
                scales.append(block.operator.scale)
        return join(rows), join(columns), join(scales)

    def coordinates(self, x: Array, duals: Duals) -> tuple[Array, Array]:
        """A point of the model and its duals, as the methods take them."""
        y = np.zeros(self.blocks.size)
        for block, rows in self.blocks.rows.items():
            if block is self.bounds:
                y[rows] = block.function.project(block.operator.apply(duals[1]), self.rates[rows])
            elif block in duals[0]:
                y[rows] = duals[0][block]
        return x, y

    def split_duals(self, y: Array) -> Duals:
        by_block = {block: y[at] for block, at in self.blocks.rows.items()}
        if not self.bounds:
            return by_block, np.zeros(self.model.size)
        of_bounds = self.bounds.operator.adjoint(by_block.pop(self.bounds))
        return by_block, of_bounds

    def made_exact(self, x: Array, z: Array) -> Array:
        """The point with its bounds exact, and every kink exact at which z sits."""
        rows, columns, scales = self._pins
        pinned = z[rows] == 0
        x = np.where(np.abs(x) <= 1e-14 * self.model.scales.sizes, 0.0, x)
        x[columns[pinned]] = -self.blocks.offset[rows[pinned]] / scales[pinned] + 0.0
        return clip(x, self.model.chi.lower, self.model.chi.upper)

    def candidate(self, x: Array, z: Array, y: Array, phase: str) -> Candidate:
        """For a result of `made_exact`."""
        z = np.where(np.abs(z) <= 1e-15 * self.image_sizes, 0.0, z)
        ((value, gradient),) = self.quadratic.evaluate(x)
        estimate = self.estimator.estimate(
            PrimalDualPoint(x, z, y, value, gradient, _LEAST_CURVATURE), fresh=True
        )
        return Candidate(x, lambda: self.split_duals(y), estimate, phase, is_second_order=True)


def _bound_rows(lower: Array, upper: Array) -> Block | None:
    is_fixed = lower == upper
    above, below = np.flatnonzero(upper < np.inf), np.flatnonzero((lower > -np.inf) & ~is_fixed)
    count = len(above) + len(below)
    if not count:
        return None
    signs = np.concatenate([np.ones(len(above)), -np.ones(len(below))])
    columns = np.concatenate([above, below])
    function = Piecewise(
        np.where(is_fixed[columns], -np.inf, 0.0), np.full(count, np.inf), np.zeros(count)
    )
    offset = np.concatenate([-upper[above], lower[below]])
    return Block(function, Selection(columns, signs, len(lower)), offset)
