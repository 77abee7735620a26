"""The modulus of strong convexity mu, and the parts of the model that hold it."""

from dataclasses import dataclass, replace

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.half_line import HalfLine
from cvxsliding.model.proximable import DomainStage, Proximable


@dataclass(frozen=True)
class Convexity:
    """The moduli of f and of chi. The paper's Remark 2 moves that of f into chi."""

    of_f: float
    of_chi: float

    @property
    def mu(self) -> float:
        return self.of_f + self.of_chi

    def with_total(self, mu: float, chi: Proximable) -> "Convexity":
        """Return a given mu divided between f and chi, where these moduli are proven.

        Any excess is left to chi if that is curved, since taking from f what it does not hold
        would make it nonconvex.
        """
        of_f = min(mu, self.of_f) if chi.domain_stages else mu
        return Convexity(of_f, mu - of_f)


def modulus_of(chi: Proximable) -> float:
    """Return a proven modulus of chi on its domain.

    The second derivative of an entropy, a logarithm or a low power falls as its argument grows.
    It is therefore least at the largest argument that the constraints allow.
    """
    stages = [stage for stage in chi.domain_stages if isinstance(stage.block.function, HalfLine)]
    lower, upper = _ranges(chi, stages)
    moduli = np.zeros(len(lower))
    for stage in stages:
        farthest = np.where(stage.scale > 0, upper[stage.columns], lower[stage.columns])
        largest = stage.scale * farthest + stage.block.offset
        is_bounded = np.isfinite(largest) & (largest > 0)
        hessian = stage.block.function.hessian(np.where(is_bounded, largest, 1.0))
        moduli[stage.columns] = is_bounded * hessian.diagonal * stage.scale**2
    return float(moduli.min())


def _ranges(chi: Proximable, stages: list[DomainStage]) -> tuple[Array, Array]:
    """Return bounds on the variables. A budget implies some only with the stages' domains."""
    lower = chi.lower.copy()
    upper = chi.upper.copy()
    for stage in stages:
        edge = -stage.block.offset / stage.scale
        np.maximum.at(lower, stage.columns, np.where(stage.scale > 0, edge, -np.inf))
        np.minimum.at(upper, stage.columns, np.where(stage.scale < 0, edge, np.inf))
    return replace(chi, lower=lower, upper=upper).ranges()
