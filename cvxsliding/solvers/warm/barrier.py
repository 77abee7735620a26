"""Barrier steps from the last answer, pushed back into the interior.

They follow many changes of the active set at once, where semismooth steps cycle. The last answer
gives the units and the start, and the ordinary route takes any model without a solution. So they
need none of the searches and safeguards of the barrier method, and cost a fraction of its steps.
"""

from collections.abc import Iterator

import numpy as np

from cvxsliding.arrays import Array, clip, fill_zeros
from cvxsliding.program import Answer
from cvxsliding.solvers.linalg.factors import Solve
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.warm.lifted import Lifted
from cvxsliding.solvers.warm.pattern import SHIFT, KeptPattern
from cvxsliding.solvers.warm.rows import READY, units_at
from cvxsliding.solvers.warm.slacks import ConeSlacks, IntervalSlacks

_MOST_STEPS, _MOST_REFINEMENTS = 30, 3
# After this many tries at exact zeros and bounds, a point from the interior is offered.
_PATIENCE = 3
# Shares of the energy. From a lower first product, each change of the active set costs a step.
_FIRST_MU, _LEAST_MU = 1e-2, 1e-16
# Shares of the tolerance: mu when settling is first tried, and the gap that it may leave.
_NEAR, _SPARE = 0.1, 0.03
# The judge lets a row miss by about this many times as much as a column.
_ROW_ALLOWANCE = 100.0
# In natural units: a residual that is only rounding, one that shows a wrong side held, how near
# to a kink a variable is put on it, and the longest slack.
_ROUNDING, _MISHELD, _ON_KINK, _FAR = 1e-15, 1e-7, 1e-13, 1e4


