"""The rewritings, and the way back from their answers."""

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from tests.rewritings.additions import LightProjection, heavy_fit, outlier
from tests.rewritings.reference import duals_of, move_to, sense

RESPELLINGS = ("translated", "rescaled", "rows", "idle", "dust")
ADDITIONS = ("outlier", "heavy")
WAYS = RESPELLINGS + ADDITIONS


class Rewriting:
    """`problem` is `original` in the variables u, where x = unit * (u - origin).

    - translated: the origin is up to 1e6 times the size of x.
    - rescaled: each variable or each entry has a unit between 1e-6 and 1e6.
    - rows: so has the objective, and each constraint or each of its rows.
    - idle: rows and bounds of 1e8 to 1e20 are added that never bind.
    - dust: constants of 1e-16 or 1e-17 appear beside variables and in constraints.
    - outlier: the objective gains a term with one huge entry in its data.
    - heavy: it gains a part that is 1e6 times heavier than the rest, and a light smooth one.
    """

    def __init__(self, original, reference, ways, rng):
        self.original, self.reference, self.ways, self.rng = original, reference, ways, rng
        self.decades = rng.choice([2, 4, 6])
        self.olds = original.variables()
        self.units = [self._units(old) for old in self.olds]
        self.origins = [far / unit for far, unit in zip(self._shifts(), self.units, strict=True)]
        self.news = [self._new_variable(position) for position in range(len(self.olds))]
        self._copies = {id(old): self._spelled(position) for position, old in enumerate(self.olds)}
        self.factor = self._scale("rows", ())
        self.row_factors = [self._row_factor(constraint) for constraint in original.constraints]
        self.constraints = list(map(self._constraint, original.constraints, self.row_factors))
        self.idle = self._idle_rows() if "idle" in ways else []
        self.additions = self._additions()
        self.added_value = sum(addition.least for addition in self.additions)
        cost = self._copy(original.objective.expr)
        rows = self.constraints + self.idle
        for addition in self.additions:
            cost = cost + sense(original) * addition.cost
            rows = rows + addition.constraints
        self.problem = cp.Problem(type(original.objective)(self._times(self.factor, cost)), rows)

    def value(self):
        """The reported value, as one of the original objective."""
        return self.problem.value / self.factor - sense(self.original) * self.added_value

    def point(self):
        """The solution in the original variables."""
        parts = zip(self.news, self.units, self.origins, strict=True)
        return [unit * (new.value - origin) for new, unit, origin in parts]

    def duals(self):
        """Those of the original constraints."""
        return [
            [side * factor / self.factor for side in duals_of(constraint)]
            for constraint, factor in zip(self.constraints, self.row_factors, strict=True)
        ]

    def excess(self, position):
        """How far a rewritten constraint is violated, in the original units."""
        return np.max(self.constraints[position].violation() / self.row_factors[position])

    def idle_gap(self):
        """What the duals of the idle rows add to the duality gap, in the original units."""
        gaps = [np.abs(row.dual_value * row.expr.value).sum() for row in self.idle]
        return sum(gaps) / self.factor

    def _additions(self):
        """Each has a random stream of its own, so that the rest is the same without it."""
        for_outlier, for_heavy = self.rng.spawn(2)
        additions = []
        if "outlier" in self.ways:
            variables = [self._copies[id(old)] for old in self.olds]
            additions.append(outlier(variables, self.reference, for_outlier))
        if "heavy" in self.ways:
            additions.append(heavy_fit(self.reference, for_heavy))
            additions.append(LightProjection(self.reference, for_heavy))
        return additions

    def _scale(self, way, shape):
        if way not in self.ways:
            return 1.0
        each = shape if shape and self.rng.random() < 0.5 else None
        return 10.0 ** self.rng.uniform(-self.decades, self.decades, each)

    def _units(self, old):
        if old.attributes["bounds"] is not None:
            return 1.0
        return self._scale("rescaled", old.shape if _is_plain(old) else ())

    def _row_factor(self, constraint):
        return self._scale("rows", constraint.shape if _is_entrywise(constraint) else ())

    def _shifts(self):
        """As far as drawn, or as far as rounding leaves the objective eight digits."""
        if "translated" not in self.ways:
            return [0.0] * len(self.olds)
        rng, far = self.rng, 10.0 ** self.rng.uniform(2, 6)
        directions = [
            _is_plain(old)
            * self.reference.size(position)
            * (rng.uniform(-1, 1, old.shape) if rng.random() < 0.5 else rng.choice([-1.0, 1.0]))
            for position, old in enumerate(self.olds)
        ]
        while far > 10 and not self._is_expressible([far * one for one in directions]):
            far /= 10
        return [far * one for one in directions]

    def _is_expressible(self, shifts):
        if not self.reference.point:
            return True
        point, values = self.reference.point, []
        rounding = [
            np.spacing(shift) * self.rng.choice([-1, 1], x.shape)
            for x, shift in zip(point, shifts, strict=True)
        ]
        for sign in (0, 1, -1):
            move_to(self.original, [x + sign * ulp for x, ulp in zip(point, rounding, strict=True)])
            values.append(self.original.objective.value)
        return (
            np.ptp([*filter(np.isfinite, values)] or 0.0) <= 1e-8 * abs(self.reference.value) + 1e-9
        )

    def _limit(self, position):
        """Far beyond the solution, in the new variables."""
        size = self.reference.size(position) / self.units[position] + np.abs(self.origins[position])
        return max(10.0 ** self.rng.integers(8, 21), 1e4 * np.max(size))

    def _new_variable(self, position):
        old = self.olds[position]
        attributes = {name: value for name, value in old.attributes.items() if value}
        if self._may_be_bounded() and not attributes and self.rng.random() < 0.25:
            attributes["bounds"] = [-self._limit(position), self._limit(position)]
        return cp.Variable(old.shape, **attributes)

    def _may_be_bounded(self):
        """Any bound would bind on the ray of an unbounded model."""
        return "idle" in self.ways and self.reference.status != cp.UNBOUNDED

    def _spelled(self, position):
        new, origin = self.news[position], self.origins[position]
        return self._times(self.units[position], new - origin if np.any(origin) else new)

    def _times(self, factor, expression):
        return expression if np.all(factor == 1) else cp.multiply(factor, expression)

    def _dusty(self, expression):
        if "dust" not in self.ways or self.rng.random() < 0.4:
            return expression
        dust = self.rng.choice([1e-16, 1e-17]) * self.rng.standard_normal(expression.shape)
        return expression + dust

    def _copy(self, node):
        if isinstance(node, cp.Variable):
            spelled = self._copies[id(node)]
            return self._dusty(spelled) if _is_plain(node) else spelled
        if not node.args:
            return node
        if id(node) not in self._copies:
            self._copies[id(node)] = node.copy([self._copy(arg) for arg in node.args])
        return self._copies[id(node)]

    def _constraint(self, constraint, factor):
        sides = [self._times(factor, self._copy(side)) for side in constraint.args]
        if _is_entrywise(constraint):
            return type(constraint)(sides[0], self._dusty(sides[1]))
        return constraint.copy(sides)

    def _idle_rows(self):
        rng, rows = self.rng, []
        for constraint in self.constraints[:3]:
            if isinstance(constraint, Inequality) and rng.random() < 0.5:
                rows.append(constraint.expr <= 10.0 ** rng.integers(8, 21))
        for position, new in enumerate(self.news if self._may_be_bounded() else []):
            limit, flat = self._limit(position), cp.vec(new, order="F")
            choices = [
                [new <= limit],
                [new >= -limit],
                [new >= -limit, new <= limit],
                [cp.sum(new) <= limit],
                [rng.standard_normal((3, new.size)) @ flat <= limit],
                [cp.abs(new) <= limit],
                [cp.norm(flat, rng.choice([1, 2]).item()) <= limit],
            ]
            rows += choices[rng.integers(len(choices))]
        return rows


def _is_plain(variable):
    return not any(variable.attributes.values())


def _is_entrywise(constraint):
    return isinstance(constraint, Equality | Inequality)
