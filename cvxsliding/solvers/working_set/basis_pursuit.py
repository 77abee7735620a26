"""A sparse solution of wide equations, as a short sequence of lassos: the method of multipliers."""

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

# The share of the columns that a penalty must hold, and the most equations for each column.
_LEAST_PENALISED, _MOST_ROWS = 0.9, 0.5
# The first lasso's penalty is this many times smaller than one that would keep x at zero.
_FIRST_PULL = 10.0
# Each later one weighs the equations this much more.
_GROWTH = 4.0
_MOST_LASSOS = 12
# A lasso is solved to this share of the last violation, or of the tolerance.
_SHARE = 0.1
# With more nonzeros than this for each equation, the lassos are too near singular to be swept.
_MOST_NONZEROS = 0.7


class BasisPursuit(DescentMethod):
    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        if model.f.losses or len(model.h.blocks) != 1 or model.h.size > _MOST_ROWS * model.size:
            return False
        rows = model.h.blocks[0].function
        is_equality = isinstance(rows, Piecewise) and rows.is_constraint and (rows.lower < 0).all()
        return bool(
            is_equality
            and is_dense([model.h.operator])  # sparse equations are cheap to factorise
            and ProximalNewton.applies(
                _lasso(model, np.ones(rows.size), np.zeros(rows.size)), start, context
            )
            and np.count_nonzero(CoordinateBlocks(model.chi).slopes)
            >= _LEAST_PENALISED * model.size
        )

    def __init__(self, model: Model, start: Start, context: Context) -> None:
        super().__init__(model, start, context)
        self.x = start.x
        self._work = 0.0

    @property
    def work(self) -> float:
        return self._work

    def candidates(self) -> Iterator[Candidate]:
        model, h, tol = self.model, self.model.h, self.tol
        weights, y, violation, estimator = self._first_weights(), np.zeros(h.size), 1.0, None
        for _ in range(_MOST_LASSOS if np.isfinite(weights).all() else 0):
            own_tol = _SHARE * max(min(violation, 1.0), tol)
            lasso = ProximalNewton(
                _lasso(model, weights, y), Start(self.x), replace(self.context, tol=own_tol)
            )
            solved = next((one for one in lasso.candidates() if one.estimate.kkt_error <= 1), None)
            self._work += lasso.work + 4 * h.operator.work
            if solved is None:
                return
            self.x, y, weights = solved.x, lasso.fits.y, _GROWTH * weights
            estimator = estimator or ResidualEstimator(model, h, lasso.metric, tol)
            value = solved.estimate.objective - lasso.fits.value
            slope = lasso.residual - h.operator.adjoint(y)
            estimate = estimator.estimate(
                PrimalDualPoint(self.x, 0 * y, y, value, slope, 1.0), fresh=True
            )
            violation = estimate.primal_residual
            yield Candidate(self.x, partial(self._duals, solved, y), estimate, "sweeps")
            if np.count_nonzero(lasso.cells.in_use(self.x)) > _MOST_NONZEROS * h.size:
                return

    def _first_weights(self) -> Array:
        h, slopes = self.model.h, CoordinateBlocks(self.model.chi).slopes
        weights = 1 / fill_zeros(h.operator.squares.apply(fill_zeros(slopes) ** -2))
        pulls = np.abs(h.operator.adjoint(weights * h.offset))[slopes > 0] / slopes[slopes > 0]
        return weights * (_FIRST_PULL / pulls.max())

    def _duals(self, solved: Candidate, y: Array) -> Duals:
        of_chi, of_bounds = solved.duals()
        return of_chi | {self.model.h.blocks[0]: y}, of_bounds


def _lasso(model: Model, weights: Array, y: Array) -> Model:
    """The augmented Lagrangian, up to a constant."""
    rows = model.h.blocks[0]
    squares = Block(Square(weights / 2), rows.operator, rows.offset + y / weights, rows.term)
    return Model(replace(model.f, losses=[loss_for(squares)]), Blocks([], model.size), model.chi)
