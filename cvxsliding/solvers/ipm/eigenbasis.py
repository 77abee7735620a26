"""The rows of cones, in the frames in which their scalings are diagonal.

Written out, the scaling of a cone has eigenvalues from mu to 1 / mu, and rounding wipes out the
small ones halfway along the path. On a diagonal they keep all their digits.
"""

import numpy as np

from cvxsliding.arrays import Array, consecutive_slices
from cvxsliding.caching import cached_property
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.base import FLOP_WORK
from cvxsliding.operators.entries import Entries
from cvxsliding.solvers.ipm.cones.base import Cones
from cvxsliding.solvers.ipm.lifting import Lifting, multiplied_out
from cvxsliding.solvers.linalg.partition import (
    INLINED_ENTRY_WORK,
    PANEL_WORK,
    SPARSE_FLOP_WORK,
)
from cvxsliding.solvers.linalg.symmetric import Panel

# Turned rows may have this many times the entries of the rows and of a dense scaling together.
_MOST_FILL = 2
_COPYING_WORK = 20


def fit_for_turning(rows: Affine, width: int, lifting: Lifting) -> Affine:
    """Each turned row reads all that its cone reads. If that is too much, the rows get names."""
    if rows.chains and len(rows.columns()) <= _MOST_FILL * width:
        rows = multiplied_out(rows).compact()
    entries = rows.entries
    pairs = len(np.unique(entries.rows // width * lifting.size + entries.columns))
    is_narrow = pairs * width <= _MOST_FILL * (len(entries.rows) + rows.size * width)
    return rows if is_narrow and not rows.chains else lifting.named(rows)


class TurnedRows:
    """A *pair* is a cone and a column that it reads. Its entries are one line of a table."""

    def __init__(self, part: Cones, rows: slice, entries: Entries, size: int) -> None:
        """The entries are those of all rows, over `size` unknowns."""
        self.part, self.rows, self._first_node = part, rows, size + rows.start
        self._entries = entries = entries.take(np.arange(rows.start, rows.stop))
        keys = entries.rows % part.groups * size + entries.columns
        keys, self._pairs = np.unique(keys, return_inverse=True)
        self.owners, self.columns = np.divmod(keys, size)
        self.counts = np.bincount(self.owners, minlength=part.groups)
        self.table = np.zeros((len(keys), part.width))
        """As it was last turned."""

    @cached_property
    def is_dense(self) -> bool:
        """Whether BLAS takes an array for each cone faster than a sparse factor its entries."""
        width, counts = self.part.width, self.counts.astype(float)
        sparse = (
            width * counts @ (SPARSE_FLOP_WORK * np.minimum(counts, width) + INLINED_ENTRY_WORK)
        )
        border = min(len(np.unique(self.columns)), self.part.size)
        return bool(FLOP_WORK * border**3 / 2 + PANEL_WORK * (1 + len(counts)) ** 2 / 2 < sparse)

    @property
    def work(self) -> float:
        """Of `turn`."""
        return self.table.size * (11 * FLOP_WORK * np.sqrt(self.part.width) + _COPYING_WORK)

    def turn(self) -> None:
        self.table[:] = 0.0
        self.table[self._pairs, self._entries.rows // self.part.groups] = self._entries.values
        self.table[:] = self.part.turned_table(self.table, self.owners)

    def _nodes(self, cones: Array) -> Array:
        return self._first_node + cones[:, None] + self.part.groups * np.arange(self.part.width)

    def edges(self) -> tuple[Array, Array]:
        """The ends of each entry of the table."""
        return self.columns.repeat(self.part.width), self._nodes(self.owners).ravel()

    def panels(self) -> list[Panel]:
        """The table as one dense array for each cone."""
        nodes = self._nodes(np.arange(self.part.groups))
        slices = consecutive_slices(list(self.counts))
        return [
            Panel(
                Entries.selecting(own), self.table[at].T, Entries.selecting(self.columns[at]), True
            )
            for own, at in zip(nodes, slices, strict=True)
            if at.stop > at.start
        ]
