"""The inner loop: the prox of h + chi, by accelerated projected gradient on its dual."""

from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import Array, fill_zeros
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.proximable import Proximable
from cvxsliding.operators.base import CALL_WORK

# The loop ends once a dual step, in units of x, is this share of the outer step.
STEP_SHARE = 0.03


class DualFISTA:
    """Solves min h(u) + chi(u) + stiffness / 2 * |u - v|^2 in a metric, warm from the last y."""

    products = None
    """For the gauge. The last step has not computed the image of its result."""

    def __init__(self, h: Blocks, chi: Proximable, metric: Array, y: Array) -> None:
        self.h, self.chi, self.metric = h, chi, metric
        self._unit_steps = 1 / metric
        # With every row of unit length, the dual's curvature is found by backtracking from 1.
        self._unit_rates = 1 / fill_zeros(h.pooled(h.operator.squares.apply(self._unit_steps)))
        self._curvature = 1.0
        self.y, self.z = y, np.zeros(h.size)
        self.pull = h.operator.adjoint(y)
        self._ahead, self._pull_ahead, self._age = self.y, self.pull, 0
        self.steps = 0
        self.step_work = 2 * h.operator.work + chi.work + 25 * CALL_WORK + 6 * h.size

    def solve(
        self,
        v: Array,
        stiffness: float,
        origin: Array | None,
        most_steps: int,
        on_steps: Callable[[int], None],
        resume: bool = False,
    ) -> tuple[Array, Array]:
        """The prox, and the point whose prox of chi it is. `resume` keeps the momentum."""
        step = self._unit_steps / stiffness
        prox, h = self.chi.prox_map(step), self.h
        self.steps = 0
        if not h:
            return prox(v), v
        y, pull = self.y, self.pull
        ahead, pull_ahead, age = (
            (self._ahead, self._pull_ahead, self._age) if resume else (y, pull, 0)
        )
        curvature = self._curvature if resume else 0.8 * self._curvature
        rate = self._unit_rates * (stiffness / curvature)
        while True:
            on_steps(1)
            self.steps += 1
            u = prox(v - step * pull_ahead)
            image = h.image(u)
            new_y = h.project(ahead + rate * image, rate)
            new_pull = h.operator.adjoint(new_y)
            move, shift = new_y - ahead, new_pull - pull_ahead
            slack = move / rate
            length, moved = move @ slack, shift @ (step * shift)
            if moved > 1.001 * length and moved > 1e-28 * (new_pull @ (step * new_pull)):
                curvature *= min(max(moved / length, 1.2), 1e3)
                rate = self._unit_rates * (stiffness / curvature)
                continue
            advance = new_y - y
            age = age + 1 if slack @ advance >= 0 else 0
            momentum = age / (age + 3)
            ahead, pull_ahead = new_y + momentum * advance, new_pull + momentum * (new_pull - pull)
            y, pull = new_y, new_pull
            away = 1e-6 * u if origin is None else u - origin
            if self.steps >= most_steps or not length > STEP_SHARE**2 * (away @ (away / step)):
                break
        self.y, self.z, self.pull = y, image - slack, pull
        self._ahead, self._pull_ahead, self._age = ahead, pull_ahead, age
        self._curvature = max(curvature, 1e-3)
        shifted = v - step * pull
        return prox(shifted), shifted
