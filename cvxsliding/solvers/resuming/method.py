"""Semismooth Newton steps from the last answer.

When only Parameters have changed, the same kinks and constraints tend to hold. A step or two then
give the exact answer, in less time than it would take to split the program again. Nothing makes
the steps converge from further off, so they are given up early, and tried less often if they fail.
"""

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import Array, join
from cvxsliding.judge.layout import Layout
from cvxsliding.program import Answer, Program
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.resuming.conditions import Conditions, count_entries
from cvxsliding.solvers.resuming.jacobian import Jacobian, Pattern

# Beyond these, the finish's dense blocks repay the cost of splitting and planning again.
_MOST_ENTRIES, _MOST_FLOPS = 1e5, 2e7
_MOST_STEPS = 12
# An error this large comes from a guess of the active rows that has no solution.
_HOPELESS = 1e3
# The judge is asked at this share of the tolerance, which is about what it wants of each column.
_READY = 1e-4
_LONGEST_PAUSE = 32

Answers = Iterator[tuple[Answer, float]]
"""Each with the largest residual of its conditions."""


@dataclass
class _Last:
    shape: Hashable
    duals: Array
    of_bounds: Array


class Resumption:
    """What one problem keeps for these steps."""

    def __init__(self) -> None:
        self._last: _Last | None = None
        self._pattern: Pattern | None = None
        self._failures = self._pause = 0

    def remember(self, program: Program, answer: Answer | None) -> None:
        """An optimal answer as the judge has completed it, or None."""
        self._last = None
        if answer and program.terms:
            duals = join([answer.duals[term] for term in program.terms])
            self._last = _Last(_shape(program), duals.copy(), answer.bound_duals)

    def answers(self, layout: Layout, x: Array, meter: Meter, tol: float) -> Answers:
        """Answers worth judging. To be asked for another counts as a failure."""
        last = self._last
        self._pause -= 1
        if not last or self._pause >= 0 or last.shape != _shape(layout.program):
            return
        if count_entries(layout) > _MOST_ENTRIES or any(g.is_spectral for g, _ in layout):
            return
        failures, self._failures = self._failures, self._failures // 2
        with contextlib.suppress(np.linalg.LinAlgError):
            yield from self._steps(Conditions(layout), x, last, meter, tol)
        self._failures = min(2 * failures + 1, 2 * _LONGEST_PAUSE)
        self._pause = self._failures // 2

    def _steps(
        self, conditions: Conditions, x: Array, last: _Last, meter: Meter, tol: float
    ) -> Answers:
        jacobian = Jacobian(conditions, self._pattern)
        self._pattern = jacobian.pattern
        if self._pattern.flops > _MOST_FLOPS:
            return
        state, is_refused = conditions.start(x, last.duals, last.of_bounds), False
        for _ in range(_MOST_STEPS):
            if not state.error < _HOPELESS or meter.time_left < 0:
                return
            dx, dy = jacobian.direction(state)
            meter.newton_steps += 1
            state = conditions.state(state.x + dx, state.y + dy)
            if state.error <= _READY * tol:
                yield conditions.answer(state), state.error
                if is_refused:
                    return
                is_refused = True


def _shape(program: Program) -> Hashable:
    return program.size, *((type(term.function), term.argument.size) for term in program.terms)
