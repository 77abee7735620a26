"""Newton steps on a barrier smoothing, for models whose blocks are all piecewise.

Each dual y stays strictly between its slopes. The number of steps then hardly depends on the
conditioning, whereas semismooth steps find the kinks a few at a time. The centring rule is
Mehrotra's predictor-corrector.
"""

from collections.abc import Iterator

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.functions.curvature import Curvature
from cvxsliding.solvers.finish import Finish
from cvxsliding.solvers.monitor import Candidate

_MOST_STEPS = 60
_SHARPEST = 1e11
_PROXIMITY = 1e-12


class BarrierMethod:
    """Each finite slope is a side, with the room left for y and a multiplier: that side of z."""

    def __init__(self, finish: Finish) -> None:
        function = finish.blocks.piecewise
        assert function is not None
        self.finish, self.function = finish, function
        is_open = function.lower < function.upper
        above = np.flatnonzero((function.upper < np.inf) & is_open)
        below = np.flatnonzero((function.lower > -np.inf) & is_open)
        self.rows = np.concatenate([above, below])
        self.signs = np.concatenate([np.ones(len(above)), -np.ones(len(below))])
        self.slopes = np.concatenate([function.upper[above], function.lower[below]])
        self.softness = np.where(is_open, function.softness, np.inf)

    def _per_row(self, values: Array) -> Array:
        return np.bincount(self.rows, values, self.function.size)

    def _start(self, z: Array) -> tuple[Array, Array, Array]:
        function, finish, rows = self.function, self.finish, self.rows
        typical = finish.rates * finish.image_sizes
        y = np.where(function.upper < np.inf, (function.lower + function.upper) / 2, typical)
        y = np.where(function.lower > -np.inf, y, 0.0)
        room = self.signs * (self.slopes - y[rows])
        outside = np.maximum(self.signs * z[rows], 0.0)
        level = (room @ (np.abs(z) + 0.1 * finish.image_sizes)[rows]) / max(len(rows), 1)
        return y, room, outside + np.minimum(level / room, 1e3 * finish.image_sizes[rows])

    def candidates(self, x: Array) -> Iterator[Candidate]:
        finish, rows, signs = self.finish, self.rows, self.signs
        blocks, system, monitor = finish.blocks, finish.system, finish.monitor
        operator, shift = blocks.operator, _PROXIMITY * finish.metric
        z = blocks.image(x)
        y, room, side = self._start(z)
        value, gradient = finish.quadratic.evaluate(x)[0]
        first, remaining, stalls = room @ side + TINY, 1.0, 0
        for _ in range(_MOST_STEPS):
            monitor.check_time()
            monitor.newton_steps += 1
            total = room @ side
            ratio = side / room
            give = 1 / (finish.rates * min(_SHARPEST, 1e6 * first / (total + TINY)))
            weights = 1 / (self.softness + self._per_row(ratio) + give)
            solve = system.factor(shift, Curvature(weights))
            misfit = z - self.function.softness * y
            target = np.zeros(len(rows))
            for is_corrector in (False, True):
                pushed = (
                    weights * (misfit - self._per_row(signs * target))
                    if is_corrector
                    else weights * misfit
                )
                dx = -solve(gradient + operator.adjoint(y + pushed))
                dz = operator.apply(dx)
                dy = weights * dz + pushed
                used = signs * dy[rows]
                d_side = target - side + ratio * used
                crowding = max((used / room).max(initial=0.0), (-d_side / side).max(initial=0.0))
                if not is_corrector:
                    length = 1 / max(crowding, 1.0)
                    share = (room - length * used) @ (side + length * d_side) / (total + TINY)
                    centring = max(share**3, 1e-9) * total / max(len(rows), 1)
                    target = (centring + min(1.0, 10 * length) * used * d_side) / room
            length = 1 / max(crowding / (1 - min(0.01, max(share, 1e-4))), 1.0)
            stalls = stalls + 1 if not length > 1e-2 else 0
            if stalls > 3 or not np.isfinite(dx @ dx + length) or total > 1e8 * first:
                return
            bend = system.quadratic_product(dx)
            value += length * (dx @ (gradient + length / 2 * bend))
            x, y, z, gradient = (
                x + length * dx,
                y + length * dy,
                z + length * dz,
                gradient + length * bend,
            )
            room, side = room - length * used, side + length * d_side
            remaining *= 1 - length
            scale = abs(value) + np.abs(y) @ np.abs(z) + 1e-9 * first
            if room @ side <= 0.1 * monitor.options.tol * scale and remaining < 1e-6:
                monitor.begin_iteration()
                yield self._candidate(x, y, z, room, side)
                value, gradient = finish.quadratic.evaluate(x)[0]

    def _candidate(self, x: Array, y: Array, z: Array, room: Array, side: Array) -> Candidate:
        """Each side has nearly lost either its room or its multiplier: drop the smaller one."""
        function = self.function
        is_reached = side * self.finish.rates[self.rows] > room
        rows = self.rows[is_reached]
        y = function.project(y, np.zeros(len(y)))
        y[rows] = self.slopes[is_reached]
        z = function.softness * y
        z[rows] += (self.signs * side)[is_reached]
        return self.finish.candidate(x, z, y, 1e-12)
