"""The inner loop on a working set: a quadratic plus chi, by coordinate sweeps and extrapolation."""

from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.operators.base import CALL_WORK
from cvxsliding.solvers.working_set.blocks import Penalty
from cvxsliding.solvers.working_set.coordinate_kernels import fill_grams, sweep
from cvxsliding.solvers.working_set.quadratic import RestrictedQuadratic
from cvxsliding.solvers.working_set.restricted import LONGEST_STEP, RestrictedLoop

# Anderson's extrapolation combines this many sweeps.
_SWEEPS_PER_BATCH = 5
# After this many, a fresh gradient may show that other columns matter more.
_MOST_SWEEPS = 100


class CoordinateDescent(RestrictedLoop):
    def __init__(self, quadratic: RestrictedQuadratic, penalty: Penalty, metric: Array) -> None:
        super().__init__(quadratic, penalty, metric)
        quadratic, penalty, metric = self.quadratic, self.penalty, self.metric
        self._curvature = quadratic.weights, quadratic.ridge, quadratic.relief
        self._grams = np.zeros((len(metric), np.diff(penalty.edges).max()))
        bounds, spare = np.zeros(len(penalty.radii)), np.zeros(len(quadratic.weights))
        cells = penalty.edges, penalty.scale
        fill_grams(quadratic.columns, self._curvature, cells, (self._grams, bounds, spare))
        self._bounds = np.maximum(
            bounds, (metric / penalty.scale**2)[penalty.edges[:-1]] / LONGEST_STEP
        )
        self.work += self._grams.shape[1] / 2 * self._pass_work

    def solve(self, goal: float, on_steps: Callable[[int], None]) -> Array:
        quadratic, random = self.quadratic, np.random.default_rng(len(self.x))
        fixed = quadratic.origin, quadratic.gradient, self._grams, self._bounds
        problem = quadratic.columns, self._curvature, fixed, self.penalty
        scratch = *np.empty((3, self._grams.shape[1])), np.empty(len(self._bounds), dtype=bool)
        is_even = bool(quadratic.weights.min() == quadratic.weights.max())
        trail, jumped_at = np.empty((_SWEEPS_PER_BATCH + 1, len(self.x))), self.work
        for _ in range(_MOST_SWEEPS // _SWEEPS_PER_BATCH):
            # In their given order, columns that all lean one way take many times as many sweeps.
            trail[0], order = self.x, random.permutation(len(self._bounds))
            state = self.x, self._pull, (self.x - quadratic.origin) @ quadratic.relief, trail[1:]
            count, length, entries = sweep(*problem, state, order, scratch, float(goal), is_even)
            self.work += 100 * CALL_WORK + 1.2 * self._entry_work * entries
            on_steps(count)
            if not length > goal:
                break
            self._try(_extrapolated(trail, self.metric))
            if self._jump(self.work - jumped_at):
                jumped_at = self.work
        return self._completed(self.x)


def _extrapolated(trail: Array, metric: Array) -> Array:
    """The affine combination of the iterates whose steps cancel best."""
    steps = np.diff(trail, axis=0)
    products = (steps * metric) @ steps.T
    products += (1e-13 * products.trace() + TINY) * np.eye(len(steps))
    shares = np.linalg.solve(products / products.trace(), np.ones(len(steps)))
    return trail[-1] + (shares / shares.sum()) @ (trail[1:] - trail[-1])
