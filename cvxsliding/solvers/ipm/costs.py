"""What the interior-point method would cost on a model, and whether it fits in memory."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.memory import fits_in_memory
from cvxsliding.model.model import Model
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.base import CALL_WORK, FLOP_WORK
from cvxsliding.operators.explicit import Dense
from cvxsliding.operators.row_blocks import Panels
from cvxsliding.solvers.ipm.assembly import kkt_layout
from cvxsliding.solvers.ipm.form import ConicForm
from cvxsliding.solvers.ipm.lifting import TooManyUnknownsError, entries_needed
from cvxsliding.solvers.linalg.partition import Partition

TYPICAL_STEPS = 18
# The cost of one step, apart from its linear algebra.
_STEP_WORK = 250 * CALL_WORK
_WORK_PER_ROW = 60
# Gondzio's corrections save a tenth of the steps. That repays their solves only if the
# factorisation takes this fraction of a step.
_COSTLY_FACTORISATION = 0.45
# These count all the copies and index arrays in the form, the KKT system and its layout.
_BYTES_PER_ENTRY, _BYTES_PER_ROW = 200, 400


@dataclass(frozen=True)
class BarrierPlan:
    """A model in conic form, with the symbolic factorisation of its KKT matrix."""

    form: ConicForm
    layout: Partition

    @property
    def step_work(self) -> float:
        cones = self.form.cones
        rows = sum(cone.size * cone.work_per_row for cone in cones) + self.form.size
        basis_changes = sum(one.work for one in self.form.eigenbasis_rows)
        return self.layout.work + basis_changes + _STEP_WORK * len(cones) + _WORK_PER_ROW * rows

    @property
    def corrections(self) -> int:
        """The number of centrality corrections that each step may make."""
        return 2 if self.layout.factor_work > _COSTLY_FACTORISATION * self.step_work else 0

    @property
    def work(self) -> float:
        return TYPICAL_STEPS * self.step_work


def least_barrier_work(model: Model) -> float:
    """Return a lower estimate from the sizes alone, or inf if the matrices cannot be formed."""
    entries = rows = float(model.size)
    dense = 0.0
    for block in [loss.block for loss in model.f.losses] + model.nonsmooth:
        function = getattr(block.function, "inner", block.function)
        if block.term is None:
            return np.inf
        entries += entries_needed(block.term.argument)
        rows += len(block.offset)
        dense += _dense_work(block.term.argument, is_constant=function.is_smooth)
        if function.is_spectral:
            entries += function.size * function.width / 2
            dense += FLOP_WORK * function.size * function.width**2 / 2
        elif isinstance(function, QuadraticForm) and isinstance(function.matrix, np.ndarray):
            dense += FLOP_WORK * function.width**3 / 2
    if not fits_in_memory(_BYTES_PER_ENTRY * entries + _BYTES_PER_ROW * rows):
        return np.inf
    return TYPICAL_STEPS * (_STEP_WORK + _WORK_PER_ROW * rows + 25 * entries + dense)


def _dense_work(rows: Affine, is_constant: bool) -> float:
    """Return a step's work on dense arrays. A constant Gram matrix serves all the steps."""
    work = 0.0
    for _, core, right in rows.chains:
        work += _dense_work(right, False)
        if isinstance(core, Dense | Panels):
            side = min(core.shape)
            gram = FLOP_WORK * side * core.shape[0] * core.shape[1]
            work += 12 * core.work + FLOP_WORK * side**3 / 2
            work += gram / TYPICAL_STEPS if is_constant and side == core.shape[1] else gram
    return work


def barrier_plan(
    model: Model, in_cones: bool = False, near: Array | None = None
) -> BarrierPlan | None:
    """Return the plan, or None if it exceeds the memory. The options are those of `ConicForm`."""
    try:
        form = ConicForm(model, in_cones, near)
    except TooManyUnknownsError:
        return None
    entries = len(form.rows.entries.rows) + sum(cone.edge_count for cone in form.cones)
    entries += sum(one.table.size for one in form.eigenbasis_rows)
    if not fits_in_memory(_BYTES_PER_ENTRY * entries + _BYTES_PER_ROW * form.rows.size):
        return None
    layout = kkt_layout(form)
    return BarrierPlan(form, layout) if fits_in_memory(layout.memory) else None
