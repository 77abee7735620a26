"""The inner loop for a large sparse h, such as the total variation of an image.

It solves the prox problem in `base.py` by Chambolle and Pock's accelerated primal-dual hybrid
gradient method (PDHG), with diagonal preconditioning:

    y     = projection of  y + (L / tau) rate (K u_bar + c)  onto the domain of h*
    u_new = prox_chi(u + tau / (1 + tau) (v - K'y / (L D) - u))
    u_bar = u_new + theta (u_new - u),    theta = 1 / sqrt(1 + 2 gamma tau),    tau = theta tau

Its primal iterates converge about three times sooner here than those read off a dual method. With
so little arithmetic per entry, temporaries would be most of a step's cost, so the steps are fused
into one compiled kernel.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix, clip, fill_zeros
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.jit import kernel_with, repays_loading
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.proximable import Proximable
from cvxsliding.operators.base import CALL_WORK
from cvxsliding.operators.explicit import Sparse
from cvxsliding.solvers.first_order.inner.base import (
    InnerLoop,
    ProxProblem,
    dual_box,
    separable_arrays,
)

# In a smaller problem, the temporaries stay in the cache and cost little.
_FEWEST_ENTRIES = 4000
# The loop ends once a step, per unit of its weight, is this fraction of the outer step.
_STEP_RTOL = 0.1
# The modulus of strong convexity that the acceleration assumes, where the true one is 1.
_GAMMA = 0.7
# The kernel returns after this much work, so that the time limit can be checked.
_WORK_BETWEEN_CHECKS = 1e7


def _run_in_numpy(*arguments: Any) -> tuple[int, float, bool]:
    """Take the steps of `_run` in NumPy, for as long as they have cost less than loading it."""
    forward, backward, rows, (edges, radii), columns, chi, state = arguments[:7]
    tau, lipschitz, most_steps, rtol = arguments[7:]
    offset, rate, y_lower, y_upper = rows
    v, origin, step, metric = columns
    at, left, right, lower, upper = chi
    u, u_bar, y, z, shifted = state
    matrix, transposed = _matrix(forward, len(u)), _matrix(backward, len(y))
    split = len(y_lower)
    edges = edges.astype(np.intp)
    for count in range(1, most_steps + 1):
        if count > 1:
            repays_loading(_extra_work(*arguments))  # the first step is counted already
        rates = lipschitz / tau * rate
        z[:] = y + rates * (matrix @ u_bar + offset)
        y[:split] = clip(z[:split], y_lower, y_upper)
        if len(radii):
            norms = np.sqrt(np.add.reduceat(z * z, edges[:-1]))
            y[split:] = (radii / np.maximum(norms, radii)).repeat(np.diff(edges)) * z[split:]

        weight = tau / (1 + tau)
        theta = 1 / np.sqrt(1 + 2 * _GAMMA * tau)
        new = before_prox = u + weight * (v - step * (transposed @ y) - u)
        if len(at):
            prox_step = weight * step
            new = new - at
            new = clip(at + (new - clip(new, prox_step * left, prox_step * right)), lower, upper)
        change = new - u
        u[:], u_bar[:] = new, new + theta * change
        moved, travelled = metric @ change**2, metric @ (new - origin) ** 2
        is_done = count > 1 and moved <= (rtol * weight) ** 2 * travelled
        tau *= theta
        if is_done:
            break
    z[:] = (z - y) / rates
    shifted[:] = u + (before_prox - u) / weight
    return count, tau, is_done


def _matrix(arrays: tuple[Array, Array, Array], width: int) -> Matrix:
    starts, indices, values = arrays
    shape = (len(starts) - 1, width)
    return sp.csr_array((values, indices.view(np.int32), starts.view(np.int32)), shape=shape)


def _extra_work(forward: tuple[Array, ...], backward: tuple[Array, ...], *others: Any) -> float:
    """Return the work that NumPy's calls and temporaries add to one step."""
    return 60 * CALL_WORK + 10 * (len(forward[0]) + len(backward[0]))


