"""The general inner loop: FISTA on the dual of the prox problem in `base.py`.

    y_new = prox_{rate h*}(y_low + rate (K u(y_low) + c))
    y_low = y_new + beta (y_new - y)

This is Beck and Teboulle's fast dual proximal gradient method, with a diagonal preconditioner in
`rate`, backtracking and adaptive restart.
"""

from cvxsliding.arrays import Array, fill_zeros
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.proximable import Proximable
from cvxsliding.operators.base import CALL_WORK
from cvxsliding.solvers.first_order.acceleration import Momentum
from cvxsliding.solvers.first_order.inner.base import DUAL_STEP_RTOL, InnerLoop, ProxProblem


class DualFISTA(InnerLoop):
    """It applies to every h and chi, and a step costs one product with K and one with K'."""

    def __init__(self, h: Blocks, chi: Proximable, metric: Array, y: Array) -> None:
        super().__init__(metric, y, 2 * h.operator.work + chi.work + 25 * CALL_WORK + 6 * h.size)
        self.h, self.chi = h, chi
        self._unit_steps = 1 / metric
        # With every row of unit length, the dual's curvature is found by backtracking from 1.
        self._unit_rates = 1 / fill_zeros(h.pooled(h.operator.squares.apply(self._unit_steps)))
        self._curvature = 1.0
        self._Kty = h.operator.adjoint(y)
        self._low = y, self._Kty
        self._momentum = Momentum(restarts=True)

    def solve(self, problem: ProxProblem) -> tuple[Array, Array]:
        h, v = self.h, problem.v
        step = self._unit_steps / problem.lipschitz
        prox = self.chi.prox_map(step)
        self.steps = 0
        if not h:
            return prox(v), v
        y, Kty = self.y, self._Kty
        y_low, Kty_low = self._low if problem.resume else (y, Kty)
        momentum = self._momentum if problem.resume else Momentum(restarts=True)
        curvature = self._curvature if problem.resume else 0.8 * self._curvature
        rate = self._unit_rates * (problem.lipschitz / curvature)
        while True:
            problem.on_steps(1)
            self.steps += 1
            u = prox(v - step * Kty_low)
            image = h.image(u)
            y_new = h.project(y_low + rate * image, rate)
            Kty_new = h.operator.adjoint(y_new)

            move, Kt_move = y_new - y_low, Kty_new - Kty_low
            residual = move / rate
            dual_length = move @ residual
            primal_length = Kt_move @ (step * Kt_move)
            is_too_long = primal_length > 1.001 * dual_length
            if is_too_long and primal_length > 1e-28 * (Kty_new @ (step * Kty_new)):
                curvature *= min(max(primal_length / dual_length, 1.2), 1e3)
                rate = self._unit_rates * (problem.lipschitz / curvature)
                continue

            advance = y_new - y
            beta = momentum.next_weight(residual @ advance)
            y_low, Kty_low = y_new + beta * advance, Kty_new + beta * (Kty_new - Kty)
            y, Kty = y_new, Kty_new
            outer_step = 1e-6 * u if problem.origin is None else u - problem.origin
            goal = DUAL_STEP_RTOL**2 * (outer_step @ (outer_step / step))
            if self.steps >= problem.most_steps or not dual_length > goal:
                break
        self.y, self._Kty = y, Kty
        self.z = image - residual
        self._low = y_low, Kty_low
        self._momentum = momentum
        self._curvature = max(curvature, 1e-3)
        shifted = v - step * Kty
        return prox(shifted), shifted
