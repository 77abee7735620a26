"""Newton steps from the last answer, in less time than it would take to split the program again.

When only Parameters have changed, the same kinks and constraints tend to hold. A semismooth Newton
step or two on the KKT conditions (`conditions.py`) then give the exact answer. Where many change,
interior-point steps (`barrier.py`) take over.
"""

from cvxsliding.judge.stacked import StackedProgram
from cvxsliding.solvers.base import Context, Iteration, Method, Start
from cvxsliding.solvers.proposals import Resumed
from cvxsliding.solvers.warm.barrier import WarmBarrier
from cvxsliding.solvers.warm.conditions import KKTConditions
from cvxsliding.solvers.warm.jacobian import Jacobian
from cvxsliding.solvers.warm.rows import PROPOSAL_FRACTION

# The warm interior-point method would take about as many.
_MOST_STEPS = 8
# An error this large comes from a guess of the active set that has no solution.
_HOPELESS = 1e3
# After the first step, an error that grows by this factor seldom comes down again.
_MOST_GROWTH = 2.0
# Above this, one more step costs less than the judge's search for near-null directions.
_EXACT = 1e-14


class ResumedNewton(Method[StackedProgram]):
    """Full semismooth Newton steps. On a QP this is the primal-dual active-set method."""

    @classmethod
    def applies(cls, model: StackedProgram, start: Start, context: Context) -> bool:
        return context.cache.warm.serves(model) and context.cache.warm.has_same_rows(model)

    def iterate(self) -> Iteration:
        memory = self.context.cache.warm
        goal = PROPOSAL_FRACTION * self.tol
        rows, y = memory.start(self.model)
        conditions = KKTConditions(rows, self.start.x, y)
        jacobian = Jacobian(conditions, memory.patterns[ResumedNewton])
        point = conditions.start
        limit = _HOPELESS
        for number in range(_MOST_STEPS):
            if not point.error < limit or self.meter.time_left < 0:
                break
            limit = min(_MOST_GROWTH * point.error, _HOPELESS) if number else limit
            dx, dy = jacobian.direction(point)
            self.meter.newton_steps += 1
            was_ready = point.error <= goal
            point = conditions.at(point.x + dx, point.y + dy)
            is_final = point.error <= _EXACT or was_ready or number + 1 == _MOST_STEPS
            if is_final and point.error <= goal:
                yield Resumed(conditions.answer(point), point.error)
        return self.start


class ResumedBarrier(Method[StackedProgram]):
    """Warm-started interior-point steps, for when much of the active set changes."""

    @classmethod
    def applies(cls, model: StackedProgram, start: Start, context: Context) -> bool:
        return context.cache.warm.serves(model)

    def iterate(self) -> Iteration:
        memory = self.context.cache.warm
        rows, y = memory.start(self.model)
        lifted = memory.lifted(rows)
        if any(cone.uses_eigenbasis for cone in lifted.graphs.cones):
            return self.start
        point = lifted.extended(self.start.x, y, memory.iterate)
        barrier = WarmBarrier(lifted, memory.patterns[ResumedBarrier], point, self.meter)
        memory.keep_iterate(None)
        for answer, error in barrier.answers(self.tol):
            memory.keep_iterate(barrier.iterate)
            yield Resumed(answer, error)
        return self.start
