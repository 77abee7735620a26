"""A program as the warm methods take it: minimise cost'x + x'Hx / 2 + sum of g_i(K_i x + c_i)."""

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, clip
from cvxsliding.functions.base import Function
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.judge.stacked import StackedProgram
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Answer
from cvxsliding.solvers.bound_rows import bound_rows

# The judge is asked at this fraction of the tolerance, about what it wants of each column.
PROPOSAL_FRACTION = 1e-4


class Rows:
    """The rows of the stacked program, and then those of the bounds.

    A quadratic form moves into H and the cost. Its rows stay, with duals of zero.
    """

    def __init__(self, stacked: StackedProgram) -> None:
        self.stacked = stacked
        self.entries = _all_entries(stacked)
        self.offset = stacked.offset
        self.cost = stacked.program.cost
        self.hessian = Entries.empty(stacked.size)
        self.functions: list[tuple[Function, slice]] = []
        for function, at in stacked:
            if isinstance(function, QuadraticForm):
                self._add_form(function, at)
                function = Piecewise.uniform(function.size, 0.0, 0.0)
            self.functions.append((function, at))
        self._bounds = Entries.empty(0)
        if stacked.has_bounds:
            self._add_bounds()

    def _add_form(self, form: QuadraticForm, at: slice) -> None:
        inner = self.entries.take(np.arange(at.start, at.stop))
        outer = Entries(inner.columns, inner.rows, inner.values, self.stacked.size)
        middle = Entries.of(form.matrix).scaled(2 * float(form.weight[0]))
        own = outer.times(middle.times(inner.compact()))
        self.hessian = Entries.total([self.hessian, own]).compact()
        self.cost = self.cost + outer.apply(form.subgradient(self.offset[at]))

    def _add_bounds(self) -> None:
        bounds = bound_rows(self.stacked.program.lower, self.stacked.program.upper)
        self._bounds = bounds.entries
        self.offset = np.concatenate([self.offset, bounds.offset])
        self.entries = Entries.stacked([self.entries, bounds.entries])
        at = slice(self.stacked.height, len(self.offset))
        self.functions.append((Piecewise.nonpositive(bounds.size), at))

    def duals(self, term_duals: Array, bound_duals: Array) -> Array:
        """Return y, given the terms' duals and one signed dual for each variable's bounds."""
        by_row = np.maximum(self._bounds.values * bound_duals[self._bounds.columns], 0.0)
        return np.concatenate([term_duals, by_row])

    def objective(self, x: Array) -> float:
        stacked = self.stacked
        z = stacked.apply(x) + stacked.offset
        values = (g.values(z[at]).sum() for g, at in stacked if not g.is_constraint)
        return float(stacked.program.constant + stacked.program.cost @ x + sum(values))

    def answer(self, x: Array, y: Array) -> Answer:
        """Return the answer, with each variable exactly on a bound whose dual is not zero."""
        stacked = self.stacked
        bounds = self._bounds
        duals: Array = np.zeros(len(x))
        self._set_singleton_duals(y)
        if stacked.has_bounds:
            duals = np.bincount(bounds.columns, bounds.values * y[stacked.height :], len(x))
            lower, upper = stacked.program.lower, stacked.program.upper
            x = np.where(duals == 0, clip(x, lower, upper), np.where(duals < 0, lower, upper))
        return Answer(x, {term: y[at] for term, at in stacked.rows.items()}, duals)

    def _set_singleton_duals(self, y: Array) -> None:
        """Set the duals that column singletons determine. Noise in a zero would slow the judge."""
        entries = self.entries
        counts = np.bincount(entries.columns, minlength=len(self.cost))
        counts[self.hessian.rows] = 0
        singletons = np.flatnonzero((counts == 1)[entries.columns])
        costs = self.cost[entries.columns[singletons]]
        y[entries.rows[singletons]] = 0.0 - costs / entries.values[singletons]


def _all_entries(stacked: StackedProgram) -> Entries:
    parts = [stacked.entries]
    for operator, rows in stacked.large:
        placed = np.arange(rows.start, rows.stop)
        parts.append(Entries.of(operator.matrix()).moved(placed, stacked.height))
    return Entries.total(parts).compact() if stacked.large else stacked.entries


def count_entries(stacked: StackedProgram) -> float:
    """Return the entries of the KKT matrix, or infinity if an operator is matrix-free."""
    forms = [g.matrix for g, _ in stacked.forms]
    in_forms = sum(matrix.nnz if sp.issparse(matrix) else matrix.size for matrix in forms)
    in_data = sum(operator.stored for operator, _ in stacked.large)
    return len(stacked.entries.rows) + in_data + in_forms + stacked.size + stacked.height
