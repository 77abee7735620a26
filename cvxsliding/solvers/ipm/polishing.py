"""From an interior point to one whose bounds, zeros and idle duals are exact."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from cvxsliding.arrays import TINY, Array, clip, join
from cvxsliding.functions.cone import Cone
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.judge.tolerances import ROUNDING
from cvxsliding.operators.explicit import Selection
from cvxsliding.precision import ROUNDOFF
from cvxsliding.solvers.ipm.path import Path

# In a polishing step, the weights of idle and of tight sides are moved this much further apart.
_CONTRAST = 1e8
# Against the natural step: long enough to swallow what the barrier leaves of a zero.
_PIN_STEP = 1e-2


class Polisher:
    """A side of an interval is idle if the last step shrank its dual by more than its slack."""

    def __init__(self, path: Path) -> None:
        self.path, self.form = path, path.form
        intervals, self.factorisations = self.form.intervals, 0
        self._has_cones = any(part.is_cone for part in path.parts)
        ds, dy = path.direction.pairs[self.form.parts.index(intervals)]
        self.is_idle = dy / intervals.y < ds / intervals.s

    def points(self, allowed: float, insists: bool) -> Iterator[tuple[Array, Array]]:
        """Those that miss the linear constraints by at most this share of the size of x.

        Polishing costs a factorisation, so it is done only if the first point will not do. It may
        leave a cone, so there it waits for a caller who insists.
        """
        ways = [self._extrapolated]
        if insists:
            ways.append(self._refined)
        if insists or not self._has_cones:
            ways.append(self._polished)
        for settle in ways:
            with suppress(np.linalg.LinAlgError):
                x, y = settle()
                if self._miss(x) <= allowed:
                    yield x, y

    def _miss(self, x: Array) -> float:
        form, part, at = self.form, self.form.intervals, self.form.linear
        z = self.path.z + form.operator.apply(x - self.path.x)
        misses = part.violations(z[at]) * ((part.upper == np.inf) & (part.softness == 0))
        return float((misses / self.path.units.rows[at]).max(initial=0.0)) / self.path.extent

    def _extrapolated(self) -> tuple[Array, Array]:
        """The last direction, followed until it has removed all of the residuals."""
        path, direction = self.path, self.path.direction
        rest = 1 / direction.share - path.length if direction.share > 0.5 else 0.0
        x = path.x + rest * direction.x
        if path.is_objective_zero:
            # Its variables may only tend to zero, where nothing but zero itself is optimal.
            x *= np.abs(x) > np.maximum(3 * np.abs(direction.x), ROUNDOFF)
            x[self.form.fixed] = path.x[self.form.fixed]
        return self._exact(x, path.y + rest * direction.y)

    def _refined(self) -> tuple[Array, Array]:
        """The interior point, with its dual residual cancelled down to each column's rounding."""
        path, system = self.path, self.path.system
        nothing = np.zeros(len(path.y))
        b = system.right_side(-path.dual, nothing)
        summands = np.sqrt(self.form.squares.adjoint(path.y**2) + path.gradient**2)
        allowed = ROUNDING * summands + TINY**0.25, path.allowed(0.0)[1]
        dx, dy = system.steps(system.refined(b, system.solve(b), allowed).solution, nothing)
        return path.x + dx, path.y + dy

    def _polished(self) -> tuple[Array, Array]:
        """A Newton step that holds the tight sides as equalities, and ignores the idle ones."""
        path, form, at = self.path, self.form, self.form.linear
        x, y = self._exact(path.x, path.y)
        scalings = [part.update_scaling() for part in form.parts]
        scalings[form.parts.index(form.intervals)] = form.intervals.weighted(
            np.where(self.is_idle, _CONTRAST, 1 / _CONTRAST)
        )
        self.factorisations += 1
        path.system.factor(scalings, path.rates, path.strength)
        rows = join([part.row_slacks() for part in form.parts])
        rows[at] = -form.intervals.softness * y[at]
        rows = -(rows + form.operator.apply(x) + form.rows.offset)
        rows[at] *= self._is_free
        b = path.system.right_side(
            -form.quadratic.linearised(x)[1] - form.operator.adjoint(y), rows
        )
        solution = path.system.refined(b, path.system.solve(b), path.allowed(0.0)).solution
        dx, dy = path.system.steps(solution, rows)
        return self._exact(x + dx, y + dy)

    def _exact(self, x: Array, y: Array) -> tuple[Array, Array]:
        form, x, y = self.form, x.copy(), y.copy()
        y[form.linear], self._is_free = form.intervals.settled(y[form.linear], self.is_idle)
        self._pin_groups(x, y)
        is_pinning = np.zeros(len(y), dtype=bool)
        is_pinning[form.linear] = self._is_free & (form.intervals.softness == 0)
        pins = form.singles.where(is_pinning[form.singles.rows])
        x[pins.columns] = -form.rows.offset[pins.rows] / pins.values + 0.0
        chi, own = form.model.chi, slice(form.model.size)
        x[own] = clip(x[own], chi.lower, chi.upper)
        return x, y

    def _pin_groups(self, x: Array, y: Array) -> None:
        """Where a norm of the variables themselves holds them at zero, its prox shows that."""
        form, duals = self.form, None
        for block in form.model.nonsmooth:
            function, operator = block.function, block.operator
            is_plain = isinstance(function, Piecewise | Cone) or function.is_spectral
            if isinstance(operator, Selection) and not is_plain and function.domain() is None:
                duals = duals or form.block_duals(y)[0]
                rates = self.path.units.rates[0][operator.columns]
                step = _PIN_STEP * function.pooled(operator.scale**2 / rates)
                shifted = block.image(x[: form.model.size]) + step * duals[block]
                is_zero = function.resolve(shifted, step)[0] == 0
                x[operator.columns[is_zero]] = -(block.offset / operator.scale)[is_zero] + 0.0
