"""Block coordinate descent with Anderson extrapolation, for a quadratic plus chi.

A sweep visits the blocks in a random order. With a bound L_b on the block's Hessian, it sets

    x_b <- prox of chi_b / L_b at x_b - gradient_b(x) / L_b.

Every few sweeps, it tries the extrapolation of their iterates and a Newton step on the support.
"""

from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.operators.base import CALL_WORK
from cvxsliding.solvers.anderson import Anderson
from cvxsliding.solvers.working_set.blocks import BlockPenalty
from cvxsliding.solvers.working_set.coordinate_kernels import fill_grams, sweep
from cvxsliding.solvers.working_set.quadratic import RestrictedQuadratic
from cvxsliding.solvers.working_set.subproblem import LONGEST_STEP, SubproblemSolver

# Anderson's extrapolation combines this many sweeps.
_SWEEPS_PER_BATCH = 5
# After this many, a fresh gradient may show that other columns matter more.
_MOST_SWEEPS = 100


class CoordinateDescent(SubproblemSolver):
    """The solver that runs the compiled sweeps, on dense or sparse columns."""

    def __init__(
        self, quadratic: RestrictedQuadratic, penalty: BlockPenalty, metric: Array
    ) -> None:
        super().__init__(quadratic, penalty, metric)
        quadratic, penalty, metric = self.quadratic, self.penalty, self.metric
        self._hessian_parts = quadratic.weights, quadratic.ridge, quadratic.schur
        self._grams = np.zeros((len(metric), np.diff(penalty.edges).max()))
        lipschitz = np.zeros(len(penalty.radii))
        zeros = self._grams, lipschitz, np.zeros(len(quadratic.weights))
        fill_grams(quadratic.columns, self._hessian_parts, (penalty.edges, penalty.scale), zeros)
        least = (metric / penalty.scale**2)[penalty.edges[:-1]] / LONGEST_STEP
        self._lipschitz = np.maximum(lipschitz, least)
        self.work += self._grams.shape[1] / 2 * self._pass_work

    def solve(self, goal: float, on_steps: Callable[[int], None]) -> Array:
        quadratic = self.quadratic
        fixed = quadratic.origin, quadratic.gradient, self._grams, self._lipschitz
        problem = quadratic.columns, self._hessian_parts, fixed, self.penalty
        scratch = *np.empty((3, self._grams.shape[1])), np.empty(len(self._lipschitz), dtype=bool)
        is_uniform = bool(quadratic.weights.min() == quadratic.weights.max())
        iterates = np.empty((_SWEEPS_PER_BATCH + 1, len(self.x)))
        random = np.random.default_rng(len(self.x))
        work_at_newton = self.work
        for _ in range(_MOST_SWEEPS // _SWEEPS_PER_BATCH):
            iterates[0] = self.x
            # In their given order, positively correlated columns take many times as many sweeps.
            order = random.permutation(len(self._lipschitz))
            schur_image = (self.x - quadratic.origin) @ quadratic.schur
            state = self.x, self._weighted_image, schur_image, iterates[1:]
            count, error, entries = sweep(*problem, state, order, scratch, float(goal), is_uniform)
            self.work += 100 * CALL_WORK + 1.2 * self._entry_work * entries
            on_steps(count)
            if not error > goal:
                break
            anderson = Anderson(len(self.x))
            steps = np.sqrt(self.metric) * np.diff(iterates, axis=0)
            for x, step in zip(iterates[1:], steps, strict=True):
                extrapolated = anderson.advance(x, step)
            self._move_if_better(extrapolated)
            if self._try_newton(self.work - work_at_newton):
                work_at_newton = self.work
        return self._postsolve(self.x)
