"""Algorithms 1 and 2 of Wu, Xu and Zhang, line by line."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.model.proximable import Proximable
from cvxsliding.solvers.published.convexity import Convexity
from cvxsliding.solvers.published.oracles import ExactOracle
from cvxsliding.solvers.published.schedules import AssgsSchedule, SgsSchedule


@dataclass
class Oracles:
    """f + h + chi after Remark 2, which moves the smooth part's strong convexity into chi."""

    smooth_gradient: Callable[[Array], Array]
    h: ExactOracle
    chi: Proximable
    convexity: Convexity
    on_inner_step: Callable[[], None]

    def gradient(self, x: Array) -> Array:
        return self.smooth_gradient(x) - self.convexity.of_f * x

    def minimiser(self, weight: float) -> Callable[[Array], Array]:
        """pull -> argmin of chi(u) + weight |u|^2 / 2 - <pull, u>."""
        step = 1 / (self.convexity.of_f + weight)
        prox = self.chi.prox_map(np.full(len(self.chi.lower), step))
        return lambda pull: prox(step * pull)


def rf_sgs(parts: Oracles, schedule: SgsSchedule, x: Array) -> Iterator[Array]:
    """Yields x_bar after each outer iteration."""
    beta, gamma, x_bar = schedule.beta, schedule.gamma, x
    for k in count(1):
        pull = beta * x - parts.gradient((1 - gamma) * x_bar + gamma * x)
        damping = beta * schedule.p(k)
        minimise = parts.minimiser(beta + damping)
        u = u_tilde = x
        for t in range(1, schedule.inner_steps(k) + 1):
            parts.on_inner_step()
            u = minimise(pull + damping * u - parts.h(u))
            u_tilde = u_tilde + schedule.theta(k, t) * (u - u_tilde)
        x, x_bar = u, (1 - gamma) * x_bar + gamma * u_tilde
        yield x_bar


def rf_assgs(parts: Oracles, schedule: AssgsSchedule, x: Array) -> Iterator[Array]:
    """Yields x_bar after each outer iteration."""
    beta, gamma, lam, x_bar = schedule.beta, schedule.gamma, schedule.lam, x
    for k in count(1):
        pull = beta * x - parts.gradient((1 - gamma) * x_bar + gamma * x)
        eta, alpha = schedule.eta(k), schedule.alpha(k)
        damping = (1 - alpha) / alpha * (beta + schedule.mu)  # beta p + q
        minimise = parts.minimiser(beta + damping)
        u, u_tilde = x, x_bar
        for _ in range(schedule.inner_steps(k)):
            parts.on_inner_step()
            u_low = (1 - lam) * x_bar + lam * ((1 - alpha) * u_tilde + alpha * u)
            u = minimise(pull + damping * u - parts.h(u_low, eta))
            u_tilde = (1 - alpha) * u_tilde + alpha * u
        x, x_bar = u, (1 - lam) * x_bar + lam * u_tilde
        yield x_bar
