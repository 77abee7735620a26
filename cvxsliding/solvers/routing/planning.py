"""Which Newton method would finish a model, what it would cost, and whether it fits."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.caching import cached_property
from cvxsliding.model.model import Model
from cvxsliding.solvers.ipm.costs import BarrierPlan, barrier_plan, least_barrier_work
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.semismooth.planning import ITERATIVE_RISK, SystemPlanner

# A model is small if its whole finish costs less. No better plan is then worth looking for.
CHEAP_WORK = 1.5e7
# On kinks and constraints, semismooth steps often crawl, so they must be this much cheaper.
_SEMISMOOTH_RISK = 10
# No factorisation is begun that would take this many times the time that is left.
_MOST_OVERRUN = 2


@dataclass(frozen=True)
class Plan:
    work: float
    is_direct: bool
    step_work: float
    """The work of the longest stretch without a look at the clock."""
    barrier: BarrierPlan | None = None


class Planner:
    def __init__(self, model: Model, meter: Meter) -> None:
        self.model = model
        self.meter = meter
        self.semismooth = SystemPlanner(model, meter.check_time)

    @cached_property
    def _least_barrier_work(self) -> float:
        return least_barrier_work(self.model)

    @cached_property
    def least_work(self) -> float:
        """A low estimate of the cost of `best`, which is itself too costly to ask for early."""
        others = self.semismooth.dense_work, self.semismooth.iterative.work
        return min(self._least_barrier_work, *others)

    @cached_property
    def barrier(self) -> BarrierPlan | None:
        return barrier_plan(self.model) if self._least_barrier_work < np.inf else None

    def has_time_for(self, step_work: float) -> bool:
        """A factorisation cannot be interrupted. Work is in nominal nanoseconds."""
        return step_work <= max(_MOST_OVERRUN * 1e9 * self.meter.time_left, CHEAP_WORK)

    @property
    def best(self) -> Plan:
        """The cheapest plan. Its work is infinite if one step would far outlast the time limit."""
        plan = self._cheapest
        return plan if self.has_time_for(plan.step_work) else Plan(np.inf, False, np.inf)

    @cached_property
    def _cheapest(self) -> Plan:
        semismooth, chi = self.semismooth, self.model.chi
        is_nonsmooth = self.model.nonsmooth or chi.has_lower or chi.has_upper
        limit = min(
            (_SEMISMOOTH_RISK if is_nonsmooth else 1) * semismooth.dense.work,
            ITERATIVE_RISK * semismooth.iterative.work,
        )
        limit = max(limit, 10 * CHEAP_WORK)
        if self._least_barrier_work <= limit and self.barrier and self.barrier.work <= limit:
            return Plan(self.barrier.work, True, self.barrier.step_work, self.barrier)
        plan = semismooth.best
        return Plan(plan.work, plan.is_direct, plan.step_work)
