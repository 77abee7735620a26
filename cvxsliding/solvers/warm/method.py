"""Newton steps from the last answer, in less time than it would take to split the program again.

When only Parameters have changed, the same kinks and constraints tend to hold. A semismooth Newton
step or two on the KKT conditions (`conditions.py`) then give the exact answer. Where many change,
interior-point steps (`barrier.py`) take over.
"""

from cvxsliding.judge.stacked import StackedProgram
from cvxsliding.solvers.base import Context, Iteration, Method, Start
from cvxsliding.solvers.proposals import Resumed
from cvxsliding.solvers.warm.barrier import WarmBarrier
from cvxsliding.solvers.warm.conditions import Conditions
from cvxsliding.solvers.warm.jacobian import Jacobian
from cvxsliding.solvers.warm.lifted import Lifted
from cvxsliding.solvers.warm.rows import READY

# The barrier would take about as many.
_MOST_STEPS = 8
# An error this large comes from a guess of the active rows that has no solution.
_HOPELESS = 1e3
# After the first step, an error that grows by this factor seldom comes down again.
_SETBACK = 2.0
# Above this, one more step costs less than the judge's search for near-null directions.
_EXACT = 1e-14


class ResumedNewton(Method[StackedProgram]):
    @classmethod
    def applies(cls, model: StackedProgram, start: Start, context: Context) -> bool:
        return context.cache.warm.serves(model) and context.cache.warm.has_same_rows(model)

    def iterate(self) -> Iteration:
        memory, goal = self.context.cache.warm, READY * self.tol
        rows, y = memory.start(self.model)
        conditions = Conditions(rows)
        jacobian = Jacobian(conditions, memory.patterns[ResumedNewton])
        state = conditions.start(self.start.x, y)
        limit = _HOPELESS
        for number in range(_MOST_STEPS):
            if not state.error < limit or self.meter.time_left < 0:
                break
            limit = min(_SETBACK * state.error, _HOPELESS) if number else limit
            dx, dy = jacobian.direction(state)
            self.meter.newton_steps += 1
            was_ready = state.error <= goal
            state = conditions.state(state.x + dx, state.y + dy)
            is_final = state.error <= _EXACT or was_ready or number + 1 == _MOST_STEPS
            if is_final and state.error <= goal:
                yield Resumed(conditions.answer(state), state.error)
        return self.start


class ResumedBarrier(Method[StackedProgram]):
    @classmethod
    def applies(cls, model: StackedProgram, start: Start, context: Context) -> bool:
        return context.cache.warm.serves(model)

    def iterate(self) -> Iteration:
        memory = self.context.cache.warm
        rows, y = memory.start(self.model)
        lifted = Lifted(rows, memory.graphs)
        memory.graphs = lifted.graphs
        if any(part.uses_eigenbasis for part in lifted.graphs.cones):
            return self.start
        point = lifted.extended(self.start.x, y, memory.lifted_point)
        barrier = WarmBarrier(lifted, memory.patterns[ResumedBarrier], point, self.meter)
        memory.lifted_point = None
        for answer, error in barrier.answers(self.tol):
            memory.lifted_point = barrier.iterate
            yield Resumed(answer, error)
        return self.start
