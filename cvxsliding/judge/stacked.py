"""A program's terms as one tall map z = Kx + b, with the sizes of the summands of its products."""

from collections.abc import Iterator

import numpy as np

from cvxsliding.arrays import EPSILON, Array, clip, consecutive_slices, join
from cvxsliding.caching import cached_property
from cvxsliding.functions.base import Function
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.base import Operator
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Program

# This stands for an infinite limit, so that its product with a zero dual is zero.
NO_LIMIT = 1e300


class StackedProgram:
    """Entries stay triplets, which cost nothing to set up, and large data stays where it is."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.size = program.size
        arguments = [term.argument for term in program.terms]
        slices = consecutive_slices([argument.size for argument in arguments])
        self.rows = dict(zip(program.terms, slices, strict=True))
        self.offset = clip(join([argument.offset for argument in arguments]), -NO_LIMIT, NO_LIMIT)
        self.height = len(self.offset)
        parts = [argument.entries for argument in arguments] or [Entries.empty(0)]
        self.entries = parts[0] if len(parts) == 1 else Entries.stacked(parts)
        self._magnitudes = np.abs(self.entries.values)
        self.counts = np.bincount(self.entries.rows, minlength=self.height)
        """The number of entries in each row, or -1 for a row of large data."""
        self.is_constraint = np.zeros(self.height, dtype=bool)
        self.coarseness = np.ones(self.height)
        """The rounding error of each row's products, in units of that of double precision."""
        self.large: list[tuple[Operator, slice]] = []
        for term, rows in self.rows.items():
            self.is_constraint[rows] = term.function.is_constraint
            if chains := term.argument.chains:
                chained = Affine(Entries.empty(term.argument.size), term.argument.offset, chains)
                operator = chained.operator(self.size)
                self.large.append((operator, rows))
                self.coarseness[rows] = operator.precision / EPSILON
                for chain in chains:
                    self.counts[rows][chain.left.rows] = -1
        self.forms = [(g, rows) for g, rows in self if isinstance(g, QuadraticForm)]
        self.has_bounds = bool((program.lower > -np.inf).any() or (program.upper < np.inf).any())
        self.has_limits = self.has_bounds or bool(self.is_constraint.any())

    def __iter__(self) -> Iterator[tuple[Function, slice]]:
        return ((term.function, rows) for term, rows in self.rows.items())

    @cached_property
    def singles(self) -> Entries:
        """The entries that are alone in their rows."""
        is_single = (self.counts == 1)[self.entries.rows]
        return self.entries if is_single.all() else self.entries.where(is_single)

    @cached_property
    def kinks(self) -> Array:
        """For each of `singles`, the value of its variable at which its row is zero."""
        return -self.offset[self.singles.rows] / self.singles.values

    @cached_property
    def intervals(self) -> tuple[Array, Array]:
        """The range of the dual of each kink and linear constraint, and zeros for other rows."""
        least, most = np.zeros((2, self.height))
        for function, rows in self:
            if isinstance(function, Piecewise) and not function.is_smooth:
                least[rows] = function.lower
                most[rows] = function.upper
        return least, most

    @cached_property
    def is_curved(self) -> Array:
        """The rows of the constraints that are not linear."""
        is_curved = np.zeros(self.height, dtype=bool)
        for function, rows in self:
            is_curved[rows] = function.is_constraint and not isinstance(function, Piecewise)
        return is_curved

    @cached_property
    def is_constrained(self) -> Array:
        """The variables that have a bound, or that a constraint reads."""
        is_bounded = np.isfinite(self.program.lower) | np.isfinite(self.program.upper)
        return is_bounded | (self.column_scales(1.0 * self.is_constraint) > 0)

    @cached_property
    def constraint_norms(self) -> Array:
        """The norm of each row of a constraint, or 1 for a row without entries."""
        return self.row_scales(np.ones(self.size), self.is_constraint) + (self.counts == 0)

    @cached_property
    def column_norms(self) -> Array:
        return self.column_scales(np.ones(self.height))

    @cached_property
    def constant_lengths(self) -> Array:
        """Each row's constant in the units of x."""
        norms = self.row_scale_bounds(np.ones(self.size))
        lengths = np.zeros(self.height)
        for function, rows in self:
            pooled = function.pooled(norms[rows])
            units = np.where(norms[rows] > 0, norms[rows], pooled)
            constants = function.constants(self.offset[rows])
            lengths[rows] = constants / np.where(pooled > 0, units, np.inf)
        return lengths

    @cached_property
    def holds_at_zero(self) -> Array:
        """The rows of the constraints that x = 0 meets."""
        holds = np.zeros(self.height, dtype=bool)
        for function, rows in self:
            if function.is_constraint:
                offset = self.offset[rows]
                holds[rows] = function.spread(function.violation(offset, np.abs(offset)) == 0)
        return holds

    def by_row(self, values: Array) -> Array:
        """Return each row's sum of one value for each entry."""
        return np.bincount(self.entries.rows, values, self.height).astype(float, copy=False)

    def by_column(self, values: Array) -> Array:
        return np.bincount(self.entries.columns, values, self.size).astype(float, copy=False)

    def apply(self, x: Array) -> Array:
        image = self.entries.apply(x)
        for operator, rows in self.large:
            image[rows] += operator.apply(x)
        return image

    def adjoint(self, y: Array) -> Array:
        total = self.by_column(self.entries.values * y[self.entries.rows])
        for operator, rows in self.large:
            if y[rows].any():
                total += operator.adjoint(y[rows])
        return total

    def row_scales(self, x: Array, only: Array | None = None) -> Array:
        """Return |K||x|. Large data adds the 2-norm of its summands, if it has rows in `only`."""
        scales = self.by_row(self._magnitudes * np.abs(x)[self.entries.columns])
        for operator, rows in self.large:
            if only is None or only[rows].any():
                scales[rows] += operator.row_sizes(x)
        return scales

    def column_scales(self, y: Array) -> Array:
        """Return |K|'|y|, in the same way."""
        scales = self.by_column(self._magnitudes * np.abs(y)[self.entries.rows])
        for operator, rows in self.large:
            if y[rows].any():
                scales += operator.column_sizes(y[rows])
        return scales

    def row_scale_bounds(self, x: Array) -> Array:
        """Return an upper bound on `row_scales` that takes no pass over large data."""
        scales = self.by_row(self._magnitudes * np.abs(x)[self.entries.columns])
        for squares, rows in self._large_column_squares:
            scales[rows] += np.sqrt(squares @ (x * x))
        return scales

    def column_scale_bounds(self, y: Array) -> Array:
        """Return an upper bound on `column_scales` that takes no pass over large data."""
        scales = self.by_column(self._magnitudes * np.abs(y)[self.entries.rows])
        for squares, rows in self._large_column_squares:
            scales += np.sqrt(squares) * np.abs(y[rows]).max()
        return scales

    @cached_property
    def _large_column_squares(self) -> list[tuple[Array, slice]]:
        return [(K.squares.adjoint(np.ones(K.shape[0])), rows) for K, rows in self.large]
