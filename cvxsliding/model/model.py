"""The split problem that the methods see: minimise f(x) + h(x) + chi(x)."""

from dataclasses import dataclass, replace

from cvxsliding.arrays import Array
from cvxsliding.caching import cached_property
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.proximable import Proximable
from cvxsliding.model.scaling import Scales, estimate_scales
from cvxsliding.model.smooth import Smooth

Duals = tuple[dict[Block, Array], Array]
"""The duals are a subgradient of each nonsmooth block, and one of the bounds' indicator."""


@dataclass
class Model:
    """A smooth f, a nonsmooth h(x) = g(Kx + c), and a chi whose prox is cheap and exact.

    Constraints are indicator functions in h or in chi.
    """

    f: Smooth
    h: Blocks
    chi: Proximable

    @property
    def size(self) -> int:
        return len(self.f.cost)

    @property
    def nonsmooth(self) -> list[Block]:
        return self.h.blocks + self.chi.blocks

    def duals(self, y: Array, shifted: Array, step: Array) -> Duals:
        """Return all duals, from h's dual y and the argument and step of chi's last prox."""
        of_chi, of_bounds = self.chi.duals(shifted, step)
        return of_chi | self.h.by_block(y), of_bounds

    def with_scales(self, scales: Scales) -> "Model":
        """Return the same model with these scales in place of estimated ones."""
        other = replace(self)
        other.scales = scales
        return other

    @cached_property
    def scales(self) -> Scales:
        return estimate_scales(self.f, self.nonsmooth, self.chi.lower, self.chi.upper)
