"""A model as the interior-point method takes it.

    minimise q(x) + sum_i g_i(z_i),   z = A x + b,

where q is a convex quadratic, and each g_i is the indicator of a cone, a piecewise quadratic or a
smooth separable function. The code calls all three cones: see `cones/base.py`.
"""

import numpy as np

from cvxsliding.arrays import Array, consecutive_slices, join
from cvxsliding.model.model import Duals, Model
from cvxsliding.operators.affine import Affine
from cvxsliding.solvers.ipm.arrangement import arranged
from cvxsliding.solvers.ipm.cones.base import ConeProduct
from cvxsliding.solvers.ipm.cones.intervals import Intervals
from cvxsliding.solvers.ipm.cones.nonsymmetric import Nonsymmetric
from cvxsliding.solvers.ipm.eigenbasis import EigenbasisRows
from cvxsliding.solvers.ipm.lifting import squared
from cvxsliding.solvers.ipm.quadratic import QuadraticObjective
from cvxsliding.solvers.ipm.reformulation import Reformulation
from cvxsliding.solvers.linalg.symmetric import transpose_times


class ConicForm:
    """The model's variables come first among the unknowns, and auxiliary ones follow."""

    def __init__(self, model: Model, in_cones: bool = False, near: Array | None = None) -> None:
        """With `in_cones`, smooth functions get graphs too. Graphs are scaled for x = `near`."""
        source = Reformulation(model, in_cones, near)
        self.model = model
        self.size = source.lifting.size
        self.fixed = source.fixed
        self.quadratic = QuadraticObjective(
            model.f, source.levels, source.quadratic_forms, self.size
        )

        written = Affine.stacked([rows for _, rows in source.terms]).compact()
        is_single = written.entry_counts() == 1
        functions = [function for function, _ in source.terms]
        placed, eliminated = arranged(functions, is_single, source.constant_values(written))
        self._origins = join([one.rows for one in placed])
        self._signs = join([one.signs for one in placed])
        self._source_height = source.height
        self._dual_maps, self._bounds = source.dual_maps, source.bounds

        self.rows = written.take(self._origins).scaled(self._signs)
        self.operator = self.rows.operator(self.size)
        self.squares = squared(self.rows, self.size) if self.rows.chains else self.operator.squares
        """The matrix of the squared entries of A."""
        entries = self.rows.entries
        self.singles = entries.where(is_single[self._origins][entries.rows])
        """The entries that are alone in their rows."""

        self.cones = [one.cone for one in placed]
        slices = consecutive_slices([cone.size for cone in self.cones])
        self.cone_rows = list(zip(self.cones, slices, strict=True))
        ((self.intervals, self.interval_rows),) = [
            (cone, at) for cone, at in self.cone_rows if isinstance(cone, Intervals)
        ]
        self.intervals.weight_long_rows(
            np.bincount(entries.rows, None, self.rows.size)[self.interval_rows]
        )
        self.kept_rows = self.interval_rows.stop - eliminated
        """The number of rows in the KKT matrix. Later ones have one entry and a positive W."""
        self.eigenbasis_rows = self._eigenbasis_rows(has_stalled=near is not None)

    def _eigenbasis_rows(self, has_stalled: bool) -> list[EigenbasisRows]:
        rotated = []
        for cone, at in self.cone_rows:
            # Cones of three entries usually get far enough without their eigenbasis.
            if isinstance(cone, Nonsymmetric) and has_stalled:
                cone.enable_eigenbasis()
            if isinstance(cone, ConeProduct) and cone.uses_eigenbasis:
                entries = self.rows.entries.where(~np.isin(self.rows.entries.columns, self.fixed))
                rotated.append(EigenbasisRows(cone, at, entries, self.size))
        return rotated

    @property
    def degree(self) -> float:
        """The degree of the barrier of all the cones."""
        return sum(cone.degree for cone in self.cones)

    @property
    def has_conic_rows(self) -> bool:
        return any(cone.is_conic for cone in self.cones)

    def image(self, x: Array) -> Array:
        """Return z = A x + b."""
        return self.operator.apply(x) + self.rows.offset

    def reduced_costs(self, x: Array, y: Array) -> Array:
        """Return -(gradient + A'y), which only the bounds of fixed variables may leave nonzero."""
        return -self.quadratic.linearised(x)[1] - self.operator.adjoint(y)

    def dual_residual_scales(self, gradient: Array | float, y: Array) -> Array:
        """Return for each column the 2-norm of the terms that are summed in gradient + A'y."""
        return np.sqrt(gradient**2 + self.squares.adjoint(y * y))

    def pooled(self, scales: Array) -> Array:
        """Return the scales of all rows, made equal within each cone."""
        return join([cone.pooled(scales[at]) for cone, at in self.cone_rows])

    def relax(self, x: Array) -> None:
        """Relax the linear constraints on the model's own variables as far as x violates them."""
        is_auxiliary = np.arange(self.size) >= len(x)
        at = self.interval_rows
        z = self.image(np.append(x, np.zeros(is_auxiliary.sum())))[at]
        is_own = self.squares.apply(is_auxiliary.astype(float))[at] == 0
        violations = np.where(self.intervals.lower == 0, 2 * np.maximum(z, 0.0), z)
        shifts = np.zeros(self.rows.size)
        shifts[at] = (is_own & self.intervals.is_constraint) * violations
        self.rows = self.rows.shifted(-shifts)

    def block_duals(self, y: Array, is_direction: bool = False) -> Duals:
        """Return the duals of the model's blocks and bounds, with zeros for fixed variables."""
        written = np.zeros(self._source_height)
        written[self._origins] = self._signs * y
        duals = {}
        for block, dual_map in self._dual_maps.items():
            dual = written[dual_map.rows]
            if dual_map.mixing is not None:
                dual = transpose_times(dual_map.mixing, dual, len(block.offset))
                dual = dual + (0.0 if is_direction else dual_map.constant)
            duals[block] = dual
        rows, entries = self._bounds
        return duals, transpose_times(entries, written[rows], self.model.size) + 0.0

    def duals(self, y: Array, reduced_costs: Array, is_direction: bool = False) -> Duals:
        """Return `block_duals`, with the given duals for the bounds of the fixed variables."""
        duals, of_bounds = self.block_duals(y, is_direction)
        of_bounds[self.fixed] = reduced_costs[self.fixed]
        return duals, of_bounds
