"""The inner loop on a working set: a quadratic plus chi, by coordinate sweeps and extrapolation."""

from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.memory import fits_in_memory
from cvxsliding.operators.base import CALL_WORK, DENSE_ENTRY_WORK, FLOP_WORK, SPARSE_ENTRY_WORK
from cvxsliding.solvers.sliding.cells import Penalty
from cvxsliding.solvers.sliding.faces import box_newton
from cvxsliding.solvers.sliding.quadratic import Quadratic
from cvxsliding.solvers.sliding.sweep_kernels import fill_grams, sweep

# Anderson's extrapolation combines this many sweeps.
_SWEEPS_PER_BATCH = 5
# After this many, a fresh gradient may show that other columns matter more.
_MOST_SWEEPS = 100
# Up to this many unpenalised columns are eliminated, each for the price of a sweep.
_MOST_ELIMINATED = 32
# Along a column with no curvature of its own, steps are this many times the usual length.
_LONGEST_STEP = 1e10


class Sweeps:
    def __init__(self, quadratic: Quadratic, penalty: Penalty, metric: Array) -> None:
        self._completed: Callable[[Array], Array] = lambda x: x
        is_loose = penalty.is_loose()
        if 0 < np.count_nonzero(is_loose) <= min(_MOST_ELIMINATED, len(metric) - 1):
            quadratic, self._completed = quadratic.eliminated(is_loose)
            penalty, metric = penalty.without(is_loose), metric[~is_loose]
        self.quadratic, self.penalty, columns = quadratic, penalty, quadratic.columns
        self._hessian = quadratic.weights, quadratic.ridge, quadratic.relief
        self._grams = np.zeros((len(metric), np.diff(penalty.edges).max()))
        bounds, spare = np.zeros(len(penalty.radii)), np.zeros(len(quadratic.weights))
        cells = penalty.edges, penalty.scale
        fill_grams(columns, self._hessian, cells, (self._grams, bounds, spare))
        self._metric = metric
        self._bounds = np.maximum(
            bounds, (metric / penalty.scale**2)[penalty.edges[:-1]] / _LONGEST_STEP
        )
        self._entry_work = 2 * (SPARSE_ENTRY_WORK if len(columns.rows) else DENSE_ENTRY_WORK)
        self._lengths = (columns.last - columns.first).astype(float)
        passes = self._grams.shape[1] / 2 + quadratic.relief.shape[1]
        self.work = 100 * CALL_WORK + passes * self._entry_work * self._lengths.sum()
        self.x, self._pull = quadratic.origin.copy(), np.zeros(len(quadratic.weights))

    def solve(self, goal: float, on_steps: Callable[[int], None]) -> Array:
        """Sweeps until the squared length of one, in the Hessian's diagonal, is at most `goal`."""
        quadratic, random = self.quadratic, np.random.default_rng(len(self.x))
        fixed = quadratic.origin, quadratic.gradient, self._grams, self._bounds
        problem = quadratic.columns, self._hessian, fixed, self.penalty
        scratch = *np.empty((3, self._grams.shape[1])), np.empty(len(self._bounds), dtype=bool)
        trail, jumped_at = np.empty((_SWEEPS_PER_BATCH + 1, len(self.x))), self.work
        for _ in range(_MOST_SWEEPS // _SWEEPS_PER_BATCH):
            # In their given order, columns that all lean one way take many times as many sweeps.
            trail[0], order = self.x, random.permutation(len(self._bounds))
            state = self.x, self._pull, (self.x - quadratic.origin) @ quadratic.relief, trail[1:]
            count, length, entries = sweep(*problem, state, order, scratch, float(goal))
            self.work += 100 * CALL_WORK + 1.2 * self._entry_work * entries
            on_steps(count)
            if not length > goal:
                break
            self._try(_extrapolated(trail, self._metric))
            if self._jump(self.work - jumped_at):
                jumped_at = self.work
        return self._completed(self.x)

    def _try(self, point: Array) -> bool:
        """Move to the nearest point of x's face, if that is better."""
        point = self.penalty.on_face_of(self.x, point)
        move = point - self.x
        image = self.quadratic.image(move)
        rise = self.quadratic.rise(self.x, self._pull, move, image)
        is_better = rise + self.penalty.change(self.x, point) < 0
        if is_better:
            self.x, self._pull = point, self._pull + self.quadratic.weights * image
        return is_better

    def _jump(self, affordable: float) -> bool:
        """Newton steps on the columns in use, once the sweeps have spent what those cost."""
        quadratic, (free, slopes) = self.quadratic, self.penalty.face_of(self.x)
        size, height, entries = len(free), len(self._pull), self._lengths[free].sum()
        price = min(FLOP_WORK * size**2 * height, 10 * entries**2 / height) + 3 * entries
        price += 2 * FLOP_WORK * size**3
        if self.penalty.radii.any() or not size or price > affordable:
            return False
        if not fits_in_memory(24.0 * size**2):
            return False
        self.work += price
        hessian = quadratic.hessian(free)
        slopes = slopes + quadratic.slopes(self.x, self._pull)[free]
        point = self.x.copy()
        ends = [
            self.penalty.on_face_of(point, np.full(len(point), end))[free]
            for end in (-np.inf, np.inf)
        ]
        point[free] += box_newton(hessian, slopes, ends[0] - point[free], ends[1] - point[free])
        self._try(point)
        return True


def _extrapolated(trail: Array, metric: Array) -> Array:
    """The affine combination of the iterates whose steps cancel best."""
    steps = np.diff(trail, axis=0)
    products = (steps * metric) @ steps.T
    products += (1e-13 * products.trace() + TINY) * np.eye(len(steps))
    shares = np.linalg.solve(products / products.trace(), np.ones(len(steps)))
    return trail[-1] + (shares / shares.sum()) @ (trail[1:] - trail[-1])
