"""The inner loop for kinks of sparse rows, such as a hinge loss: dual coordinate ascent.

It maximises the dual of the prox problem in `base.py` over one row k_i at a time:

    y_i = clip(y_i + L (k_i u(y) + c_i) / |k_i|_{1/D}^2, lower_i, upper_i).

This is the method of LIBLINEAR (Hsieh et al.), with its shrinking, and with momentum between
sweeps. A row's step depends on its own length alone, so rows that all lean one way, as counts of
words do, slow it far less than they slow a step on the whole dual.
"""

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, fill_zeros
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.model.model import Model
from cvxsliding.operators.base import CALL_WORK, SPARSE_ENTRY_WORK, Operator
from cvxsliding.solvers.first_order.inner.base import (
    DUAL_STEP_RTOL,
    InnerLoop,
    ProxProblem,
    dual_box,
    separable_arrays,
)
from cvxsliding.solvers.first_order.inner.dual_coordinate_kernels import ascend, scatter_by_row
from cvxsliding.solvers.working_set.column_pool import is_dense

# With fewer entries, the overhead of the outer loop is most of the cost either way.
_FEWEST_ENTRIES = 4000
# Under a plain ridge the inner problem is the whole problem, and a pause only serves to test it.
_STEP_RTOL_OF_A_RIDGE = 1e-3
# The loop pauses for the outer loop's test after so many passes over the rows.
_PASSES_OF_DATA, _PASSES_OF_STRUCTURE = 10, 20
# Rows longer than this are data. They are shuffled, which would cost more than a short row does.
_LONGEST_STRUCTURAL_ROW = 8
# Beyond the cache, each row would wait for the memory, so runs of neighbours stay together.
# Longer runs cost more sweeps where the rows share a column, such as an intercept.
_CACHED_ENTRIES, _RUN = 1 << 17, 8
# Momentum reaches a half after this many rounds. Shuffled rows mostly converge before they need it.
_LAG_OF_STRUCTURE, _LAG_OF_DATA = 3.0, 20.0
# Columns along which f is flat, such as an intercept, get this part of the rows' squared length.
_FLAT_FRACTION = 0.3
# They must be this rare, or the outer loop is a slow proximal point method.
_MOST_FLAT_COLUMNS = 0.01
# The data is turned from columns into rows in panels, each of which costs a pass over the rows.
_PANEL_ENTRIES, _MOST_PANELS = 1 << 17, 8


class DualCoordinateAscent(InnerLoop):
    """It takes kinks of sparse rows and a separable chi, and chooses its own metric."""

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
        h = model.h
        self.h, self.chi = h, model.chi
        self._box = lower, upper = dual_box(h)
        step_work = CALL_WORK + 2 * SPARSE_ENTRY_WORK * h.operator.stored + 2 * h.size
        super().__init__(_metric(model), np.clip(y, lower, upper), step_work)
        self._Kty = h.operator.adjoint(self.y) if y.any() else np.zeros(model.size)
        is_ridge = not model.f.losses and model.f.ridge.all()
        self._rtol = _STEP_RTOL_OF_A_RIDGE if is_ridge else DUAL_STEP_RTOL
        self._rows = _ScaledRows(model, self.metric)
        self._advances = np.zeros(h.size), np.zeros(model.size)
        """The last round's changes of y and K'y, which the momentum repeats."""
        self._age = 0
        self._seed = 0

    def solve(self, problem: ProxProblem) -> tuple[Array, Array]:
        step = 1 / (problem.lipschitz * self.metric)
        prox = self.chi.prox_map(step)
        shifted = problem.v - step * self._Kty
        self.y = self._sweep(problem, shifted, prox(shifted))
        problem.on_steps(self.steps)
        self._Kty = self.h.operator.adjoint(self.y)
        shifted = problem.v - step * self._Kty
        u = prox(shifted)
        image = self.h.image(u)
        self.products = image, self._Kty
        lower, upper = self._box
        self.z = image * np.where(image > 0, self.y == upper, self.y == lower)
        return u, shifted

    def _sweep(self, problem: ProxProblem, shifted: Array, u: Array) -> Array:
        """Run the kernel in its own scaling and order of rows, and return the new y."""
        rows, root, stored = self._rows, self._rows.root, self.h.operator.stored
        u = root * u
        y = self.y[rows.order]
        if rows.is_data:
            self._seed += 1
        passes = _PASSES_OF_DATA if rows.is_data else _PASSES_OF_STRUCTURE
        lag = _LAG_OF_DATA if rows.is_data else _LAG_OF_STRUCTURE
        self.steps, self._age = ascend(
            rows.matrix,
            (rows.offset, problem.lipschitz * rows.unit_rates, *rows.box),
            rows.chi,
            (root * problem.v, root * problem.origin, 1 / float(problem.lipschitz)),
            (y, self._Kty / root, *self._advances),
            (root * shifted if len(rows.chi[0]) else u, u),
            self._age,
            (self._seed, _RUN if stored > _CACHED_ENTRIES else 1),
            (float(passes * stored), self._rtol, lag),
        )
        unshuffled = np.empty(len(y))
        unshuffled[rows.order] = y
        return unshuffled


