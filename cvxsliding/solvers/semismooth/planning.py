"""Which linear system the method of multipliers would use, and what it would cost."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxsliding.caching import cached_property
from cvxsliding.memory import fits_in_memory
from cvxsliding.model.model import Model
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.base import CALL_WORK, FLOP_WORK, Operator
from cvxsliding.solvers.semismooth.linear_systems import (
    MOST_CG_STEPS,
    DenseSystem,
    IterativeSystem,
    NewtonSystem,
)

TYPICAL_STEPS = 20
# Conjugate gradients may stall where a factorisation would not, so they must be this much cheaper.
ITERATIVE_RISK = 20


@dataclass(frozen=True)
class SystemPlan:
    """A kind of Newton system, with the work of a typical solve that uses it."""

    work: float
    build: Callable[[Smooth, Operator], NewtonSystem]
    is_direct: bool = True

    @property
    def step_work(self) -> float:
        """The work of one factorisation, which cannot be interrupted."""
        return self.work / TYPICAL_STEPS if self.is_direct else 0.0


class SystemPlanner:
    def __init__(self, model: Model, on_step: Callable[[], None]) -> None:
        self.model = model
        self.on_step = on_step
        self.quadratic = model.f.quadratic_part()
        losses = [loss.block for loss in model.f.losses if not loss.is_quadratic]
        self.blocks = losses + model.nonsmooth
        """The terms that are not quadratic, whose curvature changes from step to step."""
        height = model.size + sum(len(block.offset) for block in self.blocks)
        self._product_work = sum(block.operator.work for block in self.blocks)
        calls = 100 * CALL_WORK * (1 + len(self.blocks) / 4)
        self._overhead = calls + 40 * height + 6 * self._product_work

    @cached_property
    def _spectral_entries(self) -> int:
        """The entries in the Jacobians of the spectral functions' proxes, which are dense."""
        inner = (getattr(block.function, "inner", block.function) for block in self.blocks)
        return sum(function.size**2 for function in inner if function.is_spectral)

    @cached_property
    def dense_work(self) -> float:
        """The work of `dense` without the check of the memory, which takes a millisecond."""
        size = self.model.size
        step = self._overhead + FLOP_WORK * size**3 + 8 * size**2
        step += (50 + FLOP_WORK * size) * self._spectral_entries
        step += sum(block.operator.gram_work for block in self.blocks)
        return sum(loss.hessian_work for loss in self.quadratic.losses) + TYPICAL_STEPS * step

    @cached_property
    def dense(self) -> SystemPlan:
        fits = fits_in_memory(8 * (5 * self.model.size**2 + 8 * self._spectral_entries))
        return SystemPlan(self.dense_work if fits else np.inf, DenseSystem)

    @cached_property
    def iterative(self) -> SystemPlan:
        product = self.quadratic.work + 2 * self._product_work + self._overhead / 10
        work = 4 * TYPICAL_STEPS * min(2 * self.model.size, MOST_CG_STEPS) * product
        return SystemPlan(work, partial(IterativeSystem, on_step=self.on_step), False)

    @property
    def best(self) -> SystemPlan:
        is_affordable = self.dense.work <= ITERATIVE_RISK * self.iterative.work
        return self.dense if is_affordable else self.iterative

    @property
    def is_explicit(self) -> bool:
        """Whether no operator is matrix-free."""
        blocks = self.blocks + [loss.block for loss in self.quadratic.losses]
        return all(np.isfinite(block.operator.stored) for block in blocks)
