"""The problem that every inner loop solves, and what the outer loop reads from one.

    min_u  h(Ku + c) + chi(u) + L / 2 |u - v|_D^2

For a dual point y of h, the minimiser of the Lagrangian is one prox of chi:

    u(y) = prox_chi(shifted),    shifted = v - K'y / (L D).

The dual function is therefore smooth but for -h*(y), and its gradient is K u(y) + c.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.proximable import Proximable

# A dual method ends once its step, measured in x, is this fraction of the outer step.
DUAL_STEP_RTOL = 0.03


@dataclass(frozen=True)
class ProxProblem:
    """One inner problem, and the effort that it may take."""

    v: Array
    lipschitz: float
    origin: Array | None
    """The start of the outer step. Only `DualFISTA` can do without it, and then aims at 1e-6 u."""
    most_steps: int
    on_steps: Callable[[int], None]
    """It is told of the steps as they are taken, and may end the solve by raising."""
    resume: bool = False
    """Whether this is the last call's problem again, so that the momentum is kept."""


class InnerLoop(ABC):
    """A method for the prox of h + chi, which starts each call from the duals of the last."""

    def __init__(self, metric: Array, y: Array, step_work: float) -> None:
        self.metric = metric
        self.y = y
        self.z = np.zeros(len(y))
        """The point near Ku + c at which y is a subgradient of h."""
        self.products: tuple[Array, Array] | None = None
        """Ku + c and K'y, if the last call has computed both for its result."""
        self.steps = 0
        """The number of steps that the last call took."""
        self.step_work = step_work

    @abstractmethod
    def solve(self, problem: ProxProblem) -> tuple[Array, Array]:
        """Return the approximate minimiser u, and the point `shifted` whose prox of chi it is."""


def dual_box(h: Blocks) -> tuple[Array, Array]:
    """Return the bounds on the duals of h's piecewise rows, which come first if there are any."""
    first = h.fused[0][0]
    return (first.lower, first.upper) if isinstance(first, Piecewise) else (np.zeros(0),) * 2


def separable_arrays(chi: Proximable) -> tuple[Array, ...]:
    """Return a separable chi for a kernel: kinks, slopes to their left and right, and bounds.

    All five arrays are empty if chi is zero.
    """
    if not (chi.kinks or chi.has_lower or chi.has_upper):
        return (np.zeros(0),) * 5
    if not chi.kinks:
        return *np.zeros((3, len(chi.lower))), chi.lower, chi.upper
    return chi.kinks.at, chi.kinks.left, chi.kinks.right, chi.lower, chi.upper
