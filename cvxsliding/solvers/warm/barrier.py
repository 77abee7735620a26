"""Mehrotra's predictor-corrector method, warm-started from the last answer.

It follows the central path of the conic form in `lifted.py`,

    cost + Hx + K'y = 0,      Kx + c + s = 0,      s o y = mu,

from the last answer pushed back into the interior. Near the end it polishes: it guesses the active
set, and solves the equations that remain. So it follows many changes of the active set at once,
where semismooth steps cycle. The last answer gives the scaling and the start, and the ordinary
route takes any model without a solution. It therefore needs none of the searches and safeguards
of `ipm/`, and its steps cost a fraction as much.
"""

from collections.abc import Iterator

import numpy as np

from cvxsliding.arrays import Array, clip, consecutive_slices, fill_zeros
from cvxsliding.program import Answer
from cvxsliding.solvers.linalg.factors import Solve
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.warm.lifted import Lifted
from cvxsliding.solvers.warm.pattern import REGULARISATION, Pattern, PatternCache
from cvxsliding.solvers.warm.rows import PROPOSAL_FRACTION
from cvxsliding.solvers.warm.scaling import scaling_at
from cvxsliding.solvers.warm.slacks import ConePlaces, ConeSlacks, IntervalSlacks

_MOST_STEPS = 30
_MOST_REFINEMENTS = 3
# After this many failures to polish, the interior point itself is proposed.
_MOST_POLISH_FAILURES = 3
# The range of mu over the objective's scale. From a lower start, each change of the active set
# costs a step.
_FIRST_MU, _LEAST_MU = 1e-2, 1e-16
# Polishing is tried once mu is this fraction of the tolerance.
_POLISH_MU = 0.1
# An answer may leave a complementarity gap of this fraction of the tolerance.
_GAP_FRACTION = 0.03
# The judge lets a row miss by about this many times as much as a column.
_ROW_ALLOWANCE = 100.0
# A scaled residual below the first is only rounding. One above the second shows a wrong active set.
_ROUNDING, _WRONG_ACTIVE_SET = 1e-15, 1e-7
# A variable within this scaled distance of a kink is put on it.
_ON_KINK = 1e-13
# No scaled slack starts above this.
_LARGEST_SLACK = 1e4


def _assemble(lifted: Lifted, patterns: PatternCache) -> tuple[Pattern, Array, list[ConePlaces]]:
    """Return the pattern and values of [H, K'; K, -softness], and where each cone's scaling goes.

    The nodes are the unknowns, the duals of the rows, and the cones' auxiliary unknowns.
    """
    width = len(lifted.cost)
    size = width + len(lifted.offset)
    nodes, edges = [], []
    for cone, at in lifted.cones:
        auxiliary = size + np.arange(len(cone.extra_signs))
        size += len(auxiliary)
        own = np.concatenate([width + np.arange(at.start, at.stop), auxiliary])
        first, second = cone.edges()
        nodes.append(own)
        edges.append((own[first], own[second]))
    pattern, values = patterns.assemble(lifted.entries, lifted.rows.hessian, width, size, edges)
    values[width : width + len(lifted.offset)] = -lifted.softness
    counts = [cone.edge_count for cone, _ in lifted.cones]
    slices = consecutive_slices([len(values) - sum(counts), *counts])[1:]
    cones = zip(lifted.cones, nodes, slices, strict=True)
    return pattern, values, [ConePlaces(cone, rows, own, at) for (cone, rows), own, at in cones]


