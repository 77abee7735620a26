"""The rows of cones, in the bases in which their scalings are diagonal.

Written out, the scaling of a cone has eigenvalues from mu to 1 / mu, and rounding wipes out the
small ones halfway along the path. On a diagonal they keep all their digits.
"""

import numpy as np

from cvxsliding.arrays import Array, consecutive_slices
from cvxsliding.caching import cached_property
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.base import FLOP_WORK
from cvxsliding.operators.entries import Entries
from cvxsliding.solvers.ipm.cones.base import ConeProduct
from cvxsliding.solvers.ipm.lifting import Lifting, multiplied_out
from cvxsliding.solvers.linalg.partition import INLINED_ENTRY_WORK, PANEL_WORK, SPARSE_FLOP_WORK
from cvxsliding.solvers.linalg.symmetric import Panel

# Fill may reach this many times the entries of the rows and of a dense scaling together.
_MOST_FILL = 2
_COPYING_WORK = 20


def limit_fill(rows: Affine, width: int, lifting: Lifting) -> Affine:
    """Return the rows, or auxiliary unknowns for them if they would fill in too much.

    In the eigenbasis, each row reads every column that its cone reads.
    """
    if rows.chains and len(rows.columns()) <= _MOST_FILL * width:
        rows = multiplied_out(rows).compact()
    entries = rows.entries
    pairs = len(np.unique(entries.rows // width * lifting.size + entries.columns))
    is_narrow = pairs * width <= _MOST_FILL * (len(entries.rows) + rows.size * width)
    return rows if is_narrow and not rows.chains else lifting.named(rows)


class EigenbasisRows:
    """A *pair* is a cone and a column that it reads. Its entries are one line of a table."""

    def __init__(self, cone: ConeProduct, rows: slice, entries: Entries, size: int) -> None:
        """The entries are those of all rows, over `size` unknowns."""
        self.cone, self.rows = cone, rows
        self._first_node = size + rows.start
        self._entries = entries = entries.take(np.arange(rows.start, rows.stop))
        keys = entries.rows % cone.groups * size + entries.columns
        keys, self._pairs = np.unique(keys, return_inverse=True)
        self.owners, self.columns = np.divmod(keys, size)
        self.counts = np.bincount(self.owners, minlength=cone.groups)
        self.table = np.zeros((len(keys), cone.width))
        """The entries in the basis of the last `update`."""

    @cached_property
    def is_dense(self) -> bool:
        """Whether BLAS takes an array for each cone faster than a sparse factor its entries."""
        counts = self.counts.astype(float)
        per_entry = SPARSE_FLOP_WORK * np.minimum(counts, self.cone.width) + INLINED_ENTRY_WORK
        sparse = self.cone.width * counts @ per_entry
        border = min(len(np.unique(self.columns)), self.cone.size)
        return bool(FLOP_WORK * border**3 / 2 + PANEL_WORK * (1 + len(counts)) ** 2 / 2 < sparse)

    @property
    def work(self) -> float:
        """The cost of `update`."""
        return self.table.size * (11 * FLOP_WORK * np.sqrt(self.cone.width) + _COPYING_WORK)

    def update(self) -> None:
        """Rewrite the table in the current eigenbasis, in place, since panels view it."""
        self.table[:] = 0.0
        self.table[self._pairs, self._entries.rows // self.cone.groups] = self._entries.values
        self.table[:] = self.cone.lines_in_eigenbasis(self.table, self.owners)

    def _nodes(self, cones: Array) -> Array:
        return self._first_node + cones[:, None] + self.cone.groups * np.arange(self.cone.width)

    def edges(self) -> tuple[Array, Array]:
        """Return the position in the KKT matrix of each entry of the table."""
        return self.columns.repeat(self.cone.width), self._nodes(self.owners).ravel()

    def panels(self) -> list[Panel]:
        """Return the table as one dense array for each cone."""
        nodes = self._nodes(np.arange(self.cone.groups))
        slices = consecutive_slices(list(self.counts))
        return [
            Panel(
                Entries.selecting(own), self.table[at].T, Entries.selecting(self.columns[at]), True
            )
            for own, at in zip(nodes, slices, strict=True)
            if at.stop > at.start
        ]
