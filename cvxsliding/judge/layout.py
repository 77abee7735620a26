"""A program's terms as one tall map, with the sizes of its summands."""

from collections.abc import Iterator

import numpy as np

from cvxsliding.arrays import EPSILON, Array, clip, consecutive_slices, join
from cvxsliding.caching import cached_property
from cvxsliding.functions.base import Function
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.judge.tolerances import DUST
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.base import Operator
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Program

# Stands for an infinite limit, so that its product with a zero dual is zero.
_LARGEST = 1e300


class Layout:
    """Entries stay triplets, which cost nothing to set up, and large data stays where it is."""

    def __init__(self, program: Program) -> None:
        self.program, self.size = program, program.size
        arguments = [term.argument for term in program.terms]
        slices = consecutive_slices([argument.size for argument in arguments])
        self.rows = dict(zip(program.terms, slices, strict=True))
        self.offset = clip(join([argument.offset for argument in arguments]), -_LARGEST, _LARGEST)
        self.height = len(self.offset)
        parts = [argument.entries for argument in arguments] or [Entries.empty(0)]
        self.entries = parts[0] if len(parts) == 1 else Entries.stacked(parts)
        self._magnitudes = np.abs(self.entries.values)
        self.counts = np.bincount(self.entries.rows, minlength=self.height)
        self.is_constraint = np.zeros(self.height, dtype=bool)
        self.precision = np.full(self.height, EPSILON)
        self.large: list[tuple[Operator, slice]] = []
        for term, rows in self.rows.items():
            self.is_constraint[rows] = term.function.is_constraint
            if chains := term.argument.chains:
                chained = Affine(Entries.empty(term.argument.size), term.argument.offset, chains)
                operator = chained.operator(self.size)
                self.large.append((operator, rows))
                self.precision[rows] = operator.precision
                for chain in chains:
                    self.counts[rows][chain.left.rows] = -1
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
                least[rows], most[rows] = function.lower, function.upper
        return least, most

    @cached_property
    def is_curved(self) -> Array:
        """The rows of the constraints that are not linear."""
        is_curved = np.zeros(self.height, dtype=bool)
        for function, rows in self:
            is_curved[rows] = function.is_constraint and not isinstance(function, Piecewise)
        return is_curved

    @cached_property
    def constant_lengths(self) -> Array:
        """Each row's constant in the units of x."""
        norms, lengths = self.row_size_bounds(np.ones(self.size)), np.zeros(self.height)
        for function, rows in self:
            constants = function.constants(self.offset[rows])
            pooled = function.spread(function.grouped(norms[rows]).max(axis=1))
            units = np.where(norms[rows] > 0, norms[rows], pooled)
            lengths[rows] = constants / np.where(pooled > 0, units, np.inf)
        return lengths

    @cached_property
    def farthest_constant(self) -> float:
        """With the bounds, and infinity if the program has no constant."""
        lengths = np.abs(join([self.constant_lengths, self.program.lower, self.program.upper]))
        largest = lengths.max(initial=0.0, where=np.isfinite(lengths))
        return float(largest) if largest > DUST else np.inf

    @cached_property
    def is_pulling(self) -> Array:
        """The rows that may draw x away from zero: all but the constraints that zero meets."""
        is_pulling = ~self.is_constraint
        for function, rows in self:
            if function.is_constraint:
                offset = self.offset[rows]
                is_pulling[rows] = function.spread(function.violation(offset, np.abs(offset)) != 0)
        return is_pulling

    def by_row(self, values: Array) -> Array:
        """The sums of a value for each entry."""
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

    def row_sizes(self, x: Array, only: Array | None = None) -> Array:
        """The size of the summands of each row of Kx. Large data outside `only` is not read."""
        sizes = self.by_row(self._magnitudes * np.abs(x)[self.entries.columns])
        for operator, rows in self.large:
            if only is None or only[rows].any():
                sizes[rows] += operator.row_sizes(x)
        return sizes

    def row_size_bounds(self, x: Array) -> Array:
        """At least `row_sizes`, without a pass over large data."""
        sizes = self.by_row(self._magnitudes * np.abs(x)[self.entries.columns])
        for operator, rows in self.large:
            sizes[rows] += np.sqrt(operator.squares.adjoint(np.ones(operator.shape[0])) @ (x * x))
        return sizes

    def entry_sizes(self, y: Array) -> Array:
        """The size of the summands of each entry of K'y, apart from those of large data."""
        return self.by_column(self._magnitudes * np.abs(y)[self.entries.rows])

    def column_sizes(self, y: Array) -> Array:
        sizes = self.entry_sizes(y)
        for operator, rows in self.large:
            if y[rows].any():
                sizes += operator.column_sizes(y[rows])
        return sizes

    def weighted_squares(self, weights: Array) -> Array:
        """The diagonal of K' diag(weights) K."""
        total = self.by_column(self.entries.values**2 * weights[self.entries.rows])
        for operator, rows in self.large:
            if weights[rows].any():
                total += operator.squares.adjoint(weights[rows])
        return total

    def over_rows(self, values: Array) -> Array:
        """For each column, the sum of a value over the rows that read it."""
        total = self.by_column(values[self.entries.rows])
        for operator, rows in self.large:
            if values[rows].any():
                total += operator.entrywise(0).adjoint(values[rows])
        return total

    def extents(self, x: Array, sizes: Array) -> Array:
        """How large each variable is, or would have to be to count in rows of the given sizes."""
        squares = self.weighted_squares((sizes > 0) * 1.0)
        shared = np.sqrt(self.over_rows(sizes * sizes) / np.where(squares > 0, squares, np.inf))
        return np.maximum(np.abs(x), shared)
