"""All that a problem keeps from one solve to the next."""

from dataclasses import dataclass, field
from typing import Any

from cvxsliding.arrays import Array
from cvxsliding.model.blocks import Block
from cvxsliding.model.smooth import Smooth
from cvxsliding.solvers.warm.memory import WarmMemory
from cvxsliding.solvers.working_set.column_pool import ColumnPool


@dataclass
class SolveCache:
    """Everything here only saves work. The judge reads none of what a solve computed."""

    parse: Any = None
    """The parts of the parse that no Parameter can change, which only the front end reads."""
    x: Array | None = None
    duals: list[Array] = field(default_factory=list)
    warm: WarmMemory = field(default_factory=WarmMemory)
    working_set: tuple[Array, Smooth] | None = None
    """The columns of the latest working set, and f restricted to them."""
    _f: Smooth | None = None
    _pool: ColumnPool | None = None

    def hand_over(self, f: Smooth) -> None:
        """Give a new solve's f the Gram matrices and the last gradient that still hold."""
        if self._f:
            f.inherit(self._f)
            if len(self._f.cost) != len(f.cost):
                self.drop_working_set()
        self._f = f

    def keep_working_set(self, columns: Array, f: Smooth) -> None:
        """Remember f on these columns, whose Gram matrices may serve the next round or solve."""
        self.working_set = columns, f

    def drop_working_set(self) -> None:
        """Release the working set and its copy of the data."""
        self.working_set = None

    def column_pool(self, blocks: list[Block]) -> ColumnPool:
        """Return the copied columns of these blocks' data, from an earlier solve if possible."""
        if not (self._pool and self._pool.serves(blocks)):
            self._pool = ColumnPool(blocks)
        return self._pool
