"""Move an interior point onto its active set, so that zeros and bounds are exact.

An inequality is taken as inactive if dy / y < ds / s in the last step (Tapia's indicators).
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from cvxsliding.arrays import TINY, Array, clip, join
from cvxsliding.functions.cone import Cone
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.judge.tolerances import ROUNDING
from cvxsliding.operators.explicit import Selection
from cvxsliding.precision import ROUNDOFF
from cvxsliding.solvers.ipm.path import Path
from cvxsliding.solvers.meter import Meter

# A polishing step multiplies the W of inactive sides by this, and divides that of active ones.
_CONTRAST = 1e8
# A prox with this fraction of the natural step removes what the barrier leaves of a zero.
_PROX_STEP = 1e-2

Pair = tuple[Array, Array]


class Polisher:
    def __init__(self, path: Path, meter: Meter) -> None:
        self.path = path
        self.form = path.form
        self._meter = meter
        intervals = self.form.intervals
        ds, dy = path.last_step.direction.cone_steps[self.form.cones.index(intervals)]
        self._is_inactive = dy / intervals.y < ds / intervals.s
        self._is_active_row = intervals.row_sums(self._is_inactive) == 0

    def points(self, rtol: float, insists: bool) -> Iterator[Pair]:
        """Yield pairs (x, y) that meet the linear constraints to `rtol` times the size of x.

        The active-set step costs a factorisation and may leave a cone, so where there are cones it
        waits for a caller who insists. The interior point has no exact zeros, so it comes last.
        """
        yield from self._if_feasible(self._extrapolated, rtol)
        # This needs the factors of the last step, which the active-set step replaces.
        interior = self._if_feasible(self._refined, rtol) if insists else []
        if insists or not self.form.has_conic_rows:
            yield from self._if_feasible(self._active_set_step, rtol)
        yield from interior

    def _if_feasible(self, polish: Callable[[], Pair], rtol: float) -> list[Pair]:
        with suppress(np.linalg.LinAlgError):
            x, y = polish()
            if self._violation(x) <= rtol:
                return [(x, y)]
        return []

    def _violation(self, x: Array) -> float:
        form, point, norms = self.form, self.path.point, self.path.norms
        at = form.interval_rows
        z = point.z + form.operator.apply(x - point.x)
        violations = form.intervals.violations(z[at]) * form.intervals.is_constraint
        return float((violations / norms.equilibration.rows[at]).max(initial=0.0)) / norms.x

    def _extrapolated(self) -> Pair:
        """Follow the last direction until it has removed all of the residuals."""
        point = self.path.point
        direction, length, _ = self.path.last_step
        removed = 1 - direction.centring.sigma + direction.dtau  # by a step of length 1
        rest = 1 / removed - length if removed > 0.5 else 0.0
        x = point.x + rest * direction.dx
        if abs(point.objective) < self.path.norms.objective:
            # The objective is zero. Its variables only tend to zero, and nothing else is optimal.
            x *= np.abs(x) > np.maximum(3 * np.abs(direction.dx), ROUNDOFF)
            x[self.form.fixed] = point.x[self.form.fixed]
        return self._snapped(x, point.y + rest * direction.dy)

    def _refined(self) -> Pair:
        """Return the interior point without its residuals, the dual one to a column's rounding."""
        path, point = self.path, self.path.point
        rounding = ROUNDING * self.form.dual_residual_scales(point.gradient, point.y) + TINY**0.25
        tolerances = rounding, path.tolerances(0.0)[1]
        dx, dy = path.system.newton_step(-point.dual_residual, -point.primal_residual, tolerances)
        return point.x + dx, point.y + dy

    def _active_set_step(self) -> Pair:
        """Take a Newton step that holds the active sides as equalities, and ignores the others."""
        path, form, intervals = self.path, self.form, self.form.intervals
        x, y = self._snapped(path.point.x, path.point.y)
        blocks = [cone.update_scaling() for cone in form.cones]
        w = intervals.s / intervals.y * np.where(self._is_inactive, _CONTRAST, 1 / _CONTRAST)
        blocks[form.cones.index(intervals)] = intervals.kkt_block(w)
        self._meter.newton_steps += 1
        natural = path.regularisation.natural_diagonals(path.point, path.norms)
        path.system.factorise(blocks, natural, path.regularisation.delta)
        slacks = join([cone.row_slacks() for cone in form.cones])
        slacks[form.interval_rows] = -intervals.softness * y[form.interval_rows]
        rows = -(slacks + form.operator.apply(x) + form.rows.offset)
        rows[form.interval_rows] *= self._is_active_row
        dx, dy = path.system.newton_step(form.reduced_costs(x, y), rows, path.tolerances(0.0))
        return self._snapped(x + dx, y + dy)

    def _snapped(self, x: Array, y: Array) -> Pair:
        """Return the point with inactive duals, zero groups and active bounds made exact."""
        form, at = self.form, self.form.interval_rows
        x, y = x.copy(), y.copy()
        y[at] = form.intervals.snapped_duals(y[at], self._is_inactive)
        self._snap_groups(x, y)
        is_active = np.zeros(len(y), dtype=bool)
        is_active[at] = self._is_active_row & (form.intervals.softness == 0)
        bounds = form.singles.where(is_active[form.singles.rows])
        x[bounds.columns] = -form.rows.offset[bounds.rows] / bounds.values + 0.0
        own = slice(form.model.size)
        x[own] = clip(x[own], form.model.chi.lower, form.model.chi.upper)
        return x, y

    def _snap_groups(self, x: Array, y: Array) -> None:
        """Zero in place the groups that the prox of a norm of the variables themselves zeroes."""
        form = self.form
        duals = None
        for block in form.model.nonsmooth:
            function, operator = block.function, block.operator
            is_plain = isinstance(function, Piecewise | Cone) or function.is_spectral
            if isinstance(operator, Selection) and not is_plain and function.domain() is None:
                duals = duals or form.block_duals(y)[0]
                natural = self.path.norms.equilibration.kkt_diagonals[0][operator.columns]
                step = _PROX_STEP * function.pooled(operator.scale**2 / natural)
                shifted = block.image(x[: form.model.size]) + step * duals[block]
                is_zero = function.resolve(shifted, step)[0] == 0
                x[operator.columns[is_zero]] = -(block.offset / operator.scale)[is_zero] + 0.0
