"""The inner loop for kinks of sparse rows, such as a hinge loss: dual coordinate ascent.

A row's step depends on its own length alone, so rows that all lean one way, as counts of words
do, slow it far less than they slow a step on the whole dual.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, fill_zeros
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.model import Model
from cvxsliding.operators.base import CALL_WORK, SPARSE_ENTRY_WORK, Operator
from cvxsliding.solvers.first_order.inner.dual_coordinate_kernels import ascend, scatter_by_row
from cvxsliding.solvers.working_set.column_pool import is_dense

# With fewer entries, the overhead of the outer loop is most of the cost either way.
_FEWEST_ENTRIES = 4000
# The loop ends once a sweep, in units of x, is this share of the outer step.
_STEP_SHARE = 0.03
# Under a plain ridge the inner problem is the whole problem, and a pause only serves to test it.
_STEP_SHARE_OF_A_RIDGE = 1e-3
# It also pauses for the outer loop's test after so many passes over the data.
_PASSES_OF_DATA, _PASSES_OF_STRUCTURE = 10, 20
# Rows longer than this are data. They are shuffled, which would cost more than a short row does.
_LONGEST_STRUCTURAL_ROW = 8
# Beyond the cache, each row would wait for the memory, so runs of neighbours stay together.
# Longer runs cost more sweeps where the rows share a column, such as an intercept.
_CACHED_ENTRIES, _RUN = 1 << 17, 8
# Momentum reaches a half after this many rounds. Shuffled rows mostly converge before they need it.
_LAG_OF_STRUCTURE, _LAG_OF_DATA = 3.0, 20.0
# Columns along which f is flat, such as an intercept, get this share of the rows' squared length.
_FLAT_SHARE = 0.3
# They must be this rare, or the outer loop is a slow proximal point method.
_MOST_FLAT_COLUMNS = 0.01
# The data is turned from columns into rows in panels, each of which costs a pass over the rows.
_PANEL_ENTRIES, _MOST_PANELS = 1 << 17, 8


class DualCoordinateAscent:
    """Solves the same problem as `DualLoop`, where `applies` says so."""

    @staticmethod
    def applies(model: Model) -> bool:
        f, h = model.f, model.h
        return (
            bool(h and h.operator.has_columns and model.chi.is_separable)
            and h.operator.stored >= _FEWEST_ENTRIES
            and all(isinstance(g, Piecewise) and g.is_kink for g, _ in h)
            and not is_dense([h.operator])
            and int(np.count_nonzero(f.diagonal == 0)) <= _MOST_FLAT_COLUMNS * model.size
        )

    def __init__(self, model: Model, y: Array) -> None:
        h, chi, size, metric = model.h, model.chi, model.size, _metric(model)
        kinks = h.fused[0][0]
        assert isinstance(kinks, Piecewise)
        self.h, self.chi, self.metric, self._kinks = h, chi, metric, kinks
        # The kernel works on root * x, whose metric is the identity.
        self._root = root = np.sqrt(metric)
        # Data may be sorted, so it is stored in an order in which neighbours are unrelated.
        is_data = _has_long_rows(h)
        order = np.random.default_rng(0).permutation(h.size) if is_data else np.arange(h.size)
        self._matrix, lengths = _by_row(h.operator, 1 / root, order)
        self._order, self._unit_rates = order, 1 / fill_zeros(lengths[order])
        self._offset, self._ends = h.offset[order], (kinks.lower[order], kinks.upper[order])
        own = chi.kinks
        at, left, right = (own.at, own.left, own.right) if own else np.zeros((3, size))
        parts = at * root, left / root, right / root, chi.lower * root, chi.upper * root
        self._chi = parts if own or chi.has_lower or chi.has_upper else (np.zeros(0),) * 5
        self.y, self.z = np.clip(y, kinks.lower, kinks.upper), np.zeros(h.size)
        self.pull = h.operator.adjoint(self.y) if y.any() else np.zeros(size)
        self.products: tuple[Array, Array] | None = None
        self._advances = np.zeros(h.size), np.zeros(size)
        is_whole = not model.f.losses and model.f.ridge.all()
        self._share = _STEP_SHARE_OF_A_RIDGE if is_whole else _STEP_SHARE
        self._lag = _LAG_OF_DATA if is_data else _LAG_OF_STRUCTURE
        self.steps = self._age = self._seed = 0
        self.step_work = CALL_WORK + 2 * SPARSE_ENTRY_WORK * h.operator.stored + 2 * h.size

    def solve(
        self,
        v: Array,
        stiffness: float,
        origin: Array,
        most_steps: int,
        on_steps: Callable[[int], None],
        resume: bool = False,
    ) -> tuple[Array, Array]:
        h, kinks, root, step = self.h, self._kinks, self._root, 1 / (stiffness * self.metric)
        prox, shifted = self.chi.prox_map(step), v - step * self.pull
        u = root * prox(shifted)
        scratch = (
            root * shifted if len(self._chi[0]) else u,
            u,
            u.copy(),
            np.arange(h.size, dtype=np.uint32),
            np.arange(h.size, dtype=np.uint32),
            np.empty(h.size, dtype=bool),
        )
        rows = self._offset, stiffness * self._unit_rates, *self._ends
        problem = root * v, root * origin, 1 / float(stiffness)
        y, self._seed = self.y[self._order], self._seed + _has_long_rows(h)
        passes = _PASSES_OF_DATA if _has_long_rows(h) else _PASSES_OF_STRUCTURE
        state = y, self.pull / root, *self._advances
        settings = float(passes * h.operator.stored), self._share, self._lag
        shuffle = self._seed, _RUN if h.operator.stored > _CACHED_ENTRIES else 1
        self.steps, self._age = ascend(
            self._matrix, rows, self._chi, problem, state, scratch, self._age, shuffle, settings
        )
        on_steps(self.steps)
        self.y = np.empty(h.size)
        self.y[self._order] = y
        self.pull = h.operator.adjoint(self.y)
        shifted = v - step * self.pull
        u = prox(shifted)
        self.products = image, _ = h.image(u), self.pull
        self.z = image * np.where(image > 0, self.y == kinks.upper, self.y == kinks.lower)
        return u, shifted


def _metric(model: Model) -> Array:
    """The diagonal of f's Hessian, filled in so that no column dominates the rows."""
    diagonal = model.f.diagonal
    if diagonal.all():
        return diagonal
    squares = fill_zeros(model.h.operator.squares.adjoint(np.ones(model.h.size)))
    is_flat = diagonal == 0
    total = (squares[~is_flat] / diagonal[~is_flat]).sum()
    return np.where(is_flat, squares * is_flat.sum() / (_FLAT_SHARE * total), diagonal)


