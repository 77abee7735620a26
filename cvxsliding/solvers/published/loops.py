"""Algorithms 1 (RF-SGS) and 2 (RF-ASSGS) of Wu, Xu and Zhang, line by line.

Both are restart-free gradient sliding methods for a strongly convex  min f(x) + h(x) + chi(x).
Outer iteration k takes one gradient g of f, at x_low = (1 - gamma) x_bar + gamma x. Each of its T_k
inner steps takes one slope s of h, and moves u to

    argmin_w  <g + s, w> + chi(w) + beta |w - x|^2 / 2 + damping |w - u|^2 / 2.

In RF-SGS s is a subgradient at u. In RF-ASSGS it is the gradient of a smoothing of h, at an
extrapolated point. The last u is the next x, and x_bar, the output, moves towards their average.
"""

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
    """The oracles of f, h and chi after Remark 2, which moves f's strong convexity into chi."""

    smooth_gradient: Callable[[Array], Array]
    h: ExactOracle
    chi: Proximable
    convexity: Convexity
    on_inner_step: Callable[[], None]

    def gradient(self, x: Array) -> Array:
        return self.smooth_gradient(x) - self.convexity.of_f * x

    def minimiser(self, weight: float) -> Callable[[Array], Array]:
        """Return the map from b to the argmin of chi(u) + weight |u|^2 / 2 - <b, u>."""
        step = 1 / (self.convexity.of_f + weight)
        prox = self.chi.prox_map(np.full(len(self.chi.lower), step))
        return lambda b: prox(step * b)


def rf_sgs(parts: Oracles, schedule: SgsSchedule, x: Array) -> Iterator[Array]:
    """Run Algorithm 1, and yield x_bar after each outer iteration."""
    beta, gamma = schedule.beta, schedule.gamma
    x_bar = x
    for k in count(1):
        linear = beta * x - parts.gradient((1 - gamma) * x_bar + gamma * x)
        damping = beta * schedule.p(k)
        minimise = parts.minimiser(beta + damping)
        u = u_tilde = x
        for t in range(1, schedule.inner_steps(k) + 1):
            parts.on_inner_step()
            u = minimise(linear + damping * u - parts.h(u))
            u_tilde = u_tilde + schedule.theta(k, t) * (u - u_tilde)
        x, x_bar = u, (1 - gamma) * x_bar + gamma * u_tilde
        yield x_bar


def rf_assgs(parts: Oracles, schedule: AssgsSchedule, x: Array) -> Iterator[Array]:
    """Run Algorithm 2, and yield x_bar after each outer iteration."""
    beta, gamma, lam = schedule.beta, schedule.gamma, schedule.lam
    x_bar = x
    for k in count(1):
        linear = beta * x - parts.gradient((1 - gamma) * x_bar + gamma * x)
        eta, alpha = schedule.eta(k), schedule.alpha(k)
        damping = (1 - alpha) / alpha * (beta + schedule.mu)  # beta p + q
        minimise = parts.minimiser(beta + damping)
        u, u_tilde = x, x_bar
        for _ in range(schedule.inner_steps(k)):
            parts.on_inner_step()
            u_low = (1 - lam) * x_bar + lam * ((1 - alpha) * u_tilde + alpha * u)
            u = minimise(linear + damping * u - parts.h(u_low, eta))
            u_tilde = (1 - alpha) * u_tilde + alpha * u
        x, x_bar = u, (1 - lam) * x_bar + lam * u_tilde
        yield x_bar
