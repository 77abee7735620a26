"""The inner loop for a few linear rows over many variables, such as a portfolio's limits.

It takes damped projected Newton steps on the dual of the prox problem in `base.py`. With F the
variables that chi leaves free at u(y), the duals that are not held at a bound move by

    (K_F (L D_F)^-1 K_F' + damping / rate) dy = K u(y) + c.

The dual is so small that such a step costs about as much as two gradient steps, and saves dozens.
That only improves the start: dual FISTA still takes the last step.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dgesv

from cvxsliding.arrays import Array, clip, dense
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.proximable import Proximable
from cvxsliding.solvers.first_order.inner.base import DUAL_STEP_RTOL, ProxProblem, dual_box
from cvxsliding.solvers.first_order.inner.dual_fista import DualFISTA

_MOST_ROWS = 40
_MOST_ENTRIES = 1 << 20
_COLUMNS_PER_ROW = 10
_MOST_TRIALS = 6


class FewRowsNewton(DualFISTA):
    """Dual FISTA, from a start that projected Newton steps have improved."""

    @staticmethod
    def applies(h: Blocks, chi: Proximable) -> bool:
        size = len(chi.lower)
        return (
            0 < h.size <= min(_MOST_ROWS, size / _COLUMNS_PER_ROW, _MOST_ENTRIES / size)
            and bool(np.isfinite(h.operator.stored))
            and all(isinstance(g, Piecewise) and not g.softness.any() for g, _ in h)
            and chi.is_separable
        )

    def __init__(self, h: Blocks, chi: Proximable, metric: Array, y: Array) -> None:
        super().__init__(h, chi, metric, y)
        self._lower, self._upper = dual_box(h)
        self._rows = np.ascontiguousarray(dense(h.operator.matrix()))
        self._damping = 1e-2

    def solve(self, problem: ProxProblem) -> tuple[Array, Array]:
        trials = self._improve_start(problem)
        problem.on_steps(trials)
        result = super().solve(replace(problem, resume=False))
        self.steps += trials
        return result

    def _improve_start(self, problem: ProxProblem) -> int:
        """Take Newton steps on the dual, and return how many were tried."""
        assert problem.origin is not None
        v, rows = problem.v, self._rows
        step = self._unit_steps / problem.lipschitz
        rate = self._unit_rates * problem.lipschitz
        prox = self.chi.prox_map(step)
        u = prox(v - step * self._Kty)
        gradient = rows @ u + self.h.offset
        goal = DUAL_STEP_RTOL**2 * ((u - problem.origin) ** 2 @ (1 / step))
        for trial in range(_MOST_TRIALS):
            target = self.y + rate * gradient
            move = clip(target, self._lower, self._upper) - self.y
            if not move @ (move / rate) > 0.1 * goal:
                return trial
            free = self.chi.is_free(u).nonzero()[0]
            free_columns = rows.take(free, axis=1)
            system = (free_columns * step[free]) @ free_columns.T
            is_held = (target < self._lower) | (target > self._upper)
            system[is_held] = 0.0
            system.flat[:: len(rate) + 1] += np.where(is_held, 1.0, self._damping / rate)
            direction = dgesv(system, np.where(is_held, move, gradient))[2]
            y = clip(self.y + direction, self._lower, self._upper)
            Kty = y @ rows
            new_u = prox(v - step * Kty)
            new_gradient = rows @ new_u + self.h.offset
            if (gradient + new_gradient) @ (
                y - self.y
            ) > 0:  # the dual's rise, by the trapezoid rule
                self.y, self._Kty = y, Kty
                u, gradient = new_u, new_gradient
                self._damping = max(self._damping / 4, 1e-6)
            else:
                self._damping = min(10 * self._damping, 1.0)
        return _MOST_TRIALS