def _has_long_rows(h: Blocks) -> bool:
    return bool(h.operator.stored > _LONGEST_STRUCTURAL_ROW * h.size)


def _by_row(
    operator: Operator, scale: Array, order: Array
) -> tuple[tuple[Array, Array, Array], Array]:
    """The CSR arrays of K diag(scale) with its rows in this order, and each row's squared length.

    Where entries cancel or coincide, a row ends in zeros.
    """
    height, width = operator.shape
    count = min(1 + int(operator.stored) // _PANEL_ENTRIES, _MOST_PANELS, width)
    panels = [np.arange(first, width, count) for first in range(count)]  # long columns cluster
    counts = operator.entrywise(0).apply(np.ones(width)).round().astype(np.intp)
    starts = np.concatenate([[0], counts[order].cumsum()])
    ends, lengths = np.empty(height, dtype=np.intp), np.zeros(height)
    ends[order] = starts[:-1]
    indices, values = np.zeros(starts[-1], np.uint32), np.zeros(starts[-1])
    for panel in panels:
        block = sp.csc_array(operator.column_block(panel))
        arrays = block.indptr.astype(np.intp), block.indices.astype(np.uint32), block.data
        scatter_by_row(arrays, panel, scale, (ends, indices, values), lengths)
    return (starts.astype(np.uint64), indices, values), lengths
