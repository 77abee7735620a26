"""Rewrite a model's terms as rows that the cones can take, and remember how to read their duals.

A function without a cone of its own is replaced by its graph implementation, as in CVXPY.
"""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.base import Function
from cvxsliding.functions.epigraph import Epigraph
from cvxsliding.functions.nonsymmetric import ExponentialCone, PowerCone
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.square import Square
from cvxsliding.model.blocks import Block
from cvxsliding.model.model import Model
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries
from cvxsliding.precision import RESOLUTION, ROUNDOFF
from cvxsliding.solvers.bound_rows import bound_rows
from cvxsliding.solvers.ipm.arrangement import CONES
from cvxsliding.solvers.ipm.eigenbasis import limit_fill
from cvxsliding.solvers.ipm.lifting import Lifting, without_chains

# A graph with more unknowns than this for each entry, as of a wide SLOPE, is left to other methods.
_MOST_PER_ENTRY = 12


@dataclass(frozen=True)
class DualMap:
    """A block's dual is constant + mixing' y[rows], for y in the order of the reformulation."""

    rows: slice
    mixing: Entries | None = None
    constant: Array | float = 0.0


class Reformulation:
    """The arguments are those of `ConicForm`."""

    def __init__(self, model: Model, in_cones: bool, near: Array | None) -> None:
        self._lower = model.chi.lower
        self._in_cones = in_cones
        self._near = near
        self.fixed = np.flatnonzero(model.chi.lower == model.chi.upper)
        self.lifting = Lifting(model.size)
        self.terms: list[tuple[Function, Affine]] = []
        self.height = 0
        self.levels: list[Affine] = []
        """The epigraph variables of the graphs, which join the linear cost."""
        self.quadratic_forms: list[tuple[QuadraticForm, Affine]] = []
        self.dual_maps: dict[Block, DualMap] = {}
        for block in [loss.block for loss in model.f.losses] + model.nonsmooth:
            self._add_block(block)
        lower, upper = model.chi.lower, model.chi.upper
        is_free = lower < upper
        bounds = bound_rows(np.where(is_free, lower, -np.inf), np.where(is_free, upper, np.inf))
        self.bounds = self._add(Piecewise.nonpositive(bounds.size), bounds), bounds.entries
        """The rows of the bounds, and their entries."""
        for rows in self.lifting.equalities:
            self._add(Piecewise.zero(rows.size), rows)

    def constant_values(self, rows: Affine) -> Array:
        """Return the value of each row that reads no free unknown, less rounding, or else NaN."""
        x = np.full(self.lifting.size, np.nan)
        x[self.fixed] = self._lower[self.fixed]
        entries = rows.entries
        z = entries.apply(x) + rows.offset
        z[rows.entry_counts() < 0] = np.nan
        sizes = np.bincount(entries.rows, np.abs(entries.values * x[entries.columns]), rows.size)
        return np.where(np.abs(z) <= RESOLUTION * sizes + ROUNDOFF, 0.0, z)

    def _add(self, function: Function, rows: Affine) -> slice:
        is_nonsymmetric = isinstance(function, ExponentialCone | PowerCone)
        if function.is_spectral or (is_nonsymmetric and self._near is not None):
            rows = limit_fill(rows, function.width, self.lifting)
        self.terms.append((function, rows))
        self.height += rows.size
        return slice(self.height - rows.size, self.height)

    def _add_block(self, block: Block) -> None:
        assert block.term is not None
        function = block.function
        if isinstance(function, QuadraticForm):
            self.quadratic_forms.append((function, self.lifting.sparse(block.term.argument)))
            return
        argument = self.lifting.flat(block.term.argument)
        if isinstance(function, Square):
            ends = np.full(function.size, np.inf)
            function = Piecewise(-ends, ends, 1 / function.smoothness())
        stays_smooth = function.is_smooth and function.width == 1 and not self._in_cones
        if stays_smooth or isinstance(function, Piecewise) or type(function) in CONES:
            self.dual_maps[block] = DualMap(self._add(function, argument))
        else:
            self.dual_maps[block] = self._add_graph(block, argument)

    def _groups_without_interior(self, function: Function, argument: Affine) -> Array:
        """Return the groups of an epigraph whose argument is fixed on the edge of the domain."""
        if not (isinstance(function, Epigraph) and len(self.fixed)):
            return np.zeros(0, dtype=np.intp)
        if function.inner.width > 1 or function.inner.domain() is None:
            return np.zeros(0, dtype=np.intp)
        z = function.parts(self.constant_values(argument.compact()))[0]
        return np.flatnonzero((z == 0) & np.isfinite(function.inner.values(np.zeros(len(z)))))

    def _add_level_bounds(self, function: Function, argument: Affine, groups: Array) -> Entries:
        """Write these groups of an epigraph as g(0) <= t, and return the mixing of their duals."""
        assert isinstance(function, Epigraph)
        count = len(groups)
        zeros = np.zeros(count)
        inner = function.inner.restricted(groups)
        rows = argument.take(2 * groups + 1).scaled(-1.0).shifted(inner.values(zeros))
        self._add(Piecewise.nonpositive(count), rows)
        slopes = np.column_stack([inner.subgradient(zeros), zeros - 1]).ravel()
        return Entries(np.arange(count).repeat(2), function.group_rows(groups), slopes, count)

    def _add_graph(self, block: Block, argument: Affine) -> DualMap:
        """Add the graph, built on placeholders from whose columns the block's dual is read."""
        start = self.height
        function = block.function
        local = Lifting(0, _MOST_PER_ENTRY * max(argument.size, 200))
        z = local.unknowns(argument.size)
        sizes = None if self._near is None else np.abs(block.image(self._near))
        mixings = []
        degenerate = self._groups_without_interior(function, argument)
        if len(degenerate):
            mixings.append(self._add_level_bounds(function, argument, degenerate))
            rest = np.setdiff1d(np.arange(function.groups), degenerate)
            if not len(rest):
                return DualMap(slice(start, self.height), mixings[0])
            kept = function.group_rows(rest)
            function = function.restricted(rest)
            z = z.take(kept)
            sizes = None if sizes is None else sizes[kept]
        level, cones = function.graph(z, local.unknowns, sizes)
        added = local.size - argument.size
        inner = Affine.stacked([argument, self.lifting.unknowns(added)]) if added else argument
        level = level.summed()
        self.levels.append(level.after(inner))
        slopes = np.bincount(level.entries.columns, level.entries.values, local.size)
        for cone, rows in cones:
            rows = without_chains(rows)
            self._add(cone, rows.after(inner))
            mixings.append(rows.entries)
        mixing = Entries.stacked(mixings)
        mixing = mixing.where(mixing.columns < argument.size)
        return DualMap(slice(start, self.height), mixing, slopes[: argument.size])
