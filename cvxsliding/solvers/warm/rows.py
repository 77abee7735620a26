"""A program as a quadratic and functions of rows z = Kx + c, and natural units for both."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import TINY, Array, clip, consecutive_slices
from cvxsliding.functions.base import Function
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.judge.stacked import StackedProgram
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Answer

# No variable counts as shorter than this share of the longest, or as holding less than this
# share of the mean energy. The scales only weigh the two equations against each other.
_LEAST_LENGTH, _LEAST_ENERGY = 1e-3, 0.1
# The judge is asked at this share of the tolerance, which is about what it wants of each column.
READY = 1e-4


class Rows:
    """Those of the stacked and then the bounds. A quadratic form leaves rows without duals."""

    def __init__(self, stacked: StackedProgram) -> None:
        self.stacked, program = stacked, stacked.program
        self.entries, self.offset = _all_entries(stacked), stacked.offset
        self.cost, self.hessian = program.cost, Entries.empty(stacked.size)
        self.functions: list[tuple[Function, slice]] = []
        self.of_forms: list[slice] = []
        for function, at in stacked:
            if isinstance(function, QuadraticForm):
                self._add_form(function, at)
                function = Piecewise.uniform(function.size, 0.0, 0.0)
            self.functions.append((function, at))
        self._bounds = Entries.empty(0)
        if stacked.has_bounds:
            self._add_bounds(program.lower, program.upper)

    def _add_form(self, form: QuadraticForm, at: slice) -> None:
        inner = self.entries.take(np.arange(at.start, at.stop))
        outer = Entries(inner.columns, inner.rows, inner.values, self.stacked.size)
        middle = Entries.of(form.matrix).scaled(2 * float(form.weight[0]))
        own = outer.times(middle.times(inner.compact()))
        self.hessian = Entries.total([self.hessian, own]).compact()
        self.cost = self.cost + outer.apply(form.subgradient(self.offset[at]))
        self.of_forms.append(at)

    def _add_bounds(self, lower: Array, upper: Array) -> None:
        below, above = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        signs = np.repeat([-1.0, 1.0], [len(below), len(above)])
        self._bounds = Entries.selecting(np.concatenate([below, above])).scaled(signs)
        at = consecutive_slices([len(self.offset), len(signs)])[1]
        self.offset = np.concatenate([self.offset, lower[below], -upper[above]])
        self.entries = Entries.stacked([self.entries, self._bounds])
        self.functions.append((Piecewise.nonpositive(len(signs)), at))

    def duals(self, of_terms: Array, of_bounds: Array) -> Array:
        pushes = np.maximum(self._bounds.values * of_bounds[self._bounds.columns], 0.0)
        return np.concatenate([of_terms, pushes])

    def objective(self, x: Array) -> float:
        stacked, program = self.stacked, self.stacked.program
        z = stacked.apply(x) + stacked.offset
        values = (g.values(z[at]).sum() for g, at in stacked if not g.is_constraint)
        return float(program.constant + program.cost @ x + sum(values))

    def answer(self, x: Array, y: Array) -> Answer:
        """With each variable that a bound holds exactly on it."""
        stacked, bounds = self.stacked, self._bounds
        pushes: Array = np.zeros(len(x))
        self._fix_lone_duals(y)
        if stacked.has_bounds:
            pushes = np.bincount(bounds.columns, bounds.values * y[stacked.height :], len(x))
            lower, upper = stacked.program.lower, stacked.program.upper
            x = np.where(pushes == 0, clip(x, lower, upper), np.where(pushes < 0, lower, upper))
        return Answer(x, {term: y[at] for term, at in stacked.rows.items()}, pushes)

    def _fix_lone_duals(self, y: Array) -> None:
        """A variable in one row alone sets its dual. Noise in a zero would slow the judge."""
        entries = self.entries
        counts = np.bincount(entries.columns, minlength=len(self.cost))
        counts[self.hessian.rows] = 0
        lone = np.flatnonzero((counts == 1)[entries.columns])
        y[entries.rows[lone]] = 0.0 - self.cost[entries.columns[lone]] / entries.values[lone]


class NaturalScaling(NamedTuple):
    energy: float
    """A usual product of a variable and the forces on it."""
    metric: Array
    """The force on each variable over its length."""
    steps: Array
    """The length of each row over its dual."""


def units_at(entries: Entries, cost: Array, bends: Array, x: Array, y: Array) -> NaturalScaling:
    """`bends` are the second derivatives along the rows."""
    rows, columns, height, size = entries.rows, entries.columns, entries.height, len(x)
    magnitudes, squares = np.abs(entries.values), entries.values**2
    sizes = np.bincount(rows, magnitudes * np.abs(x)[columns], height) ** 2
    norms = np.sqrt(np.bincount(columns, squares, size)) + TINY
    lengths = np.maximum(np.abs(x), np.sqrt(np.bincount(columns, sizes[rows], size)) / norms)
    # The longest may be in another unit, which the size of its entries then shows.
    longest = np.minimum(lengths.max(), (lengths * norms).max() / norms)
    lengths = np.maximum(lengths, _LEAST_LENGTH * longest)
    forces = np.abs(cost) + np.bincount(columns, magnitudes * np.abs(y)[rows], size)
    # Where nothing pulls or all is zero, the units are not numbers, and no step is taken.
    energy = forces @ lengths / np.count_nonzero(forces)
    metric = (forces + _LEAST_ENERGY * energy / lengths) / lengths
    metric += np.bincount(columns, squares * np.where(bends < np.inf, bends, 0)[rows], size)
    steps = np.bincount(rows, squares / metric[columns], height)
    return NaturalScaling(energy, metric, np.where(steps == 0, 1 / energy, steps))


def _all_entries(stacked: StackedProgram) -> Entries:
    parts = [stacked.entries]
    for operator, rows in stacked.large:
        placed = np.arange(rows.start, rows.stop)
        parts.append(Entries.of(operator.matrix()).moved(placed, stacked.height))
    return Entries.total(parts).compact() if stacked.large else stacked.entries


def count_entries(stacked: StackedProgram) -> float:
    """How many entries Newton's equations have: infinitely many if matrix-free."""
    forms = [g.matrix for g, _ in stacked if isinstance(g, QuadraticForm)]
    in_forms = sum(matrix.nnz if sp.issparse(matrix) else matrix.size for matrix in forms)
    in_data = sum(operator.stored for operator, _ in stacked.large)
    return len(stacked.entries.rows) + in_data + in_forms + stacked.size + stacked.height
