"""A model as the method of multipliers takes it: minimise q(x) + g(Kx + c).

The quadratic q is that part of f. All other losses, penalties, constraints and bounds are the
blocks of g, stacked into one operator K.
"""

import numpy as np

from cvxsliding.arrays import Array, clip, join
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.model import Duals, Model
from cvxsliding.operators.explicit import Selection
from cvxsliding.solvers.bound_rows import bound_rows
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import Candidate, ResidualEstimate
from cvxsliding.solvers.residuals import PrimalDualPoint, ResidualEstimator
from cvxsliding.solvers.semismooth.planning import TYPICAL_STEPS, SystemPlanner

# The residual estimate assumes this curvature, about the least that a Newton system resolves.
_LEAST_CURVATURE = 1e-12
# Entries of x and of z below these fractions of their typical sizes are rounding error.
_ZERO_X, _ZERO_Z = 1e-14, 1e-15
PHASE = "newton"


class StackedModel:
    """The data of the method, and the maps between its x, z and y and those of the model."""

    def __init__(self, model: Model, planner: SystemPlanner, meter: Meter, tol: float) -> None:
        self.model = model
        self.meter = meter
        self.tol = tol
        self.quadratic = planner.quadratic
        self.bounds = _bounds_block(model.chi.lower, model.chi.upper)
        self.blocks = Blocks(planner.blocks + ([self.bounds] if self.bounds else []), model.size)
        self.system = planner.best.build(self.quadratic, self.blocks.operator)
        self.step_work = planner.best.work / TYPICAL_STEPS
        scales = model.scales
        self.metric = scales.metric
        sizes = dict(scales.image_sizes)
        penalties = dict(scales.rates)
        if self.bounds:
            assert isinstance(self.bounds.operator, Selection)
            columns = self.bounds.operator.columns
            sizes[self.bounds] = scales.sizes[columns]
            penalties[self.bounds] = self.metric[columns]
        self.image_sizes = join([sizes[block] for block in self.blocks.blocks])
        self.penalties = join([penalties[block] for block in self.blocks.blocks])
        """The natural penalty parameter of each row: a typical dual over a typical image."""
        self.is_smooth = self.blocks.each(lambda g, _: np.full(g.size, g.is_smooth)) > 0
        self.estimator = ResidualEstimator(model, self.blocks, self.metric, tol)
        self._singletons = self._singleton_rows()

    def _singleton_rows(self) -> tuple[Array, Array, Array]:
        """Return the rows, columns and entries of the nonsmooth blocks on single variables."""
        rows, columns, entries = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)], [np.zeros(0)]
        for block, at in self.blocks.rows.items():
            if isinstance(block.operator, Selection) and not block.function.is_smooth:
                rows.append(np.arange(at.start, at.stop))
                columns.append(block.operator.columns)
                entries.append(block.operator.scale)
        return join(rows), join(columns), join(entries)

    def coordinates(self, x: Array, duals: Duals) -> tuple[Array, Array]:
        """Return the method's x and y for a point of the model and its duals."""
        block_duals, bound_duals = duals
        y = np.zeros(self.blocks.size)
        for block, at in self.blocks.rows.items():
            if block is self.bounds:
                by_row = block.operator.apply(bound_duals)
                y[at] = block.function.project(by_row, self.penalties[at])
            elif block in block_duals:
                y[at] = block_duals[block]
        return x, y

    def split_duals(self, y: Array) -> Duals:
        """Return the duals of the model's blocks and of its bounds."""
        block_duals = {block: y[at] for block, at in self.blocks.rows.items()}
        if not self.bounds:
            return block_duals, np.zeros(self.model.size)
        bound_duals = self.bounds.operator.adjoint(block_duals.pop(self.bounds))
        return block_duals, bound_duals

    def snapped(self, x: Array, z: Array) -> Array:
        """Return x within its bounds, and exactly on each bound or kink at which z sits."""
        rows, columns, entries = self._singletons
        is_active = z[rows] == 0
        x = np.where(np.abs(x) <= _ZERO_X * self.model.scales.sizes, 0.0, x)
        x[columns[is_active]] = -self.blocks.offset[rows[is_active]] / entries[is_active] + 0.0
        return clip(x, self.model.chi.lower, self.model.chi.upper)

    def candidate(self, x: Array, z: Array, y: Array) -> Candidate:
        """Return the point of the model that an iterate stands for."""
        x = self.snapped(x, z)
        estimate = self._estimate(x, z, y)
        return Candidate(x, lambda: self.split_duals(y), estimate, PHASE, is_second_order=True)

    def _estimate(self, x: Array, z: Array, y: Array) -> ResidualEstimate:
        z = np.where(np.abs(z) <= _ZERO_Z * self.image_sizes, 0.0, z)
        ((value, gradient),) = self.quadratic.evaluate(x)
        point = PrimalDualPoint(x, z, y, value, gradient, _LEAST_CURVATURE)
        return self.estimator.estimate(point, fresh=True)


def _bounds_block(lower: Array, upper: Array) -> Block | None:
    """Return the bounds as a constraint. A fixed variable has one row, which is an equality."""
    is_fixed = lower == upper
    rows = bound_rows(np.where(is_fixed, -np.inf, lower), upper, upper_first=True)
    if not rows.size:
        return None
    least_duals = np.where(is_fixed[rows.entries.columns], -np.inf, 0.0)
    function = Piecewise(least_duals, np.full(rows.size, np.inf), np.zeros(rows.size))
    return Block(function, rows.entries.operator(len(lower)), rows.offset)
