"""What the barrier method would cost on a model, and whether it fits in memory."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.memory import fits_in_memory
from cvxsliding.model.model import Model
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.base import CALL_WORK, FLOP_WORK
from cvxsliding.operators.explicit import Dense
from cvxsliding.operators.row_blocks import Panels
from cvxsliding.solvers.ipm.assembly import laid_out
from cvxsliding.solvers.ipm.form import ConicForm
from cvxsliding.solvers.ipm.lifting import TooManyUnknownsError, entries_needed
from cvxsliding.solvers.linalg.partition import Partition

TYPICAL_STEPS = 18
# Of one step, apart from its linear algebra.
_STEP_WORK, _WORK_PER_ROW = 250 * CALL_WORK, 60
_FACTOR_SHARE = 0.45
# All the copies and index arrays that the form, the system and its layout hold.
_BYTES_PER_ENTRY, _BYTES_PER_ROW = 200, 400


@dataclass
class BarrierPlan:
    form: ConicForm
    layout: Partition

    @property
    def step_work(self) -> float:
        rows = sum(part.size * part.work_per_row for part in self.form.parts) + self.form.size
        turning = sum(turned.work for turned in self.form.turned)
        return self.layout.work + turning + _STEP_WORK * len(self.form.parts) + _WORK_PER_ROW * rows

    @property
    def corrections(self) -> int:
        """Of centrality. They save a tenth of the steps, which repays their solves only then."""
        return 2 if self.layout.factor_work > _FACTOR_SHARE * self.step_work else 0

    @property
    def work(self) -> float:
        return TYPICAL_STEPS * self.step_work


def least_barrier_work(model: Model) -> float:
    """From the sizes alone. It is infinite where the matrices cannot be formed."""
    entries = rows = float(model.size)
    dense = 0.0
    for block in [loss.block for loss in model.f.losses] + model.nonsmooth:
        function = getattr(block.function, "inner", block.function)
        if block.term is None:
            return np.inf
        entries, rows = entries + entries_needed(block.term.argument), rows + len(block.offset)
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
    """The Gram matrix of a loss may be constant, and then serves all the steps."""
    work = 0.0
    for _, core, right in rows.chains:
        work += _dense_work(right, False)
        if isinstance(core, Dense | Panels):
            side = min(core.shape)
            gram = FLOP_WORK * side * core.shape[0] * core.shape[1]
            work += 12 * core.work + FLOP_WORK * side**3 / 2
            work += gram / TYPICAL_STEPS if is_constant and side == core.shape[1] else gram
    return work


def barrier_plan(model: Model, **options: object) -> BarrierPlan | None:
    """None if it would not fit in memory. The options are those of `ConicForm`."""
    try:
        form = ConicForm(model, **options)  # type: ignore[arg-type]
    except TooManyUnknownsError:
        return None
    entries = len(form.rows.entries.rows) + sum(part.edge_count for part in form.parts)
    entries += sum(one.table.size for one in form.turned)
    if not fits_in_memory(_BYTES_PER_ENTRY * entries + _BYTES_PER_ROW * form.rows.size):
        return None
    layout = laid_out(form)
    return BarrierPlan(form, layout) if fits_in_memory(layout.memory) else None
