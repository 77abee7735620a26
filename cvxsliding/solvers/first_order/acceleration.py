"""The two adaptive rules that the accelerated proximal gradient loops share.

A loop steps from the extrapolated point x_low = x + beta (x - x_before), by 1 / L in a metric D:

    x_new = prox(x_low - gradient(x_low) / (L D)).

`Momentum` chooses beta, by the gradient test of O'Donoghue and Candes's adaptive restart.
`adapted_lipschitz` chooses L, from the secant curvature that the last step met.
"""

from dataclasses import dataclass

# A step that meets up to this many times L is kept, and L then grows by this factor. Any factor
# below 2 still descends, and taking the step back would waste its gradient.
LIPSCHITZ_GROWTH = 1.5
# After a step that meets less curvature than L, L falls to no less than this fraction of itself.
LIPSCHITZ_DECAY = 0.88


@dataclass
class Momentum:
    """The weight beta = age / (age + lag), where the age counts the steps that went downhill."""

    lag: float = 3.0
    restarts: bool = False
    """Whether a step uphill resets the age to zero. Otherwise it keeps a third of it."""
    age: int = 0

    def next_weight(self, alignment: float) -> float:
        """Count a step and return beta, given <x_new - x_low, x_new - x> in the step's metric."""
        if alignment >= 0:
            self.age += 1
        else:
            self.age = 0 if self.restarts else self.age // 3
        return self.age / (self.age + self.lag)


def adapted_lipschitz(
    lipschitz: float, curvature: float, rtol: float = 0.0, may_fall: bool = True
) -> float:
    """Return L for the next step, after a step that was kept and met this curvature."""
    if curvature > lipschitz * (1 + rtol):
        return LIPSCHITZ_GROWTH * lipschitz
    return max(LIPSCHITZ_DECAY * lipschitz, curvature) if may_fall else lipschitz
