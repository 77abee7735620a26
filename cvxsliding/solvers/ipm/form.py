"""A model as the barrier method takes it: a quadratic, and rows of a few kinds."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import Array, consecutive_slices, join
from cvxsliding.functions.base import Function
from cvxsliding.functions.epigraph import Epigraph
from cvxsliding.functions.nonsymmetric import ExponentialCone, PowerCone
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.square import Square
from cvxsliding.model.blocks import Block
from cvxsliding.model.model import Duals, Model
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries
from cvxsliding.precision import RESOLUTION, ROUNDOFF
from cvxsliding.solvers.ipm.arrangement import CONES, arranged
from cvxsliding.solvers.ipm.cones.base import Cones
from cvxsliding.solvers.ipm.cones.intervals import Intervals
from cvxsliding.solvers.ipm.cones.nonsymmetric import Nonsymmetric
from cvxsliding.solvers.ipm.eigenbasis import TurnedRows, fit_for_turning
from cvxsliding.solvers.ipm.lifting import Lifting, squared, without_chains
from cvxsliding.solvers.ipm.quadratic import QuadraticObjective
from cvxsliding.solvers.linalg.symmetric import transpose_times

# A graph with more unknowns than this for each entry, as of a wide SLOPE, is left to other methods.
_MOST_PER_ENTRY = 12


@dataclass
class _Reading:
    """A block's dual is constant + mixing' y, for the duals y of some rows as first written."""

    rows: slice
    mixing: Entries | None = None
    constant: Array | float = 0.0


class ConicForm:
    """Minimise the quadratic, where each run of `rows` is confined or penalised by its part.

    The model's variables come first among the unknowns. The rows from `first_single` on have one
    entry each, and a positive W.
    """

    def __init__(self, model: Model, in_cones: bool = False, near: Array | None = None) -> None:
        """`in_cones` treats smooth functions as the others. Cones are balanced for x = `near`."""
        self._in_cones, self._near = in_cones, near
        self.model, self._lifting = model, Lifting(model.size)
        self._pieces: list[tuple[Function, Affine]] = []
        self._levels: list[Affine] = []
        self._height = 0
        self._readings: dict[Block, _Reading] = {}
        self.fixed = np.flatnonzero(model.chi.lower == model.chi.upper)
        forms = []
        for block in [loss.block for loss in model.f.losses] + model.nonsmooth:
            assert block.term is not None
            if isinstance(block.function, QuadraticForm):
                forms.append((block.function, self._lifting.sparse(block.term.argument)))
            else:
                self._add_block(block, self._lifting.flat(block.term.argument))
        self._add_bounds(model.chi.lower, model.chi.upper)
        for rows in self._lifting.equalities:
            self._add(Piecewise.zero(rows.size), rows)
        self.size = self._lifting.size
        self.quadratic = QuadraticObjective(model.f, self._levels, forms, self.size)
        self._arrange()
        self.operator = self.rows.operator(self.size)
        self.squares = squared(self.rows, self.size) if self.rows.chains else self.operator.squares
        self.turned = self._turn()
        del self._pieces, self._levels, self._lifting

    def _add(self, function: Function, rows: Affine) -> slice:
        if function.is_spectral or (
            self._near is not None and isinstance(function, ExponentialCone | PowerCone)
        ):
            rows = fit_for_turning(rows, function.width, self._lifting)
        self._pieces.append((function, rows))
        self._height += rows.size
        return slice(self._height - rows.size, self._height)

    def _add_block(self, block: Block, argument: Affine) -> None:
        function = block.function
        if isinstance(function, Square):
            ends = np.full(function.size, np.inf)
            function = Piecewise(-ends, ends, 1 / function.smoothness())
        is_curve = function.is_smooth and function.width == 1 and not self._in_cones
        if is_curve or isinstance(function, Piecewise) or type(function) in CONES:
            self._readings[block] = _Reading(self._add(function, argument))
        else:
            self._add_graph(block, argument)

    def _on_edge(self, block: Block, argument: Affine) -> Array:
        """The groups of a bound whose function is fixed where it has no finite slope."""
        function, none = block.function, np.zeros(0, dtype=np.intp)
        if not (isinstance(function, Epigraph) and len(self.fixed)):
            return none
        if (inner := function.inner).width > 1 or inner.domain() is None:
            return none
        z = function.parts(self._settled_values(argument.compact()))[0]
        return np.flatnonzero((z == 0) & np.isfinite(inner.values(np.zeros(inner.size))))

    def _add_edges(self, block: Block, argument: Affine, groups: Array) -> Entries:
        """Their cones would have no interior, so they become plain limits on their levels."""
        function, zeros = block.function, np.zeros(len(groups))
        assert isinstance(function, Epigraph)
        inner, count = function.inner.restricted(groups), len(groups)
        rows = argument.take(2 * groups + 1).scaled(-1.0).shifted(inner.values(zeros))
        slopes = np.column_stack([inner.subgradient(zeros), zeros - 1]).ravel()
        mixing = Entries(np.arange(count).repeat(2), function.group_rows(groups), slopes, count)
        self._add(Piecewise.nonpositive(count), rows)
        return mixing

    def _add_graph(self, block: Block, argument: Affine) -> None:
        """The graph is drawn on placeholders, from whose columns the block's dual is read."""
        local, start = Lifting(0, _MOST_PER_ENTRY * max(argument.size, 200)), self._height
        sizes = None if self._near is None else np.abs(block.image(self._near))
        function, z, mixings = block.function, local.unknowns(argument.size), []
        if len(edges := self._on_edge(block, argument)):
            mixings.append(self._add_edges(block, argument, edges))
            rest = np.setdiff1d(np.arange(function.groups), edges)
            if not len(rest):
                self._readings[block] = _Reading(slice(start, self._height), mixings[0])
                return
            function, kept = function.restricted(rest), function.group_rows(rest)
            z, sizes = z.take(kept), None if sizes is None else sizes[kept]
        level, cones = function.graph(z, local.unknowns, sizes)
        added = local.size - argument.size
        inner = Affine.stacked([argument, self._lifting.unknowns(added)]) if added else argument
        level = level.summed()
        self._levels.append(level.after(inner))
        slopes = np.bincount(level.entries.columns, level.entries.values, local.size)
        drawn = [without_chains(rows) for _, rows in cones]
        for (cone, _), rows in zip(cones, drawn, strict=True):
            self._add(cone, rows.after(inner))
        mixing = Entries.stacked(mixings + [rows.entries for rows in drawn])
        mixing = mixing.where(mixing.columns < argument.size)
        self._readings[block] = _Reading(
            slice(start, self._height), mixing, slopes[: argument.size]
        )

    def _add_bounds(self, lower: Array, upper: Array) -> None:
        below = np.flatnonzero((lower > -np.inf) & (lower < upper))
        above = np.flatnonzero((upper < np.inf) & (lower < upper))
        count, columns = len(below) + len(above), np.concatenate([below, above])
        signs = np.repeat([-1.0, 1.0], [len(below), len(above)])
        entries = Entries(np.arange(count), columns, signs, count, True)
        rows = Affine(entries, np.concatenate([lower[below], -upper[above]]))
        self._bounds = _Reading(self._add(Piecewise.nonpositive(count), rows), entries)

    def _arrange(self) -> None:
        written = Affine.stacked([rows for _, rows in self._pieces]).compact()
        is_single, functions = written.entry_counts() == 1, [g for g, _ in self._pieces]
        placed, folded = arranged(functions, is_single, self._settled_values(written))
        self.parts = [one.part for one in placed]
        self.slices = consecutive_slices([part.size for part in self.parts])
        self.pieces = list(zip(self.parts, self.slices, strict=True))
        ((self.intervals, self.linear),) = [
            (part, at) for part, at in self.pieces if isinstance(part, Intervals)
        ]
        self._origins, self._signs = join([p.rows for p in placed]), join([p.signs for p in placed])
        self.rows = written.take(self._origins).scaled(self._signs)
        self.first_single = self.linear.stop - folded
        self.singles = self.rows.entries.where(is_single[self._origins][self.rows.entries.rows])
        self.intervals.emphasise(
            np.bincount(self.rows.entries.rows, None, self.rows.size)[self.linear]
        )

    def _turn(self) -> list[TurnedRows]:
        """Cones of three entries get far enough as they are, unless a path has stalled."""
        for part in self.parts:
            if isinstance(part, Nonsymmetric) and self._near is not None:
                part.turn()
        turning = [
            (part, at)
            for part, at in self.pieces
            if isinstance(part, Cones) and part.uses_eigenbasis
        ]
        if not turning:
            return []
        entries = self.rows.entries.where(~np.isin(self.rows.entries.columns, self.fixed))
        return [TurnedRows(part, at, entries, self.size) for part, at in turning]

    def _settled_values(self, rows: Affine) -> Array:
        """The values of the rows that read no free unknown, with rounding zeroed, or else NaN."""
        x, entries = np.full(self._lifting.size, np.nan), rows.entries
        x[self.fixed] = self.model.chi.lower[self.fixed]
        z = entries.apply(x) + rows.offset
        z[rows.entry_counts() < 0] = np.nan
        sizes = np.bincount(entries.rows, np.abs(entries.values * x[entries.columns]), rows.size)
        return np.where(np.abs(z) <= RESOLUTION * sizes + ROUNDOFF, 0.0, z)

    def relax(self, x: Array) -> None:
        """Move the linear constraints on the model's own variables as far as x misses them."""
        is_added = np.arange(self.size) >= len(x)
        z = self.operator.apply(np.append(x, np.zeros(is_added.sum()))) + self.rows.offset
        part, at = self.intervals, self.linear
        is_plain = self.squares.apply(1.0 * is_added)[at] == 0
        is_hard = is_plain & (part.upper == np.inf) & (part.softness == 0)
        misses = np.zeros(len(z))
        misses[at] = is_hard * np.where(part.lower == 0, 2 * np.maximum(z[at], 0.0), z[at])
        self.rows = self.rows.shifted(-misses)

    def block_duals(self, y: Array, is_direction: bool = False) -> Duals:
        """Those of the bounds are left zero for the fixed variables."""
        written = np.zeros(self._height)
        written[self._origins] = self._signs * y
        duals = {}
        for block, reading in self._readings.items():
            dual = written[reading.rows]
            if reading.mixing is not None:
                dual = transpose_times(reading.mixing, dual, len(block.offset))
                dual = dual + (0.0 if is_direction else reading.constant)
            duals[block] = dual
        assert self._bounds.mixing is not None
        return duals, transpose_times(
            self._bounds.mixing, written[self._bounds.rows], self.model.size
        ) + 0.0

    def duals(self, y: Array, unbalanced: Array, is_direction: bool = False) -> Duals:
        """The bounds of the fixed variables take what is unbalanced there."""
        duals, of_bounds = self.block_duals(y, is_direction)
        of_bounds[self.fixed] = unbalanced[self.fixed]
        return duals, of_bounds
