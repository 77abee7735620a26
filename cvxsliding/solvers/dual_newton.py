"""Newton's method on the dual, for a separable and strictly convex objective under few rows.

Entropy weights, entropic transport and network utility have this form. Given the rows' duals,
each variable follows by itself, so the only system is one in the rows.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import EPSILON, Array, Matrix, add_up, clip, dense, fill_zeros, join
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.model.model import Model
from cvxsliding.operators.base import PANEL_ENTRIES, SPARSE_DENSITY
from cvxsliding.solvers.base import Context, Iteration, Method, Start
from cvxsliding.solvers.proposals import Candidate
from cvxsliding.solvers.residuals import PrimalDualPoint, ResidualEstimator

_MOST_ROWS, _MOST_ENTRIES = 2000, 2e7
# Newton's method that has not arrived by then is crawling along a face, or has no solution to find.
_MOST_STEPS = 60
_MOST_TRIALS = 30
# Each variable is tied to its last value by a share of its natural metric, so that it is finite for
# any duals. The tie loosens after each full step.
_FIRST_TIE, _LOOSENING, _LOOSEST = 1e-4, 0.03, 1e-8
# Shares of the system's diagonal that are added to it, for rows that depend on each other.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-6, 1e-12


@dataclass
class _Trial:
    """Duals, the x that minimises the Lagrangian for them, and that minimum with its slope."""

    y: Array
    shifted: Array
    x: Array
    value: float
    slope: Array


class DualNewton(Method[Model]):
    @classmethod
    def applies(cls, model: Model, start: Start, context: Context) -> bool:
        f, h, chi = model.f, model.h, model.chi
        if (
            f.losses
            or not chi.domain_stages
            or any(curve.block.function.width > 1 for curve in chi.domain_stages)
        ):
            return False
        is_curved = f.ridge > 0
        is_curved[join([curve.columns for curve in chi.domain_stages])] = True
        return (
            bool(is_curved.all())
            and not (chi.groups or chi.order or chi.differences or chi.budget)
            and 0 < h.size <= min(_MOST_ROWS, model.size)
            and h.operator.stored <= _MOST_ENTRIES
            and all(isinstance(g, Piecewise) and not g.is_smooth for g, _ in h)
        )

    def __init__(self, model: Model, start: Start, context: Context) -> None:
        super().__init__(model, start, context)
        intervals = model.h.fused[0][0]
        assert isinstance(intervals, Piecewise)
        self._least, self._most = intervals.lower, intervals.upper
        rows = model.h.operator.matrix()
        is_sparse = model.h.operator.stored < SPARSE_DENSITY * model.h.size * model.size
        self._rows = sp.csr_array(rows) if is_sparse else dense(rows)
        self._estimator = ResidualEstimator(model, model.h, model.scales.metric, self.tol)

    def iterate(self) -> Iteration:
        """If these steps fail they have crawled along a face, so the start is left as it was."""
        x, duals = self.start.x, self.start.duals
        blocks, looseness, damping = self.model.h.blocks, _FIRST_TIE, _FIRST_DAMPING
        y = join([duals.get(block, np.zeros(len(block.offset))) for block in blocks])
        if not y.any():
            x, y = self._cold_start()
        for _ in range(_MOST_STEPS):
            self._tie(x, looseness)
            now = self._at(clip(y, self._least, self._most))
            direction = self._direction(now.y, now.slope, self._give(now.x), damping)
            if not np.isfinite(direction).all() or not (found := self._search(now, direction)):
                break
            now, length = found
            self.meter.newton_steps += 1
            yield self._candidate(now)
            x, y = now.x, now.y
            looseness = max(looseness * (_LOOSENING if length >= 1 else 0.5), _LOOSEST)
            damping *= _LOOSENING if length >= 1 else 4 / length
            damping = min(max(damping, _LEAST_DAMPING), 1.0)
        return self.start

    def _cold_start(self) -> tuple[Array, Array]:
        """A point of the usual size, and the duals of the objective's quadratic model there."""
        f, chi = self.model.f, self.model.chi
        x, slopes, bends = f.centre.copy(), f.cost.copy(), f.ridge.copy()
        for stage in chi.domain_stages:
            block, own = stage.block, stage.columns
            z = self.model.scales.image_sizes[block]
            x[own] = (z - block.offset) / stage.scale
            slopes[own] += stage.scale * block.function.subgradient(z)
            bends[own] += stage.scale**2 * block.function.hessian(z).diagonal
        slopes += f.ridge * (x - f.centre)
        misses = self._rows @ (x - slopes / bends) + self.model.h.offset
        y = self._direction(np.zeros(len(misses)), misses, 1 / bends, _FIRST_DAMPING)
        return clip(x, chi.lower, chi.upper), y

    def _tie(self, x: Array, looseness: float) -> None:
        f = self.model.f
        self._anchor, self._ties = x, looseness * self.model.scales.metric
        self._step = 1 / (f.ridge + self._ties)
        self._prox = self.model.chi.prox_map(self._step)

    def _plain_value(self, x: Array) -> float:
        f = self.model.f
        quadratic = f.constant + f.cost @ x + f.ridge @ (x - f.centre) ** 2 / 2
        return float(quadratic + self.model.chi.value(x))

    def _at(self, y: Array) -> _Trial:
        self.meter.count_inner_steps(1)
        f = self.model.f
        pull = f.cost + f.ridge * (self._anchor - f.centre) + y @ self._rows
        shifted = self._anchor - self._step * pull
        x = self._prox(shifted)
        slope = self._rows @ x + self.model.h.offset
        value = self._plain_value(x) + self._ties @ (x - self._anchor) ** 2 / 2 + y @ slope
        return _Trial(y, shifted, x, value, slope)

    def _give(self, x: Array) -> Array:
        """How far each variable yields to a unit of pull."""
        share = self.model.chi.is_free(x) * 1.0
        for stage in self.model.chi.domain_stages:
            share[stage.columns] = stage.sensitivity(x, self._step)
        return share * self._step

    def _direction(self, y: Array, slope: Array, give: Array, damping: float) -> Array:
        """Duals that a gradient step would take to a limit go there, and the others follow."""
        system = _gram(self._rows, np.sqrt(give))
        diagonal = fill_zeros(system.diagonal())
        target = y + slope / diagonal
        direction = clip(target, self._least, self._most) - y
        free = (target > self._least) & (target < self._most)
        system = system[np.ix_(free, free)] + np.diag(damping * diagonal[free])
        direction[free] = np.linalg.solve(system, slope[free])
        return direction

    def _search(self, now: _Trial, direction: Array) -> tuple[_Trial, float] | None:
        """Backtracking, or doubling while the dual still rises steeply."""
        length, rounding = 1.0, 64 * EPSILON * (abs(now.value) + np.abs(now.y) @ np.abs(now.slope))
        for _ in range(_MOST_TRIALS):
            trial = self._at(clip(now.y + length * direction, self._least, self._most))
            promised = now.slope @ (trial.y - now.y)
            # Near the solution the values differ by rounding, and only the slopes tell.
            is_rising = promised >= 0 and trial.slope @ (trial.y - now.y) >= 0
            if is_rising or trial.value - now.value >= 0.1 * abs(promised) - rounding:
                break
            length /= 3
        else:
            return None
        while 1 <= length < 1e3 and trial.slope @ (trial.y - now.y) > 0.25 * promised > 0:
            longer = self._at(clip(now.y + 2 * length * direction, self._least, self._most))
            if not longer.value > trial.value:
                break
            trial, length, promised = longer, 2 * length, now.slope @ (longer.y - now.y)
        return trial, length

    def _candidate(self, now: _Trial) -> Candidate:
        f, x, y = self.model.f, now.x, now.y
        # The point at which y is a subgradient, nearest to the rows' values.
        z = clip(
            now.slope, np.where(y <= self._least, -np.inf, 0), np.where(y >= self._most, np.inf, 0)
        )
        subgradient = f.cost + f.ridge * (x - f.centre) + (now.shifted - x) / self._step
        evidence = PrimalDualPoint(x, z, y, self._plain_value(x), subgradient, 1e-3)
        duals = partial(self.model.duals, y, now.shifted, self._step)
        return Candidate(x, duals, self._estimator.estimate(evidence), "dual Newton")


def _gram(rows: Matrix, root: Array) -> Array:
    """Of the rows with scaled columns. Dense ones go by panels, which stay in the cache."""
    if sp.issparse(rows):
        scaled = rows @ sp.diags_array(root)
        return dense(scaled @ scaled.T)
    width = max(PANEL_ENTRIES // len(rows), 512)
    panels = (rows[:, at : at + width] * root[at : at + width] for at in range(0, len(root), width))
    return add_up(panel @ panel.T for panel in panels)
