"""The inner loop for a few linear rows over many variables, such as a portfolio's limits.

Their dual is so small that using its exact curvature costs about as much as two gradient steps,
and saves dozens. That only improves the start: the plain loop still takes the last step.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgesv

from cvxsliding.arrays import Array, clip, dense
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.proximable import Proximable
from cvxsliding.solvers.first_order.inner.dual_fista import STEP_SHARE, DualFISTA

_MOST_ROWS = 40
_MOST_ENTRIES = 1 << 20
_COLUMNS_PER_ROW = 10
_MOST_TRIALS = 6


class FewRowsNewton(DualFISTA):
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
        intervals = h.fused[0][0]
        assert isinstance(intervals, Piecewise)
        self._least, self._most = intervals.lower, intervals.upper
        self._rows = np.ascontiguousarray(dense(h.operator.matrix()))
        self._damping = 1e-2

    def solve(
        self,
        v: Array,
        stiffness: float,
        origin: Array | None,
        most_steps: int,
        on_steps: Callable[[int], None],
        resume: bool = False,
    ) -> tuple[Array, Array]:
        trials = 0 if origin is None else self._improve_start(v, stiffness, origin)
        on_steps(trials)
        result = super().solve(v, stiffness, origin, most_steps, on_steps)
        self.steps += trials
        return result

    def _improve_start(self, v: Array, stiffness: float, origin: Array) -> int:
        """Damped projected Newton steps on the dual. Returns how many were tried."""
        step, rate = self._unit_steps / stiffness, self._unit_rates * stiffness
        prox, rows = self.chi.prox_map(step), self._rows
        u = prox(v - step * self.pull)
        slope, goal = rows @ u + self.h.offset, STEP_SHARE**2 * ((u - origin) ** 2 @ (1 / step))
        for trial in range(_MOST_TRIALS):
            target = self.y + rate * slope
            move = clip(target, self._least, self._most) - self.y
            if not move @ (move / rate) > 0.1 * goal:
                return trial
            free = self.chi.is_free(u).nonzero()[0]
            moving = rows.take(free, axis=1)
            system = (moving * step[free]) @ moving.T
            is_held = (target < self._least) | (target > self._most)
            system[is_held] = 0.0
            system.flat[:: len(rate) + 1] += np.where(is_held, 1.0, self._damping / rate)
            direction = dgesv(system, np.where(is_held, move, slope))[2]
            y = clip(self.y + direction, self._least, self._most)
            pull = y @ rows
            new_u = prox(v - step * pull)
            new_slope = rows @ new_u + self.h.offset
            if (slope + new_slope) @ (y - self.y) > 0:  # the dual's rise, by the trapezoid rule
                self.y, self.pull, u, slope = y, pull, new_u, new_slope
                self._damping = max(self._damping / 4, 1e-6)
            else:
                self._damping = min(10 * self._damping, 1.0)
        return _MOST_TRIALS
