"""All that a problem keeps from one solve to the next."""

from dataclasses import dataclass, field
from typing import Any

from cvxsliding.arrays import Array
from cvxsliding.model.smooth import Smooth
from cvxsliding.solvers.warm.memory import WarmMemory
from cvxsliding.solvers.working_set.column_pool import ColumnPool


@dataclass
class SolveCache:
    """Everything here only saves work. The judge reads none of what a solve computed."""

    parse: Any = None
    """The front end's own: the parts of the parse that no Parameter can change."""
    f: Smooth | None = None
    """With its Gram matrices and its last gradient."""
    working_set: tuple[Array, Smooth] | None = None
    """Some columns, and f on them."""
    columns: ColumnPool | None = None
    """Those of the data that coordinate sweeps have copied."""
    x: Array | None = None
    duals: list[Array] = field(default_factory=list)
    warm: WarmMemory = field(default_factory=WarmMemory)

    def hand_over(self, f: Smooth) -> None:
        """Give a new solve's f whatever still holds of the last one's."""
        if self.f:
            f.inherit(self.f)
            if len(self.f.cost) != len(f.cost):
                self.working_set = None
        self.f = f
