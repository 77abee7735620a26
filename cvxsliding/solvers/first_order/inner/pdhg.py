"""The inner loop for a large sparse h, such as the total variation of an image.

With so little arithmetic per entry, temporaries would be most of a step's cost, so the steps are
fused into one compiled kernel. The method is Chambolle and Pock's accelerated primal-dual one,
whose primal iterates converge about three times sooner here than those read off a dual method.
"""

from collections.abc import Callable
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

# In a smaller problem, the temporaries stay in the cache and cost little.
_FEWEST_ENTRIES = 4000
_STEP_SHARE = 0.1
_ACCELERATION = 0.7
_WORK_BETWEEN_CHECKS = 1e7


def _run_in_numpy(*arguments: Any) -> tuple[int, float, bool]:
    """The steps of `_run`, for as long as they have cost less than loading it."""
    forward, backward, (offset, rate, least, most), (edges, radii), *rest = arguments
    (v, origin, step, metric), (at, left, right, lower, upper), state, *rest = rest
    (u, ahead, y, z, shifted), (pace, stiffness, most_steps, goal) = state, rest
    matrix, transposed = _matrix(forward, len(u)), _matrix(backward, len(y))
    split, edges = len(least), edges.astype(np.intp)
    for count in range(1, most_steps + 1):
        if count > 1:
            repays_loading(_extra_work(*arguments))  # the first step is counted already
        rates = stiffness / pace * rate
        z[:] = y + rates * (matrix @ ahead + offset)
        y[:split] = clip(z[:split], least, most)
        if len(radii):
            norms = np.sqrt(np.add.reduceat(z * z, edges[:-1]))
            y[split:] = (radii / np.maximum(norms, radii)).repeat(np.diff(edges)) * z[split:]

        blend, slowing = pace / (1 + pace), 1 / np.sqrt(1 + 2 * _ACCELERATION * pace)
        new = free = u + blend * (v - step * (transposed @ y) - u)
        if len(at):
            reach, new = blend * step, new - at
            new = clip(at + (new - clip(new, reach * left, reach * right)), lower, upper)
        change = new - u
        u[:], ahead[:] = new, new + slowing * change
        moved, travelled = metric @ change**2, metric @ (new - origin) ** 2
        is_done = count > 1 and moved <= (goal * blend) ** 2 * travelled
        pace *= slowing
        if is_done:
            break
    z[:], shifted[:] = (z - y) / rates, u + (free - u) / blend
    return count, pace, is_done


def _matrix(arrays: tuple[Array, Array, Array], width: int) -> Matrix:
    starts, indices, values = arrays
    shape = (len(starts) - 1, width)
    return sp.csr_array((values, indices.view(np.int32), starts.view(np.int32)), shape=shape)


def _extra_work(forward: tuple[Array, ...], backward: tuple[Array, ...], *others: Any) -> float:
    """What NumPy's calls and temporaries add to one step."""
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
    pace: float,
    stiffness: float,
    most_steps: int,
    goal: float,
) -> tuple[int, float, bool]:
    """Steps in place until the iterates move by less than `goal` times the distance travelled."""
    starts, indices, values = forward
    back_starts, back_indices, back_values = backward
    offset, rate, least, most = rows
    edges, radii = groups
    v, origin, step, metric = columns
    at, left, right, lower, upper = chi
    u, ahead, y, z, shifted = state
    one, has_chi = np.uint64(1), len(at) > 0
    for count in range(1, most_steps + 1):
        gain = stiffness / pace
        for row in range(np.uint64(len(y))):
            total = offset[row]
            for k in range(starts[row], starts[row + one]):
                total += values[k] * ahead[indices[k]]
            z[row] = y[row] + gain * rate[row] * total
        for row in range(len(least)):
            y[row] = min(max(z[row], least[row]), most[row])
        for group in range(len(radii)):
            squares = 0.0
            for row in range(edges[group], edges[group + 1]):
                squares += z[row] * z[row]
            share = radii[group] / max(np.sqrt(squares), radii[group])
            for row in range(edges[group], edges[group + 1]):
                y[row] = share * z[row]

        blend, slowing = pace / (1 + pace), 1 / np.sqrt(1 + 2 * _ACCELERATION * pace)
        moved = travelled = 0.0
        for j in range(np.uint64(len(u))):
            pull = 0.0
            for k in range(back_starts[j], back_starts[j + one]):
                pull += back_values[k] * y[back_indices[k]]
            new = shifted[j] = u[j] + blend * (v[j] - step[j] * pull - u[j])
            if has_chi:
                reach, new = blend * step[j], new - at[j]
                new = at[j] + (new - min(max(new, reach * left[j]), reach * right[j]))
                new = min(max(new, lower[j]), upper[j])
            change = new - u[j]
            moved += metric[j] * change * change
            travelled += metric[j] * (new - origin[j]) ** 2
            u[j], ahead[j] = new, new + slowing * change
        is_done = count > 1 and moved <= (goal * blend) ** 2 * travelled
        if is_done or count == most_steps:
            for row in range(len(y)):
                z[row] = (z[row] - y[row]) / (gain * rate[row])
            for j in range(len(u)):
                shifted[j] = u[j] + (shifted[j] - u[j]) / blend
            return count, pace * slowing, is_done
        pace *= slowing
    return 0, pace, False


