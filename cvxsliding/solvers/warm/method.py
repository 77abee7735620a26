"""Newton steps from the last answer, in less time than it would take to split the program again.

When only Parameters have changed, the same kinks and constraints tend to hold. A semismooth step
or two then give the exact answer. Where many change, barrier steps take over. Nothing makes either
kind converge from further off, so each is given up early, and tried less often if it fails.
"""

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from cvxsliding.arrays import Array, join
from cvxsliding.judge.stacked import StackedProgram
from cvxsliding.program import Answer, Program
from cvxsliding.solvers.ipm.lifting import TooManyUnknownsError
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.warm.barrier import WarmBarrier
from cvxsliding.solvers.warm.conditions import Conditions
from cvxsliding.solvers.warm.jacobian import Jacobian
from cvxsliding.solvers.warm.lifted import Graphs, Lifted
from cvxsliding.solvers.warm.pattern import KeptPattern
from cvxsliding.solvers.warm.rows import READY, Rows, count_entries

# Beyond this, the finish's dense blocks repay the cost of splitting and planning again.
_MOST_ENTRIES = 1e5
# About as many as the barrier would take.
_MOST_STEPS = 8
# An error this large comes from a guess of the active rows that has no solution.
_HOPELESS = 1e3
# After the first step, an error that grows by this factor seldom comes down again.
_SETBACK = 2.0
# Above this, one more step costs less than the judge's search for valleys.
_EXACT = 1e-14
_MOST_ANSWERS, _LONGEST_PAUSE = 2, 32

Answers = Iterator[tuple[Answer, float]]
"""Each with the largest residual of its conditions."""


@dataclass
class _Last:
    shapes: list[Hashable]
    duals: list[Array]
    of_bounds: Array


class _Attempts:
    """Of one kind of steps, which are tried less often while they fail."""

    def __init__(self) -> None:
        self._failures = self._pause = 0

    def made(self, answers: Answers) -> Answers:
        """To be asked for another answer than there is counts as a failure."""
        self._pause -= 1
        if self._pause >= 0:
            return
        failures, self._failures = self._failures, self._failures // 2
        with contextlib.suppress(np.linalg.LinAlgError, TooManyUnknownsError):
            yield from islice(answers, _MOST_ANSWERS)
        self._failures = min(2 * failures + 1, 2 * _LONGEST_PAUSE)
        self._pause = self._failures // 2


class Resumption:
    """What one problem keeps for these steps."""

    def __init__(self) -> None:
        self._last: _Last | None = None
        self._attempts, self._patterns = (_Attempts(), _Attempts()), (KeptPattern(), KeptPattern())
        self._graphs: Graphs | None = None
        self._lifted_point: Array | None = None

    def remember(self, program: Program, answer: Answer | None) -> None:
        """An optimal answer as the judge has completed it, or None."""
        self._last = None
        if answer and program.terms:
            duals = [answer.duals[term].copy() for term in program.terms]
            self._last = _Last(_shapes(program), duals, answer.bound_duals)

    def answers(self, stacked: StackedProgram, x: Array, meter: Meter, tol: float) -> Answers:
        """Answers worth judging."""
        last = self._last
        if not last or len(last.of_bounds) != stacked.size or not stacked.height:
            return
        if count_entries(stacked) > _MOST_ENTRIES or any(g.is_spectral for g, _ in stacked):
            return
        rows, shapes, duals = Rows(stacked), _shapes(stacked.program), last.duals
        if shapes != last.shapes:  # a weight of zero takes rows out of its term
            known = dict(zip(last.shapes, duals, strict=True))
            terms = zip(shapes, stacked.program.terms, strict=True)
            duals = [known.get(shape, np.zeros(term.argument.size)) for shape, term in terms]
        start = rows, x, rows.duals(join(duals), last.of_bounds), meter, tol
        if shapes == last.shapes:
            yield from self._attempts[0].made(self._semismooth(*start))
        yield from self._attempts[1].made(self._barrier(*start))

    def _semismooth(self, rows: Rows, x: Array, y: Array, meter: Meter, tol: float) -> Answers:
        conditions = Conditions(rows)
        jacobian, state = Jacobian(conditions, self._patterns[0]), conditions.start(x, y)
        limit = _HOPELESS
        for number in range(_MOST_STEPS):
            if not state.error < limit or meter.time_left < 0:
                return
            limit = min(_SETBACK * state.error, _HOPELESS) if number else limit
            dx, dy = jacobian.direction(state)
            meter.newton_steps += 1
            before, state = state.error, conditions.state(state.x + dx, state.y + dy)
            is_final = state.error <= _EXACT or before <= READY * tol or number + 1 == _MOST_STEPS
            if is_final and state.error <= READY * tol:
                yield conditions.answer(state), state.error

    def _barrier(self, rows: Rows, x: Array, y: Array, meter: Meter, tol: float) -> Answers:
        lifted = Lifted(rows, self._graphs)
        self._graphs = lifted.graphs
        if any(part.is_turned for part in lifted.graphs.cones):
            return
        point = lifted.extended(x, y, self._lifted_point)
        barrier, self._lifted_point = WarmBarrier(lifted, self._patterns[1], point, meter), None
        for found in barrier.answers(tol):
            self._lifted_point = barrier.iterate
            yield found


def _shapes(program: Program) -> list[Hashable]:
    return [(type(t.function), t.function.is_constraint, t.argument.size) for t in program.terms]