class _ScaledRows:
    """The arrays of h and chi for the kernel, in the variable root * x, whose metric is 1."""

    def __init__(self, model: Model, metric: Array) -> None:
        h = model.h
        self.root = root = np.sqrt(metric)
        self.is_data = bool(h.operator.stored > _LONGEST_STRUCTURAL_ROW * h.size)
        # Data may be sorted, so it is stored in an order in which neighbours are unrelated.
        order = np.random.default_rng(0).permutation(h.size) if self.is_data else np.arange(h.size)
        self.order = order
        self.matrix, lengths = _by_row(h.operator, 1 / root, order)
        self.unit_rates = 1 / fill_zeros(lengths[order])
        self.offset = h.offset[order]
        self.box = [bound[order] for bound in dual_box(h)]
        self.chi = at, left, right, lower, upper = separable_arrays(model.chi)
        if len(at):
            self.chi = at * root, left / root, right / root, lower * root, upper * root


def _metric(model: Model) -> Array:
    """Return the diagonal of f's Hessian, filled in so that no column dominates the rows."""
    diagonal = model.f.diagonal
    if diagonal.all():
        return diagonal
    squares = fill_zeros(model.h.operator.squares.adjoint(np.ones(model.h.size)))
    is_flat = diagonal == 0
    total = (squares[~is_flat] / diagonal[~is_flat]).sum()
    return np.where(is_flat, squares * is_flat.sum() / (_FLAT_FRACTION * total), diagonal)


def _by_row(
    operator: Operator, scale: Array, order: Array
) -> tuple[tuple[Array, Array, Array], Array]:
    """Return K diag(scale) as CSR arrays with rows in this order, and each row's squared length.

    Where entries cancel or coincide, a row ends in zeros.
    """
    height, width = operator.shape
    count = min(1 + int(operator.stored) // _PANEL_ENTRIES, _MOST_PANELS, width)
    panels = [np.arange(first, width, count) for first in range(count)]  # long columns cluster
    counts = operator.entrywise(0).apply(np.ones(width)).round().astype(np.intp)
    starts = np.concatenate([[0], counts[order].cumsum()])
    lengths = np.zeros(height)
    ends = np.empty(height, dtype=np.intp)
    ends[order] = starts[:-1]
    indices, values = np.zeros(starts[-1], np.uint32), np.zeros(starts[-1])
    for panel in panels:
        block = sp.csc_array(operator.column_block(panel))
        arrays = block.indptr.astype(np.intp), block.indices.astype(np.uint32), block.data
        scatter_by_row(arrays, panel, scale, (ends, indices, values), lengths)
    return (starts.astype(np.uint64), indices, values), lengths
