"""Basis pursuit by the method of multipliers, which is also known as Bregman iteration.

It minimises q(x) + chi(x) subject to Ax = b, for a wide A, a sparsity penalty chi and the linear
and ridge part q of f. Each iteration solves one lasso, by `ProximalNewton`:

    x = argmin q(x) + chi(x) + |Ax - b + y / W|_W^2 / 2,    y <- y + W (Ax - b),    W <- 4 W
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cvxsliding.arrays import Array, fill_zeros
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.square import Square
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.losses import loss_for
from cvxsliding.model.model import Duals, Model
from cvxsliding.solvers.base import Context, DescentMethod, Start
from cvxsliding.solvers.proposals import Candidate
from cvxsliding.solvers.residuals import PrimalDualPoint, ResidualEstimator
from cvxsliding.solvers.working_set.blocks import CoordinateBlocks
from cvxsliding.solvers.working_set.column_pool import is_dense
from cvxsliding.solvers.working_set.proximal_newton import ProximalNewton

# chi must penalise this fraction of the columns.
_LEAST_PENALISED = 0.9
_MOST_ROWS_PER_COLUMN = 0.5
# The first lasso's penalty is this many times smaller than one that would keep x at zero.
_FIRST_WEIGHT = 10.0
# Each later one weighs the equations this much more.
_WEIGHT_GROWTH = 4.0
_MOST_LASSOS = 12
# A lasso is solved to this fraction of the last violation, or of the tolerance.
_INNER_TOL_FRACTION = 0.1
# With more nonzeros than this, the lassos are too near singular for coordinate descent.
_MOST_NONZEROS_PER_ROW = 0.7


class BasisPursuit(DescentMethod):
    """A short sequence of lassos, which ends early if the solution is not sparse."""

    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        """Take wide dense equations under a sparsity penalty, without a loss."""
        h = model.h
        if model.f.losses or len(h.blocks) != 1 or h.size > _MOST_ROWS_PER_COLUMN * model.size:
            return False
        rows = h.blocks[0].function
        is_equality = isinstance(rows, Piecewise) and rows.is_constraint and (rows.lower < 0).all()
        if not (is_equality and is_dense([h.operator])):  # sparse equations are cheap to factorise
            return False
        lasso = _lasso(model, np.ones(h.size), np.zeros(h.size))
        return ProximalNewton.applies(lasso, start, context) and bool(
            np.count_nonzero(CoordinateBlocks(model.chi).slopes) >= _LEAST_PENALISED * model.size
        )

    def candidates(self) -> Iterator[Candidate]:
        model, h = self.model, self.model.h
        weights = self._first_weights()
        if not np.isfinite(weights).all():
            return
        x, y = self.start.x, np.zeros(h.size)
        violation = 1.0
        estimator = None
        for _ in range(_MOST_LASSOS):
            tol = _INNER_TOL_FRACTION * max(min(violation, 1.0), self.tol)
            context = replace(self.context, tol=tol)
            lasso = ProximalNewton(_lasso(model, weights, y), Start(x), context)
            solved = next((one for one in lasso.candidates() if one.estimate.kkt_error <= 1), None)
            self._work += lasso.work + 4 * h.operator.work
            if solved is None:
                return
            x, y = solved.x, lasso.data.y
            weights = _WEIGHT_GROWTH * weights
            estimator = estimator or ResidualEstimator(model, h, lasso.metric, self.tol)
            value = solved.estimate.objective - lasso.data.value
            subgradient = lasso.dual_residual - h.operator.adjoint(y)
            point = PrimalDualPoint(x, 0 * y, y, value, subgradient, 1.0)
            estimate = estimator.estimate(point, fresh=True)
            violation = estimate.primal_residual
            yield Candidate(x, partial(self._duals, solved, y), estimate, "sweeps")
            if np.count_nonzero(lasso.blocks.support(x)) > _MOST_NONZEROS_PER_ROW * h.size:
                return

    def _first_weights(self) -> Array:
        """Return the W that equilibrates the rows, scaled so that some columns leave zero."""
        h = self.model.h
        slopes = CoordinateBlocks(self.model.chi).slopes
        weights = 1 / fill_zeros(h.operator.squares.apply(fill_zeros(slopes) ** -2))
        gradient = h.operator.adjoint(weights * h.offset)
        largest_ratio = (np.abs(gradient)[slopes > 0] / slopes[slopes > 0]).max()
        return weights * (_FIRST_WEIGHT / largest_ratio)

    def _duals(self, solved: Candidate, y: Array) -> Duals:
        of_chi, of_bounds = solved.duals()
        return of_chi | {self.model.h.blocks[0]: y}, of_bounds


def _lasso(model: Model, weights: Array, y: Array) -> Model:
    """Return the model whose objective is the augmented Lagrangian, up to a constant."""
    rows = model.h.blocks[0]
    squares = Block(Square(weights / 2), rows.operator, rows.offset + y / weights, rows.term)
    return Model(replace(model.f, losses=[loss_for(squares)]), Blocks([], model.size), model.chi)