class WarmBarrier:
    """The iteration. Its point, steps and residuals have an entry for each node."""

    def __init__(self, lifted: Lifted, patterns: PatternCache, start: Array, meter: Meter) -> None:
        self.lifted = lifted
        self.meter = meter
        self._primal, self._duals = consecutive_slices([len(lifted.cost), len(lifted.offset)])
        self._pattern, self._values, places = _assemble(lifted, patterns)
        # The residuals use this copy of the values, which is not regularised.
        self._matrix = self._pattern.csr.read(self._values)
        padding = np.zeros(self._pattern.size - len(start))
        self.point = np.concatenate([start, padding])

        self._objective_scale, metric, steps = self._scaling()
        self._values[self._primal] += REGULARISATION * metric
        self._values[self._duals] -= REGULARISATION * steps
        row_scale = np.sqrt(self._objective_scale * steps)
        column_scale = np.sqrt(self._objective_scale * metric)
        row_weights = 1 / (_ROW_ALLOWANCE * row_scale)
        self._weights = np.concatenate([1 / column_scale, row_weights, padding])

        for _, at in lifted.rows.stacked.forms:
            self.point[self._duals][at] = 0.0
        image = (self._matrix @ self.point)[self._duals]
        # The rounding in the slack of a limit like 1e20 would drown all other residuals.
        nearer = np.maximum(lifted.offset, -image - _LARGEST_SLACK * row_scale)
        is_inequality = (lifted.lower == 0) & (lifted.upper == np.inf) & (lifted.softness == 0)
        offset = np.where(is_inequality, nearer, lifted.offset)
        self._constants = np.concatenate([lifted.cost, offset, padding])
        z = image + offset
        mu = _FIRST_MU * self._objective_scale
        self.slacks: list[IntervalSlacks | ConeSlacks] = [
            IntervalSlacks(lifted, self.point, z, steps, mu),
            *(ConeSlacks(place, self.point, z, steps, mu) for place in places),
        ]
        self._polish_failures = 0

    def _scaling(self) -> tuple[float, Array, Array]:
        lifted = self.lifted
        x, y = self.point[self._primal], self.point[self._duals]
        scale, metric, steps = scaling_at(lifted.entries, lifted.cost, 1 / lifted.softness, x, y)
        for cone, at in lifted.cones:  # A constant entry of a cone has no scale of its own.
            has_entries = np.bincount(lifted.entries.rows, minlength=len(y))[at] > 0
            steps[at] = fill_zeros(cone.pooled(steps[at] * has_entries))
        return scale, metric + self._values[self._primal], steps

    def answers(self, tol: float) -> Iterator[tuple[Answer, float]]:
        """Yield answers, each with its largest scaled residual."""
        degree = sum(slacks.degree for slacks in self.slacks)
        for _ in range(_MOST_STEPS if degree else 0):
            mu = sum(slacks.gap for slacks in self.slacks) / degree
            if not _LEAST_MU < mu / self._objective_scale < np.inf or self.meter.time_left < 0:
                return
            residual = self._matrix @ self.point + self._constants
            values = self._values.copy()
            for slacks in self.slacks:
                slacks.linearise(self.point, residual, values)
            is_near = mu < min(_POLISH_MU * tol, _FIRST_MU / 2) * self._objective_scale
            polished = self._polish(values.copy(), tol) if is_near else None
            if polished:
                yield polished
            elif self._polish_failures >= _MOST_POLISH_FAILURES:
                error = self._error(residual)
                is_accurate = error <= PROPOSAL_FRACTION * tol
                if is_accurate and self._is_small(mu * degree, self.point, tol):
                    yield self._answer(self.point.copy()), error
            self._step(self._factor(values), residual, mu)

    @property
    def iterate(self) -> Array:
        """The unknowns and the duals, which lie inside their cones."""
        return self.point[: self._duals.stop].copy()

    def _factor(self, values: Array) -> Solve:
        self.meter.newton_steps += 1
        return self._pattern.factor(values)

    def _step(self, solve: Solve, residual: Array, mu: float) -> None:
        """Take a predictor-corrector step. A short one stays further from the boundary."""
        _, affine_length = self._direction(solve, residual, 0.0, 0.0)
        sigma = (1 - affine_length) ** 3
        step, length = self._direction(solve, residual, sigma * mu, min(1.0, 4 * affine_length))
        length *= 0.999 - 0.1 * max(1 - length, sigma)
        self.point += length * step
        for slacks in self.slacks:
            slacks.advance(length)

    def _direction(
        self, solve: Solve, residual: Array, mu: float, correction: float
    ) -> tuple[Array, float]:
        """Return a direction and its longest step. `correction` weighs the second-order term."""
        b = -residual
        for slacks in self.slacks:
            slacks.add_to_right_side(b, mu, correction)
        step = solve(b)
        return step, 1 / max(1.0, *[slacks.back_substitute(step) for slacks in self.slacks])

    def _polish(self, values: Array, tol: float) -> tuple[Answer, float] | None:
        """Solve with the active inequalities as equalities, and return the answer if optimal."""
        lifted = self.lifted
        stacked = lifted.rows.stacked
        point = self.point.copy()
        gap = sum(slacks.begin_polish(point, values) for slacks in self.slacks)
        if not self._is_small(gap, point, tol):
            return None
        residual, error = self._refine(point, self._factor(values))
        if not error <= PROPOSAL_FRACTION * tol:
            self._polish_failures += 1
            return None
        columns, kinks = stacked.singles.columns, stacked.kinks
        radius = _ON_KINK * self._objective_scale * self._weights[columns]
        is_on_kink = np.abs(point[columns] - kinks) <= radius
        point[columns[is_on_kink]] = kinks[is_on_kink] + 0.0
        # This makes the duals of an inactive graph exactly zero.
        point[self._duals][lifted.linking_rows] += residual[lifted.placeholders]
        return self._answer(point), error

    def _is_small(self, gap: float, point: Array, tol: float) -> bool:
        rows = self.lifted.rows
        return not gap or gap <= _GAP_FRACTION * tol * abs(rows.objective(point[: len(rows.cost)]))

    def _answer(self, point: Array) -> Answer:
        rows = self.lifted.rows
        return rows.answer(point[: len(rows.cost)], point[self._duals][: len(rows.offset)])

    def _error(self, residual: Array) -> float:
        return float(np.abs(residual * self._weights).max())

    def _refine(self, point: Array, solve: Solve) -> tuple[Array, float]:
        """Refine the point in place, and return its residual and error.

        A slack or a dual that leaves its range is put back, which shows in the residual.
        """
        residual = self._polish_residual(point)
        error = np.inf
        for _ in range(_MOST_REFINEMENTS):
            step = solve(-residual)
            point += step
            for slacks in self.slacks:
                slacks.advance_polish(step, point)
            point[self._duals] = clip(point[self._duals], self.lifted.lower, self.lifted.upper)
            residual = self._polish_residual(point)
            error, previous = self._error(residual), error
            if not _ROUNDING < error < min(previous / 10, _WRONG_ACTIVE_SET):
                break
        return residual, error

    def _polish_residual(self, point: Array) -> Array:
        residual = self._matrix @ point + self._constants
        for slacks in self.slacks:
            slacks.add_polished(residual)
        return residual
