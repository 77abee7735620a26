"""The parameter schedules of Wu, Xu and Zhang, for the Euclidean distance (nu = 1)."""

import math
from dataclasses import dataclass


class SgsSchedule:
    """The parameters of Algorithm 1, RF-SGS, under the paper's names."""

    def __init__(self, L: float, mu: float) -> None:
        # The algorithm assumes L >= mu, and a larger L is always valid.
        self.L, self.mu = max(L, mu), mu
        self.gamma = 1 / (1 + math.sqrt(self.L / mu))
        self.c = 1 - self.gamma
        self.beta = self.L * self.gamma

    def inner_steps(self, k: int) -> int:
        """Return T_k, the number of inner steps in outer iteration k."""
        total = self.beta + self.mu
        return math.ceil(self.c ** (-k / 2) * total * self.gamma / (self.c * total - self.beta))

    def p(self, k: int) -> float:
        return (self.beta + self.mu) / self.beta * self.c ** (-k / 2)

    def theta(self, k: int, t: int) -> float:
        decay = math.log1p(self.c ** (k / 2))
        return math.expm1(-decay) / math.expm1(-t * decay)

    def bound(self, k: int, delta0: float, M: float, sigma: float) -> float:
        """Return the theorem's c^(k/2) A, with V(x_0, x*) <= delta0 / mu by strong convexity."""
        total = self.beta + self.mu
        A = delta0 + total * self.gamma * delta0 / self.mu + 2 * (M**2 + sigma**2) / total
        return self.c ** (k / 2) * A

    def horizon(self, epsilon: float, delta0: float, M: float, sigma: float) -> int:
        """Return N, the number of outer iterations after which the bound is at most epsilon."""
        ratio = max(self.bound(0, delta0, M, sigma) / epsilon, 1.0)
        return max(1, math.ceil(2 * math.log(ratio) / -math.log(self.c)))


@dataclass
class AssgsSchedule:
    """The parameters of Algorithm 2, RF-ASSGS, under the paper's names."""

    L: float
    mu: float
    delta0: float
    epsilon: float
    B_h: float
    C_h: float
    sigma: float = 0.0

    def __post_init__(self) -> None:
        self.L = max(self.L, 4 * self.mu)
        # The theorem needs epsilon < 8 Delta_0, and a larger Delta_0 is a bound too. A smaller one
        # would smooth h far more finely than epsilon needs, at as many more inner steps.
        self.delta0 = max(self.delta0, math.nextafter(self.epsilon / 8, math.inf))
        self.lam = math.sqrt(self.mu / self.L)
        self.gamma = self.lam / 2
        self.beta = self.L * self.gamma
        steps = 2 * math.log(8 * self.delta0 / self.epsilon) / -math.log1p(-self.gamma)
        self.horizon = max(1, math.ceil(steps))

    @staticmethod
    def initial_bound(gap: float, L: float, mu: float) -> float:
        """Return Delta_0 from a bound on the initial error, which also bounds mu V(x_0, x*)."""
        return gap * (1.5 + math.sqrt(mu / max(L, 4 * mu)))

    def eta(self, k: int) -> float:
        """Return the smoothing parameter of h in outer iteration k."""
        return self.delta0 / self.B_h * (1 - self.gamma) ** (k / 2) if self.B_h else math.inf

    def inner_steps(self, k: int) -> int:
        """Return T_k, the larger of T_k^g for the smoothing and T_k^s for the noise."""
        lipschitz = max(self.L, self.C_h / self.eta(k))
        for_smoothing = math.log(0.5) / math.log1p(-math.sqrt(self.L / lipschitz) / 4)
        root = math.sqrt(1 - self.gamma)
        N = self.horizon
        for_noise = 8 * self.sigma**2 * math.log(2) * (1 - root**N) * root ** (N - k)
        for_noise /= 5 * self.L * self.epsilon * (1 - root)
        return max(math.ceil(for_smoothing), math.ceil(for_noise))

    def alpha(self, k: int) -> float:
        return -math.expm1(-math.log(2) / self.inner_steps(k))
