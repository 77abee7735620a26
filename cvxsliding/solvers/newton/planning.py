"""Which Newton method would finish a model, what it would cost, and whether it fits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxsliding.caching import cached_property
from cvxsliding.model.model import Model
from cvxsliding.solvers.newton.interior.costs import BarrierPlan, barrier_plan, least_barrier_work
from cvxsliding.solvers.newton.semismooth.planning import ITERATIVE_RISK, SystemPlanner

# Below this cost for the whole finish, no better plan is worth looking for.
CHEAP_WORK = 1.5e7
# On kinks and constraints, semismooth steps often crawl, so they must be this much cheaper.
_SEMISMOOTH_RISK = 10


@dataclass
class Plan:
    work: float
    is_direct: bool
    barrier: BarrierPlan | None = None


class Planner:
    def __init__(self, model: Model, on_step: Callable[[], None]) -> None:
        self.model, self.semismooth = model, SystemPlanner(model, on_step)

    @cached_property
    def _least_barrier_work(self) -> float:
        return least_barrier_work(self.model)

    @cached_property
    def least_work(self) -> float:
        """A lower bound on the cost of `best`, which is itself too costly to ask for early."""
        others = self.semismooth.dense.work, self.semismooth.iterative.work
        return min(self._least_barrier_work, *others)

    @cached_property
    def barrier(self) -> BarrierPlan | None:
        return barrier_plan(self.model) if self._least_barrier_work < np.inf else None

    @cached_property
    def best(self) -> Plan:
        semismooth, chi = self.semismooth, self.model.chi
        is_rough = self.model.nonsmooth or chi.has_lower or chi.has_upper
        limit = min(
            (_SEMISMOOTH_RISK if is_rough else 1) * semismooth.dense.work,
            ITERATIVE_RISK * semismooth.iterative.work,
        )
        limit = max(limit, 10 * CHEAP_WORK)
        if self._least_barrier_work <= limit and self.barrier and self.barrier.work <= limit:
            return Plan(self.barrier.work, True, self.barrier)
        return Plan(semismooth.best.work, semismooth.best.is_direct)
