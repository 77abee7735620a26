"""The restart-based methods that the paper compares with.

M-SGS is from Lan (2016) and M-AGS from Lan and Ouyang (2022). Their schedules are reconstructed
from secondary accounts and from the conditions of their proofs, and may differ from the
originals. Both keep the strong convexity in f, so `parts.mu` is zero and L includes mu.
"""

import math
from collections.abc import Iterator
from itertools import count

from cvxsliding.arrays import Array
from cvxsliding.solvers.published.loops import Oracles


def m_sgs(
    parts: Oracles, L: float, mu: float, M: float, delta0: float, x: Array
) -> Iterator[Array]:
    """Yields x_bar after each outer iteration. Each phase halves the bound on the error."""
    length = math.ceil(2 * math.sqrt(5 * L / mu))
    for phase in count(1):
        x_bar = x
        for k in range(1, length + 1):
            gamma, beta = 2 / (k + 1), 2 * L / k
            linear = beta * x - parts.gradient((1 - gamma) * x_bar + gamma * x)
            steps = math.ceil(length * (M * k / L) ** 2 * mu * 2**phase / delta0)
            u = u_tilde = x
            for t in range(1, steps + 1):
                parts.on_inner_step()
                damping = beta * t / 2
                u = parts.minimiser(beta + damping)(linear + damping * u - parts.h(u))
                u_tilde = u_tilde + 2 * (t + 1) / (t * (t + 3)) * (u - u_tilde)
            x, x_bar = u, (1 - gamma) * x_bar + gamma * u_tilde
            yield x_bar
        x = x_bar


class MagsSchedule:
    """Dynamic smoothing. `caution` multiplies the smoothness of every stage's h."""

    def __init__(
        self,
        L: float,
        mu: float,
        delta0: float,
        epsilon: float,
        smoothing: tuple[float, float],
        caution: float = 1.0,
    ) -> None:
        self.L, self.caution = L, caution
        B_h, self.C_h = smoothing
        self.stage_length = math.ceil(3 * math.sqrt(2 * L / mu))
        stages = math.ceil(math.log2(max(15 * delta0 / epsilon, 1)))
        self.horizon = stages * self.stage_length
        self._first_eta = 4 * delta0 / (B_h * 2 ** (stages / 2))

    def eta(self, stage: int) -> float:
        return self._first_eta * 2 ** (-stage / 2)

    def outer(self, stage: int, k: int) -> tuple[float, float, list[tuple[float, float]]]:
        """lambda_k, beta_k, and for each inner step alpha_t and beta_k p_t + q_t."""
        L = self.L
        ratio = self.caution * max(1.0, self.C_h / (self.eta(stage) * L))
        if k == 1:
            steps = math.ceil(math.sqrt(8 * ratio / 7))
            dampings = (L * (t / 2 + 1.75 * steps * (steps + 1) / (t + 1)) for t in range(steps))
            return 1.0, L, [(2 / (t + 2), damping) for t, damping in enumerate(dampings)]
        p = math.sqrt(ratio)
        alpha, gamma = 1 / (p + 1), 2 / (k + 1)
        steps = math.ceil(math.log(3) / -math.log1p(-alpha))
        lam = gamma / (1 - (1 - alpha) ** steps)
        beta = 9 * L * gamma / (2 * k * lam)
        return lam, beta, [(alpha, beta * p)] * steps


def m_ags(parts: Oracles, schedule: MagsSchedule, x: Array) -> Iterator[Array]:
    """Yields x_bar after each outer iteration, and goes on past the schedule's horizon."""
    for stage in count(1):
        x_bar, eta = x, schedule.eta(stage)
        for k in range(1, schedule.stage_length + 1):
            lam, beta, inner = schedule.outer(stage, k)
            linear = beta * x - parts.gradient(x_bar + 2 / (k + 1) * (x - x_bar))
            average = x_bar
            for alpha, damping in inner:
                parts.on_inner_step()
                low = x_bar + lam * (average + alpha * (x - average) - x_bar)
                x = parts.minimiser(beta + damping)(linear + damping * x - parts.h(low, eta))
                average = average + alpha * (x - average)
            x_bar = x_bar + lam * (average - x_bar)
            yield x_bar
        x = x_bar
