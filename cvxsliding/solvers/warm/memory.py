"""What a problem keeps so that its next solve can resume from the last answer."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import Array, join
from cvxsliding.judge.stacked import StackedProgram
from cvxsliding.program import Answer, Program
from cvxsliding.solvers.warm.lifted import Graphs, Lifted
from cvxsliding.solvers.warm.pattern import PatternCache
from cvxsliding.solvers.warm.rows import Rows, count_entries

# Beyond this, the finish's dense blocks repay the cost of splitting and planning again.
_MOST_ENTRIES = 1e5
_LONGEST_PAUSE = 32


class Backoff:
    """An exponential back-off, counted in solves."""

    def __init__(self) -> None:
        self._failures = self._failures_before = self._pause = 0

    def begin(self) -> bool:
        """Return whether the pause is over. The attempt counts as a success until it fails."""
        self._pause -= 1
        if self._pause < 0:
            self._failures_before = self._failures
            self._failures //= 2
        return self._pause < 0

    def fail(self) -> None:
        self._failures = min(2 * self._failures_before + 1, 2 * _LONGEST_PAUSE)
        self._pause = self._failures // 2


@dataclass(frozen=True)
class _LastAnswer:
    shapes: list[Hashable]
    duals: list[Array]
    bound_duals: Array


class WarmMemory:
    def __init__(self) -> None:
        self.backoffs: dict[type, Backoff] = defaultdict(Backoff)
        self.patterns: dict[type, PatternCache] = defaultdict(PatternCache)
        """The symbolic factor of each method's Newton system."""
        self.iterate: Array | None = None
        """The interior point behind the warm barrier's last answer."""
        self._graphs: Graphs | None = None
        self._last: _LastAnswer | None = None
        self._start: tuple[Rows, Array] | None = None

    def remember(self, program: Program, answer: Answer | None) -> None:
        """Keep an optimal answer as the judge has completed it, or forget the last one."""
        self._last = self._start = None
        if answer and program.terms:
            duals = [answer.duals[term].copy() for term in program.terms]
            self._last = _LastAnswer(_shapes(program), duals, answer.bound_duals)

    def keep_iterate(self, iterate: Array | None) -> None:
        self.iterate = iterate

    def lifted(self, rows: Rows) -> Lifted:
        """Return the rows in conic form, with the last solve's graphs if they still hold."""
        lifted = Lifted(rows, self._graphs)
        self._graphs = lifted.graphs
        return lifted

    def serves(self, stacked: StackedProgram) -> bool:
        """Return whether there is a last answer, and the program is small enough to resume."""
        if not self._last or len(self._last.bound_duals) != stacked.size or not stacked.height:
            return False
        is_spectral = any(function.is_spectral for function, _ in stacked)
        return not is_spectral and count_entries(stacked) <= _MOST_ENTRIES

    def has_same_rows(self, stacked: StackedProgram) -> bool:
        """Return whether the terms have kept their shapes. A weight of zero takes rows out."""
        return bool(self._last and self._last.shapes == _shapes(stacked.program))

    def start(self, stacked: StackedProgram) -> tuple[Rows, Array]:
        """Return the program's rows, and the last answer's duals for them."""
        if self._start is None or self._start[0].stacked is not stacked:
            assert self._last
            duals = self._last.duals
            if not self.has_same_rows(stacked):
                known = dict(zip(self._last.shapes, duals, strict=True))
                terms = zip(_shapes(stacked.program), stacked.program.terms, strict=True)
                duals = [known.get(shape, np.zeros(term.argument.size)) for shape, term in terms]
            rows = Rows(stacked)
            self._start = rows, rows.duals(join(duals), self._last.bound_duals)
        return self._start


def _shapes(program: Program) -> list[Hashable]:
    return [(type(t.function), t.function.is_constraint, t.argument.size) for t in program.terms]
