"""Which linear system the Newton finish would use, what it would cost, and whether it fits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix
from cvxsliding.caching import cached_property
from cvxsliding.functions.nuclear import Nuclear
from cvxsliding.memory import fits_in_memory
from cvxsliding.model.losses import Form
from cvxsliding.model.model import Model
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.base import CALL_WORK, FLOP_WORK, Operator
from cvxsliding.operators.explicit import Selection
from cvxsliding.solvers.newton.linear_systems import (
    MOST_CONJUGATE_STEPS,
    DenseSystem,
    IterativeSystem,
    SparseSystem,
    System,
    WideSystem,
)

TYPICAL_STEPS = 20
# Below this cost for the whole finish, no better plan is worth looking for.
CHEAP_WORK = 1.5e7
_SHORT_ROW = 8


@dataclass
class Plan:
    work: float
    build: Callable[[Smooth, Operator], System]
    is_direct: bool = True


class Planner:
    def __init__(self, model: Model, on_step: Callable[[], None]) -> None:
        self.model, self.on_step = model, on_step
        self.quadratic = model.f.quadratic_part()
        losses = [loss.block for loss in model.f.losses if not loss.is_quadratic]
        self.varying = losses + model.nonsmooth
        self._blocks = self.varying + [loss.block for loss in self.quadratic.losses]
        height = model.size + sum(len(block.offset) for block in self.varying)
        self._products = sum(block.operator.work for block in self.varying)
        self._overhead = (
            100 * CALL_WORK * (1 + len(self.varying) / 4) + 40 * height + 6 * self._products
        )
        # The Jacobian of a singular value threshold is a dense matrix.
        inner = (getattr(block.function, "inner", block.function) for block in self.varying)
        self._spectral = sum(
            function.size**2 for function in inner if isinstance(function, Nuclear)
        )

    @cached_property
    def _dense(self) -> Plan:
        size = self.model.size
        if not fits_in_memory(8 * (5 * size**2 + 8 * self._spectral)):
            return Plan(np.inf, DenseSystem)
        step = self._overhead + FLOP_WORK * size**3 + 8 * size**2 + 50 * self._spectral
        step += FLOP_WORK * size * self._spectral
        step += sum(block.operator.gram_work for block in self.varying)
        setup = sum(loss.hessian_work for loss in self.quadratic.losses)
        return Plan(setup + TYPICAL_STEPS * step, DenseSystem)

    @cached_property
    def _wide(self) -> Plan:
        size, blocks, losses = self.model.size, self._blocks, self.quadratic.losses
        rows = sum(len(b.offset) for b in blocks if not isinstance(b.operator, Selection))
        is_entrywise = all(block.function.width == 1 for block in blocks)
        is_entrywise &= not any(isinstance(loss, Form) for loss in losses)
        is_wide = 0 < rows < size / 2 and np.isfinite(self.stored)
        if not (is_entrywise and is_wide and fits_in_memory(48 * rows * size)):
            return Plan(np.inf, WideSystem)
        step = 3 * self._overhead + rows * size * (FLOP_WORK * rows + 15)
        return Plan(TYPICAL_STEPS * step, WideSystem)

    @cached_property
    def _iterative(self) -> Plan:
        product = self.quadratic.work + 2 * self._products + self._overhead / 10
        work = 4 * TYPICAL_STEPS * min(2 * self.model.size, MOST_CONJUGATE_STEPS) * product
        return Plan(work, partial(IterativeSystem, on_step=self.on_step), False)

    @cached_property
    def stored(self) -> float:
        forms = sum(loss.stored for loss in self.quadratic.losses if isinstance(loss, Form))
        return sum(block.operator.stored for block in self._blocks) + forms + self._spectral

    @property
    def least_work(self) -> float:
        """A lower bound on the cost of `best`, which is itself too costly to ask for early."""
        sparse = TYPICAL_STEPS * (3 * self._overhead + 30 * self.stored)
        return min(self._dense.work, self._wide.work, sparse, self._iterative.work)

    @cached_property
    def best(self) -> Plan:
        direct = self._dense
        if direct.work > max(self._wide.work, CHEAP_WORK):
            direct = self._wide
        if direct.work > max(self.least_work, CHEAP_WORK) and fits_in_memory(100 * self.stored):
            direct = min(direct, self._sparse(), key=lambda plan: plan.work)
        # Conjugate gradients may stall where a factorisation would not.
        return direct if direct.work <= 20 * self._iterative.work else self._iterative

    def _sparse(self) -> Plan:
        size = self.model.size
        parts = [sp.csr_array((0, size))]
        for block in self._blocks:
            rows = sp.csr_array(block.operator.matrix())
            parts.append(rows)
            if (width := block.function.width) > 1:  # a group's correction joins all its rows
                members = sp.kron(sp.eye_array(block.function.groups), np.ones((1, width)))
                parts.append(sp.csr_array(members @ abs(rows)))
        corner = sp.eye_array(size, format="csr")
        for loss in self.quadratic.losses:
            if isinstance(loss, Form):
                corner = corner + abs(sp.csr_array(loss.hessian_matrix()))
        rows = sp.vstack(parts, format="csr")
        # Any good ordering eliminates short rows first. Left in, they would widen the envelope.
        is_short = np.diff(rows.indptr) <= _SHORT_ROW
        short, rows = abs(rows[np.flatnonzero(is_short)]), rows[np.flatnonzero(~is_short)]
        pattern = sp.block_array(
            [[corner + short.T @ short, rows.T], [rows, sp.eye_array(rows.shape[0])]], format="csr"
        )
        entries, flops = _factor_bounds(pattern)
        entries += short.nnz + self._spectral
        flops += _SHORT_ROW * short.nnz + self._spectral**1.5
        if not fits_in_memory(24 * entries):
            return Plan(np.inf, SparseSystem)
        has_groups = any(block.function.width > 1 for block in self.varying)
        step = (10 if has_groups else 3) * self._overhead + (
            100 if has_groups else 30
        ) * self.stored
        return Plan(TYPICAL_STEPS * (step + 0.15 * flops + 4 * entries), SparseSystem)


def _factor_bounds(pattern: Matrix) -> tuple[float, float]:
    """Entries and flops of an envelope factorisation with the crowded rows last.

    The minimum-degree ordering that is then used nearly always does better.
    """
    degrees = np.diff(pattern.indptr)
    crowded = max(50, 2 * np.sqrt(len(degrees)))
    # Of a dense block's two sides, it may be enough to put the shorter one last.
    thresholds = {
        crowded,
        np.median(degrees[degrees > crowded]) if degrees.max() > crowded else crowded,
    }
    return min(_envelope(pattern, degrees > threshold) for threshold in thresholds)


def _envelope(pattern: Matrix, is_crowded: Array) -> tuple[float, float]:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size, ordinary = len(is_crowded), np.flatnonzero(~is_crowded)
    if len(ordinary):
        ordinary = ordinary[reverse_cuthill_mckee(pattern[ordinary][:, ordinary], True)]
    position = np.empty(size, dtype=np.intp)
    position[np.concatenate([ordinary, np.flatnonzero(is_crowded)])] = np.arange(size)
    firsts = np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])
    heights = (np.bincount(firsts, minlength=size) - 1).cumsum().astype(float)
    return float(heights.sum()), float(heights @ heights)