@kernel_with(_run_in_numpy, _extra_work)
def _run(
    forward: tuple[Array, Array, Array],
    backward: tuple[Array, Array, Array],
    rows: tuple[Array, Array, Array, Array],
    groups: tuple[Array, Array],
    columns: tuple[Array, Array, Array, Array],
    chi: tuple[Array, Array, Array, Array, Array],
    state: tuple[Array, Array, Array, Array, Array],
    tau: float,
    lipschitz: float,
    most_steps: int,
    rtol: float,
) -> tuple[int, float, bool]:
    """Step in place until a step is under `rtol` times the distance from the origin.

    Return the number of steps, the next tau, and whether that test was met.
    """
    starts, indices, values = forward
    back_starts, back_indices, back_values = backward
    offset, rate, y_lower, y_upper = rows
    edges, radii = groups
    v, origin, step, metric = columns
    at, left, right, lower, upper = chi
    u, u_bar, y, z, shifted = state
    one = np.uint64(1)
    has_chi = len(at) > 0
    for count in range(1, most_steps + 1):
        sigma = lipschitz / tau
        for row in range(np.uint64(len(y))):
            total = offset[row]
            for k in range(starts[row], starts[row + one]):
                total += values[k] * u_bar[indices[k]]
            z[row] = y[row] + sigma * rate[row] * total
        for row in range(len(y_lower)):
            y[row] = min(max(z[row], y_lower[row]), y_upper[row])
        for group in range(len(radii)):
            squares = 0.0
            for row in range(edges[group], edges[group + 1]):
                squares += z[row] * z[row]
            shrinkage = radii[group] / max(np.sqrt(squares), radii[group])
            for row in range(edges[group], edges[group + 1]):
                y[row] = shrinkage * z[row]

        weight = tau / (1 + tau)
        theta = 1 / np.sqrt(1 + 2 * _GAMMA * tau)
        moved = travelled = 0.0
        for j in range(np.uint64(len(u))):
            Kty = 0.0
            for k in range(back_starts[j], back_starts[j + one]):
                Kty += back_values[k] * y[back_indices[k]]
            new = shifted[j] = u[j] + weight * (v[j] - step[j] * Kty - u[j])
            if has_chi:
                prox_step = weight * step[j]
                new = new - at[j]
                new = at[j] + (new - min(max(new, prox_step * left[j]), prox_step * right[j]))
                new = min(max(new, lower[j]), upper[j])
            change = new - u[j]
            moved += metric[j] * change * change
            travelled += metric[j] * (new - origin[j]) ** 2
            u[j], u_bar[j] = new, new + theta * change
        is_done = count > 1 and moved <= (rtol * weight) ** 2 * travelled
        if is_done or count == most_steps:
            for row in range(len(y)):
                z[row] = (z[row] - y[row]) / (sigma * rate[row])
            for j in range(len(u)):
                shifted[j] = u[j] + (shifted[j] - u[j]) / weight
            return count, tau * theta, is_done
        tau *= theta
    return 0, tau, False


def _arrays(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Return the CSR arrays, with unsigned indices, which spare the kernel its sign checks."""
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


class PDHG(InnerLoop):
    """It takes piecewise linear terms and 2-norms of short sparse rows, and a separable chi."""

    @staticmethod
    def applies(h: Blocks, chi: Proximable) -> bool:
        return (
            isinstance(h.operator, Sparse)
            and _FEWEST_ENTRIES <= h.operator.stored < 2**31
            and h.operator.stored <= 8 * h.size
            and not h.has_constraints
            and all(isinstance(function, Piecewise | Norm2) for function, _ in h)
            and chi.is_separable
        )

    def __init__(
        self, h: Blocks, chi: Proximable, metric: Array, y: Array, natural_metric: Array
    ) -> None:
        """`natural_metric` is the one in which primal and dual steps are balanced."""
        assert isinstance(h.operator, Sparse)
        size = len(metric)
        super().__init__(metric, y, CALL_WORK + 1.5 * h.operator.stored + 2 * (h.size + size))
        self._metric_ratio = float(np.median(metric / natural_metric))
        self._matrices = _arrays(h.operator.csr), _arrays(h.operator.transposed)
        # Gershgorin's bound on each row of K K', which is sharp for differences.
        sizes = abs(h.operator.csr)
        rate = 1 / fill_zeros(h.pooled(sizes @ (np.ones(h.size) @ sizes / metric)))
        self._rows = (h.offset, rate, *dual_box(h))
        balls = [(g, rows) for g, rows in h if isinstance(g, Norm2)]
        edges = [np.arange(rows.start, rows.stop, g.width) for g, rows in balls]
        self._groups = (
            np.concatenate([*edges, [h.size]]).astype(np.uint32),
            np.concatenate([np.zeros(0), *(g.weight for g, _ in balls)]),
        )
        self._chi = separable_arrays(chi)
        self._u, self._u_bar = np.zeros(size), np.zeros(size)
        self._tau = 1.0
        self._steps_on_problem = 0

    def solve(self, problem: ProxProblem) -> tuple[Array, Array]:
        origin, lipschitz = problem.origin, float(problem.lipschitz)
        assert origin is not None
        if problem.resume:
            # While the problem stays the same, the only reason to pause is the stopping test.
            budget = max(self._steps_on_problem // 8, 40)
        else:
            budget = problem.most_steps
            self._u, self._u_bar = origin, origin.copy()
            self._steps_on_problem = 0
            # Primal steps beyond the natural ones starve the dual, and a fresh start then diverges.
            self._tau = min(1.0, lipschitz * self._metric_ratio)
        rtol = 0.0 if problem.resume else _STEP_RTOL
        # The kernel writes in place, and earlier candidates still hold the last arrays.
        self._u, self.y = self._u.copy(), self.y.copy()
        self.z = np.empty(len(self.y))
        shifted = np.empty(len(origin))
        state = self._u, self._u_bar, self.y, self.z, shifted
        columns = problem.v, origin, 1 / (lipschitz * self.metric), self.metric
        arrays = (*self._matrices, self._rows, self._groups, columns, self._chi, state)
        self.steps = 0
        while self.steps < budget:
            batch = min(budget - self.steps, max(int(_WORK_BETWEEN_CHECKS / self.step_work), 2))
            count, self._tau, is_done = _run(*arrays, self._tau, lipschitz, batch, rtol)
            self.steps += count
            problem.on_steps(count)
            if is_done:
                break
        self._steps_on_problem += self.steps
        return self._u, shifted
