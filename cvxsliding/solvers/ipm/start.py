"""A first point, and the sizes of its unknowns and duals."""

import numpy as np

from cvxsliding.arrays import TINY, Array, join
from cvxsliding.precision import ROUNDOFF
from cvxsliding.solvers.ipm.equilibration import Equilibration
from cvxsliding.solvers.ipm.form import ConicForm
from cvxsliding.solvers.ipm.kkt_system import KKTSystem

# Against an inequality's. Equalities that held exactly could send x far off, if nearly dependent.
_EQUALITY_WEIGHT = 1e-4
_MOST_MOVES = 12
# Sizes after the moves may be this much smaller than those before the last one.
_LEAST_SHARE = 1e-3
# A penalty starts with slacks that fit its rows, and so needs less margin than a broken constraint.
_PENALTY_SHARE = 0.2
# Moves go on while each leaves less than this share of the violation.
_CLOSING = 0.6
# A weight this many times the next is an exception, and says nothing about the others.
_OUTLYING = 10.0


class StartingPoint:
    """Least squares on the rows that x breaks. Those with slack do not pull, however far off."""

    def __init__(
        self,
        form: ConicForm,
        system: KKTSystem,
        units: Equilibration,
        x: Array,
        rival: Array | None = None,
    ) -> None:
        """The rival is another method's point, which meets every constraint."""
        self.form, self.system, self.units = form, system, units
        self._move_to(x)
        self._guess_sizes()
        self._factor()
        self._approach()
        if rival is not None and len(rival) == form.size and len(form.parts) == 1:
            self._take_if_lower(rival)
        self._measure_sizes()
        margins = units.primal * units.rows
        for part, at in form.pieces:
            part.start(self.z[at], margins[at], units.primal * units.dual)

    def _move_to(self, x: Array) -> None:
        form = self.form
        self.x, self.z = x, form.operator.apply(x) + form.rows.offset
        self.outside = join([part.violations(self.z[at]) for part, at in form.pieces])
        self.outside /= self.units.rows
        self.pull = np.where((self.outside > 0) & (np.abs(self.z) > ROUNDOFF), self.z, 0.0)
        self.outside *= (self.outside < 0) | (self.pull != 0)

    def _gradient(self) -> Array:
        gradient = self.form.quadratic.linearised(self.x)[1].copy()
        gradient[self.form.fixed] = 0.0
        return gradient

    def _slope(self) -> Array:
        """That of a usual penalty, if there is any."""
        rows, size = self.units.rows, self.units.primal
        slopes = join([part.slopes(size * rows[at]) for part, at in self.form.pieces]) * rows
        return _usual(slopes[slopes > 0])

    def _guess_sizes(self) -> None:
        units, gradient = self.units, self._gradient() * self.units.columns
        curvature = self.form.quadratic.diagonal * units.columns**2
        reach = np.where(curvature > 0, gradient / (curvature + TINY), 0.0)
        reach *= np.abs(reach) * units.columns > ROUNDOFF
        pulls = np.hypot(self.pull, join([part.anchors() for part in self.form.parts]))
        # Too small a guess costs a few steps, where too large a one costs digits.
        slack = np.minimum(_median(-self.outside[self.outside < 0]), 1.0)
        units.primal = _typical(pulls / units.rows, reach, slack)
        springs = units.primal * _usual(curvature[curvature > 0])
        units.dual = _typical(np.concatenate([gradient, self._slope()]), springs)

    def _factor(self) -> None:
        form, weights = self.form, self.units.rates[1]
        weights *= 1 + (np.minimum(self.outside, 0.0) / self.units.primal) ** 2
        unsided = slice(form.linear.start, form.linear.start + form.intervals.below.start)
        softness = form.intervals.softness[: form.intervals.below.start]
        weights[unsided] = np.where(softness > 0, softness, _EQUALITY_WEIGHT * weights[unsided])
        self._unsided = unsided
        scalings = [
            (np.append(weights[at], -np.asarray(part.extra_signs)), np.zeros(part.edge_count))
            for part, at in form.pieces
        ]
        self.system.factor(scalings, self.units.rates, 1e-7)

    def _solve(self, columns: Array, rows: Array) -> tuple[Array, Array]:
        return self.system.steps(self.system.solve(self.system.right_side(columns, rows)), rows)

    def _approach(self) -> None:
        """Moves go on while they close in fast, as they do on a model far from the origin."""
        rows, is_curved = self.units.rows, self.form.quadratic.diagonal > 0
        for _ in range(_MOST_MOVES):
            before = np.linalg.norm(self.pull / rows)
            self._move_to(self.x + self._solve(-self._gradient() * is_curved, -self.pull)[0])
            if not np.linalg.norm(self.pull / rows) < _CLOSING * before:
                break

    def _take_if_lower(self, rival: Array) -> None:
        """Least squares fits a one-sided penalty badly, since it pulls from both sides."""
        own, value = self.x, self._objective()
        self._move_to(rival)
        if not self._objective() < value:
            self._move_to(own)

    def _objective(self) -> float:
        return self.form.quadratic.linearised(self.x)[0] + self.form.intervals.value(self.z)

    def _measure_sizes(self) -> None:
        units, intervals = self.units, self.form.intervals
        outside = np.maximum(self.outside, 0.0)
        outside[self._unsided] *= intervals.softness[: intervals.below.start] > 0
        outside[self.form.linear][intervals.above] *= _PENALTY_SHARE
        slacks = -self.outside[self.outside < 0]
        guess = np.array([units.primal])
        sizes = _typical(outside, guess), *np.minimum(_median(slacks), guess)
        units.primal = max(*sizes, _LEAST_SHARE * units.primal)
        y = self._solve(-self._gradient(), np.zeros(len(self.z)))[1]
        sizes = _typical(y * units.rows, np.array([units.dual])), *self._slope()
        units.dual = max(*sizes, _LEAST_SHARE * units.dual)


def _typical(*candidates: Array) -> float:
    """The root mean square of the nonzero entries of the first that has any."""
    for values in candidates:
        if count := np.count_nonzero(values):
            return float(np.sqrt(values @ values / count))
    return 1.0


def _usual(values: Array) -> Array:
    """The median, unless the values fall away so steadily that only those far above it matter."""
    upper = np.sort(values)[len(values) // 2 :]
    bulk = upper[: np.append(upper[1:] > _OUTLYING * upper[:-1], True).argmax() + 1]
    return np.maximum(bulk[:1], bulk.sum() / max(len(values), 1) / _OUTLYING)


def _median(values: Array) -> Array:
    """As an array, which is empty if the values are."""
    return np.partition(values, len(values) // 2)[len(values) // 2 :][:1] if len(values) else values