def _arrays(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Unsigned indices spare the kernel its checks for negative ones."""
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


class PDHG:
    """Solves the same problem as `DualLoop`, where `applies` says so."""

    products = None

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
        assert isinstance(h.operator, Sparse)
        self._natural_share = float(np.median(metric / natural_metric))
        self.metric, size = metric, len(metric)
        self._matrices = _arrays(h.operator.csr), _arrays(h.operator.transposed)
        # Gershgorin's bound on each row of K K', which is tight for differences.
        sizes = abs(h.operator.csr)
        rate = 1 / fill_zeros(h.pooled(sizes @ (np.ones(h.size) @ sizes / metric)))
        first = h.fused[0][0]
        slopes = (first.lower, first.upper) if isinstance(first, Piecewise) else np.zeros((2, 0))
        self._rows = (h.offset, rate, *slopes)
        balls = [(g, rows) for g, rows in h if isinstance(g, Norm2)]
        edges = [np.arange(rows.start, rows.stop, g.width) for g, rows in balls]
        self._groups = (
            np.concatenate([*edges, [h.size]]).astype(np.uint32),
            np.concatenate([np.zeros(0), *(g.weight for g, _ in balls)]),
        )
        kinks = (
            (chi.kinks.at, chi.kinks.left, chi.kinks.right) if chi.kinks else np.zeros((3, size))
        )
        is_needed = chi.kinks or chi.has_lower or chi.has_upper
        self._chi = tuple(
            part[: size if is_needed else 0] for part in (*kinks, chi.lower, chi.upper)
        )
        self.y, self.z = y, np.zeros(h.size)
        self._u, self._ahead, self._pace = np.zeros(size), np.zeros(size), 1.0
        self.steps = self._age = 0
        self.step_work = CALL_WORK + 1.5 * h.operator.stored + 2 * (h.size + size)

    def solve(
        self,
        v: Array,
        stiffness: float,
        origin: Array,
        most_steps: int,
        on_steps: Callable[[int], None],
        resume: bool = False,
    ) -> tuple[Array, Array]:
        if not resume:
            self._u, self._ahead, self._age = origin, origin.copy(), 0
            # Primal steps beyond the natural ones starve the dual, and a fresh start then diverges.
            self._pace = min(1.0, float(stiffness) * self._natural_share)
        self._u, self.y, self.z = self._u.copy(), self.y.copy(), np.empty(len(self.y))
        shifted = np.empty(len(v))
        state = self._u, self._ahead, self.y, self.z, shifted
        columns = v, origin, 1 / (stiffness * self.metric), self.metric
        # While the problem stays the same, the only reason to pause is the stopping test.
        budget, goal = (max(self._age // 8, 40), 0.0) if resume else (most_steps, _STEP_SHARE)
        self.steps, is_done = 0, False
        while not is_done and self.steps < budget:
            batch = min(budget - self.steps, max(int(_WORK_BETWEEN_CHECKS / self.step_work), 2))
            parts = (*self._matrices, self._rows, self._groups, columns, self._chi, state)
            count, self._pace, is_done = _run(*parts, self._pace, float(stiffness), batch, goal)
            self.steps += count
            on_steps(count)
        self._age += self.steps
        return self._u, shifted
