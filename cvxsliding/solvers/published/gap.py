"""The duality gap by which a published run bounds its initial error, and knows when to stop.

For a dual point y of h, the objective is at least

    phi(u) = f(x) + <f'(x), u - x> + mu_f |u - x|^2 / 2 + <y, Ku + c> + chi(u).

One prox of chi gives the u that minimises phi(u) + mu_chi |u - x|^2 / 2. There, phi has the
subgradient mu_chi (x - u). As its modulus is mu = mu_f + mu_chi,

    min phi >= phi(u) - mu_chi^2 |u - x|^2 / (2 mu).
"""

from functools import partial

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.judge.tolerances import ROUNDING
from cvxsliding.model.model import Model
from cvxsliding.precision import RESOLUTION
from cvxsliding.solvers.first_order.inner.base import ProxProblem
from cvxsliding.solvers.first_order.inner.dual_fista import DualFISTA
from cvxsliding.solvers.proposals import Candidate, ResidualEstimate
from cvxsliding.solvers.published.convexity import Convexity


class GapTest:
    """It keeps the best lower bound. Unless the convexity is proven, no candidate shows a gap."""

    def __init__(
        self,
        model: Model,
        convexity: Convexity,
        tol: float,
        phase: str = "",
        is_proven: bool = True,
    ) -> None:
        self.model = model
        self.convexity = convexity
        self.tol = tol
        self.phase = phase
        self.is_proven = is_proven
        self.dual = DualFISTA(model.h, model.chi, np.ones(model.size), np.zeros(model.h.size))
        self.lower = -np.inf
        self.gap = np.inf
        """The gap of the latest candidate, if the convexity holds."""
        self.witness: Candidate | None = None
        """The candidate that gave `lower`."""

    def first_candidate(self, start: Array) -> Candidate:
        """Return the candidate at the prox of the start, which is feasible."""
        x = self.model.chi.prox_map(np.ones(self.model.size))(start)
        return self.candidate(x, *self.model.f.evaluate(x)[0], dual_steps=20)

    def candidate(self, x: Array, value: float, gradient: Array, dual_steps: int) -> Candidate:
        """Return the candidate at x, given f there, after so many more steps on the dual of h."""
        h, chi, mu = self.model.h, self.model.chi, self.convexity.mu
        problem = ProxProblem(x - gradient / mu, mu, None, dual_steps, lambda count: None)
        u, shifted = self.dual.solve(problem)
        y = self.dual.y
        move = u - x
        curvature = self.convexity.of_f - self.convexity.of_chi**2 / mu
        # Every h with a bounded Y here is positively homogeneous, so its J is zero.
        terms = np.array(
            [value, gradient @ move, curvature / 2 * move @ move, y @ h.image(u), chi.value(u)]
        )
        lower = terms.sum() - ROUNDING * np.abs(terms).sum()
        objective = float(value + sum(block.value(x) for block in h.blocks) + chi.value(x))
        self.gap = float(max(objective - max(lower, self.lower), 0.0) + ROUNDING * abs(objective))
        allowed = max(self.tol * abs(objective), RESOLUTION**2 * mu * (x @ x))
        residual = float(np.linalg.norm(move) / (np.linalg.norm(x) + np.linalg.norm(u) + TINY))
        shown_gap = self.gap if self.is_proven else None
        estimate = ResidualEstimate(
            objective, chi.violation(x), residual, self.gap / (allowed + TINY), shown_gap
        )
        duals = partial(self.model.duals, y, shifted, np.full(len(x), 1 / mu))
        # An average of feasible points can miss a bound by rounding.
        candidate = Candidate(clip(x, chi.lower, chi.upper), duals, estimate, self.phase)
        if lower > self.lower:
            self.lower = lower
            self.witness = candidate
        return candidate
