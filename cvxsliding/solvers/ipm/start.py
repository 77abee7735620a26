"""The starting point, by least squares on the violated rows, as in Mehrotra's heuristic.

Rows that hold do not attract x, however far off they are. The violations that remain give the
primal scale, a least-squares estimate of y gives the dual scale, and their product is the first mu.
"""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import TINY, Array, join
from cvxsliding.precision import ROUNDOFF
from cvxsliding.solvers.ipm.cones.base import EMPTY
from cvxsliding.solvers.ipm.equilibration import equilibrate
from cvxsliding.solvers.ipm.kkt_system import KKTSystem
from cvxsliding.solvers.ipm.regularisation import FIRST_REGULARISATION

# An equality has this fraction of an inequality's W. With none, nearly dependent equalities could
# send x far off.
_EQUALITY_WEIGHT = 1e-4
_MOST_STEPS = 12
# The final scales are at least this fraction of the first guess.
_LEAST_FRACTION = 1e-3
# A penalty starts with slacks that fit its rows, and so needs less margin than a broken constraint.
_PENALTY_MARGIN = 0.2
# The steps go on while each leaves less than this fraction of the violation.
_CONTRACTION = 0.6
# A weight this many times the next is an outlier, and says nothing about the others.
_OUTLYING = 10.0


class StartingPoint:
    """Constructing it finds x, z and `scales`, and centres the slacks and duals of the cones."""

    def __init__(self, system: KKTSystem, x: Array, rival: Array | None = None) -> None:
        """The rival is another method's point, which meets every constraint."""
        form = self.form = system.form
        self.system = system
        self.scales = equilibrate(form)
        self.x = self.z = self._violations = self._residual = EMPTY
        first = form.interval_rows.start
        self._unsided = slice(first, first + form.intervals.below.start)
        """The rows of equalities and of squares."""
        self._softness = form.intervals.softness[: form.intervals.below.start]
        self._move_to(x)
        self._guess_scales()
        self._factorise()
        self._least_squares()
        if rival is not None and len(rival) == form.size and len(form.cones) == 1:
            self._take_if_lower(rival)
        self._measure_scales()
        margins = self.scales.primal * self.scales.rows
        for cone, at in form.cone_rows:
            cone.start(self.z[at], margins[at], self.scales.primal * self.scales.dual)

    def _move_to(self, x: Array) -> None:
        self.x, self.z = x, self.form.image(x)
        violations = join([cone.violations(self.z[at]) for cone, at in self.form.cone_rows])
        violations /= self.scales.rows
        is_violated = (violations > 0) & (np.abs(self.z) > ROUNDOFF)
        self._residual = np.where(is_violated, self.z, 0.0)
        self._violations = violations * ((violations < 0) | is_violated)

    def _gradient(self) -> Array:
        gradient = self.form.quadratic.linearised(self.x)[1].copy()
        gradient[self.form.fixed] = 0.0
        return gradient

    def _median_slack(self) -> Array:
        """Return the median slack of the rows that hold, as an array of one entry or none."""
        slacks = -self._violations[self._violations < 0]
        middle = len(slacks) // 2
        return np.partition(slacks, middle)[middle : middle + 1] if len(slacks) else slacks

    def _penalty_slope(self, primal_scale: float) -> Array:
        """Return the slope of a usual penalty, as an array of one entry or none."""
        rows = self.scales.rows
        duals = [cone.typical_duals(primal_scale * rows[at]) for cone, at in self.form.cone_rows]
        slopes = join(duals) * rows
        return _usual(slopes[slopes > 0])

    def _guess_scales(self) -> None:
        columns = self.scales.columns
        gradient = self._gradient() * columns
        curvature = self.form.quadratic.diagonal * columns**2
        newton_step = np.where(curvature > 0, gradient / (curvature + TINY), 0.0)
        newton_step *= np.abs(newton_step) * columns > ROUNDOFF
        sizes = np.hypot(self._residual, join([cone.reference_sizes() for cone in self.form.cones]))
        # Too small a guess costs a few steps, where too large a one costs digits.
        slack = np.minimum(self._median_slack(), 1.0)
        primal = _first_rms(sizes / self.scales.rows, newton_step, slack)
        slopes = np.concatenate([gradient, self._penalty_slope(primal)])
        dual = _first_rms(slopes, primal * _usual(curvature[curvature > 0]))
        self.scales = replace(self.scales, primal=primal, dual=dual)

    def _factorise(self) -> None:
        natural = self.scales.kkt_diagonals
        w = natural[1] * (1 + (np.minimum(self._violations, 0.0) / self.scales.primal) ** 2)
        at = self._unsided
        w[at] = np.where(self._softness > 0, self._softness, _EQUALITY_WEIGHT * w[at])
        blocks = [
            (np.append(w[at], -np.asarray(cone.extra_signs)), np.zeros(cone.edge_count))
            for cone, at in self.form.cone_rows
        ]
        self.system.factorise(blocks, natural, FIRST_REGULARISATION)

    def _least_squares(self) -> None:
        """Take steps while they converge fast, as they do on a model far from the origin."""
        is_curved = self.form.quadratic.diagonal > 0
        for _ in range(_MOST_STEPS):
            before = np.linalg.norm(self._residual / self.scales.rows)
            dx, _dy = self.system.newton_step(-self._gradient() * is_curved, -self._residual)
            self._move_to(self.x + dx)
            if not np.linalg.norm(self._residual / self.scales.rows) < _CONTRACTION * before:
                break

    def _take_if_lower(self, rival: Array) -> None:
        """Prefer a better rival, since least squares fits a one-sided penalty badly."""
        if self._objective(rival) < self._objective(self.x):
            self._move_to(rival)

    def _objective(self, x: Array) -> float:
        return self.form.quadratic.linearised(x)[0] + self.form.intervals.value(self.form.image(x))

    def _measure_scales(self) -> None:
        guess = self.scales
        violations = np.maximum(self._violations, 0.0)
        violations[self._unsided] *= self._softness > 0
        violations[self.form.interval_rows][self.form.intervals.above] *= _PENALTY_MARGIN
        slack = np.minimum(self._median_slack(), guess.primal)
        primal = _first_rms(violations, np.array([guess.primal]))
        primal = max(primal, *slack, _LEAST_FRACTION * guess.primal)
        _, y = self.system.newton_step(-self._gradient(), np.zeros(len(self.z)))
        dual = _first_rms(y * guess.rows, np.array([guess.dual]))
        dual = max(dual, *self._penalty_slope(primal), _LEAST_FRACTION * guess.dual)
        self.scales = replace(guess, primal=primal, dual=dual)


def _first_rms(*candidates: Array) -> float:
    """Return the root mean square of the nonzero entries of the first array that has any."""
    for values in candidates:
        if values.any():
            return float(np.sqrt(values @ values / np.count_nonzero(values)))
    return 1.0


def _usual(values: Array) -> Array:
    """Return the median, unless the values decay so steadily that only the top ones matter."""
    upper = np.sort(values)[len(values) // 2 :]
    bulk = upper[: np.append(upper[1:] > _OUTLYING * upper[:-1], True).argmax() + 1]
    return np.maximum(bulk[:1], bulk.sum() / max(len(values), 1) / _OUTLYING)