class WarmBarrier:
    """The nodes are the unknowns, the duals of the rows, and the further ones of the cones."""

    def __init__(self, lifted: Lifted, kept: KeptPattern, point: Array, meter: Meter) -> None:
        self.lifted, self.size, self.meter = lifted, len(lifted.cost), meter
        self._duals = slice(self.size, len(point))
        self.slacks: list[IntervalSlacks | ConeSlacks] = [IntervalSlacks(lifted)]
        self._misses = 0
        self._assemble(kept)
        self.point = np.concatenate([point, np.zeros(self.pattern.size - len(point))])
        self._start(self._choose_units())

    def _assemble(self, kept: KeptPattern) -> None:
        lifted, entries, hessian = self.lifted, self.lifted.entries, self.lifted.rows.hessian
        upper, count = hessian.where(hessian.rows < hessian.columns), self._duals.stop
        firsts, seconds = [entries.columns, upper.rows], [self.size + entries.rows, upper.columns]
        total = count + sum(len(part.extra_signs) for part, _ in lifted.cones)
        for part, at in lifted.cones:
            further = count + np.arange(len(part.extra_signs))
            nodes = np.concatenate([self.size + np.arange(at.start, at.stop), further])
            start, count = total + sum(map(len, firsts)), count + len(further)
            self.slacks.append(ConeSlacks(part, at, nodes, slice(start, start + part.edge_count)))
            first, second = part.edges()
            firsts, seconds = [*firsts, nodes[first]], [*seconds, nodes[second]]
        self.pattern = kept.of(total, np.concatenate(firsts), np.concatenate(seconds))
        of_cones = np.zeros(sum(part.edge_count for part, _ in lifted.cones))
        self._values = np.concatenate([np.zeros(total), entries.values, upper.values, of_cones])
        is_diagonal = hessian.rows == hessian.columns
        self._values[hessian.rows[is_diagonal]] = hessian.values[is_diagonal]
        self._values[self._duals] = -lifted.softness
        self._matrix = self.pattern.csr.read(self._values)

    def _choose_units(self) -> Array:
        """They regularise the factors and weigh the residuals. Returns the steps of the rows."""
        lifted, size, duals = self.lifted, self.size, self._duals
        x, y, bends = self.point[:size], self.point[duals], 1 / lifted.softness
        self.energy, metric, steps = units_at(lifted.entries, lifted.cost, bends, x, y)
        metric += self._values[:size]
        for part, at in lifted.cones:  # a constant entry of a cone has no unit of its own
            is_read = np.bincount(lifted.entries.rows, minlength=len(y))[at] > 0
            steps[at] = fill_zeros(part.pooled(steps[at] * is_read))
        self._values[:size] += SHIFT * metric
        self._values[duals] -= SHIFT * steps
        self._weights = np.zeros(len(self.point))
        self._weights[:size] = 1 / np.sqrt(self.energy * metric)
        self._weights[duals] = 1 / (_ROW_ALLOWANCE * np.sqrt(self.energy * steps))
        return steps

    def _start(self, steps: Array) -> None:
        lifted, duals = self.lifted, self._duals
        for at in lifted.rows.of_forms:
            self.point[duals][at] = 0.0
        image = (self._matrix @ self.point)[duals]
        # The rounding in the slack of a limit like 1e20 would drown all other residuals.
        nearer = np.maximum(lifted.offset, -image - _FAR * np.sqrt(self.energy * steps))
        is_limit = (lifted.lower == 0) & (lifted.upper == np.inf) & (lifted.softness == 0)
        offset = np.where(is_limit, nearer, lifted.offset)
        self._constants = np.zeros(len(self.point))
        self._constants[: self.size], self._constants[duals] = lifted.cost, offset
        for slacks in self.slacks:
            slacks.start(self.point, image + offset, steps, _FIRST_MU * self.energy)

    def answers(self, tol: float) -> Iterator[tuple[Answer, float]]:
        """Each with the largest residual of its conditions."""
        degree = sum(slacks.degree for slacks in self.slacks)
        for _ in range(_MOST_STEPS if degree else 0):
            mu = sum(slacks.gap for slacks in self.slacks) / degree
            if not _LEAST_MU < mu / self.energy < np.inf or self.meter.time_left < 0:
                return
            residual, values = self._matrix @ self.point + self._constants, self._values.copy()
            for slacks in self.slacks:
                slacks.linearise(self.point, residual, values)
            is_near = mu < min(_NEAR * tol, _FIRST_MU / 2) * self.energy
            if is_near and (found := self._settle(values.copy(), tol)):
                yield found
            elif self._misses >= _PATIENCE:
                error = self._error(residual)
                if error <= READY * tol and self._is_small(mu * degree, self.point, tol):
                    yield self._answer(self.point.copy()), error
            self._step(self._factor(values), residual, mu)

    @property
    def iterate(self) -> Array:
        """The unknowns and the duals, which lie inside their cones."""
        return self.point[: self._duals.stop].copy()

    def _factor(self, values: Array) -> Solve:
        self.meter.newton_steps += 1
        return self.pattern.factor(values)

    def _step(self, solve: Solve, residual: Array, mu: float) -> None:
        """Mehrotra's predictor and corrector, with the caution of the barrier method."""
        length = self._direction(solve, residual, 0.0, 0.0)[1]
        sigma = (1 - length) ** 3
        step, length = self._direction(solve, residual, sigma * mu, min(1.0, 4 * length))
        length *= 0.999 - 0.1 * max(1 - length, sigma)
        self.point += length * step
        for slacks in self.slacks:
            slacks.advance(length)

    def _direction(
        self, solve: Solve, residual: Array, mu: float, trust: float
    ) -> tuple[Array, float]:
        b = -residual
        for slacks in self.slacks:
            slacks.aim(b, mu, trust)
        step = solve(b)
        return step, 1 / max(1.0, *[slacks.follow(step) for slacks in self.slacks])

    def _settle(self, values: Array, tol: float) -> tuple[Answer, float] | None:
        """With the tight sides held as equalities and the idle ones ignored, if that is optimal."""
        lifted, stacked, point = self.lifted, self.lifted.rows.stacked, self.point.copy()
        x, y = point[: stacked.size], point[self._duals]
        gap = sum(slacks.hold(point, values) for slacks in self.slacks)
        if not self._is_small(gap, point, tol):
            return None
        residual, error = self._refine(point, self._factor(values))
        if not error <= READY * tol:
            self._misses += 1
            return None
        columns, kinks = stacked.singles.columns, stacked.kinks
        is_on_kink = np.abs(x[columns] - kinks) <= _ON_KINK * self.energy * self._weights[columns]
        x[columns[is_on_kink]] = kinks[is_on_kink] + 0.0
        y[lifted.named] += residual[lifted.placeholders]  # so that an idle graph leaves zeros
        return self._answer(point), error

    def _is_small(self, gap: float, point: Array, tol: float) -> bool:
        rows = self.lifted.rows
        return not gap or gap <= _SPARE * tol * abs(rows.objective(point[: len(rows.cost)]))

    def _answer(self, point: Array) -> Answer:
        rows = self.lifted.rows
        return rows.answer(point[: len(rows.cost)], point[self._duals][: len(rows.offset)])

    def _error(self, residual: Array) -> float:
        return float(np.abs(residual * self._weights).max())

    def _refine(self, point: Array, solve: Solve) -> tuple[Array, float]:
        """In place. A slack or a dual that leaves its range is put back, and leaves a residual."""
        residual, error, y = self._held_residual(point), np.inf, point[self._duals]
        for _ in range(_MOST_REFINEMENTS):
            step = solve(-residual)
            point += step
            for slacks in self.slacks:
                slacks.follow_held(step, point)
            y[:] = clip(y, self.lifted.lower, self.lifted.upper)
            residual, before = self._held_residual(point), error
            error = self._error(residual)
            if not _ROUNDING < error < min(before / 10, _MISHELD):
                break
        return residual, error

    def _held_residual(self, point: Array) -> Array:
        residual = self._matrix @ point + self._constants
        for slacks in self.slacks:
            slacks.add_held(residual)
        return residual
