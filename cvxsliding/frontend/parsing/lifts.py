"""Nonlinear atoms lifted to new columns t = g(Kx + c), so that all above them is affine.

These placeholder columns are resolved in `assembly.py`: each becomes a term of the objective or an
epigraph variable.
"""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.running_max import RunningMax
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Term


@dataclass
class Lift:
    """A nonlinear atom, which the expressions above it see as placeholder columns of x."""

    term: Term
    start: int
    _last: tuple[bytes, Term | None] | None = None

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.term.function.groups)

    def weighted(self, weights: Array) -> Term | None:
        """Return the sum of the groups of positive weight. The same weights give the same term."""
        if self._last is None or self._last[0] != weights.tobytes():
            groups = np.flatnonzero(weights > 0)
            term = None
            if len(groups):
                part = self.term.restricted(groups)
                term = Term(part.function.scaled(weights[groups]), part.argument, part.sources)
            self._last = weights.tobytes(), term
        return self._last[1]


@dataclass
class RunningLift:
    """Placeholder columns for `cummax` of each `width` consecutive entries.

    The running maxima depend on each other, so they are resolved together.
    """

    argument: Affine
    width: int
    start: int
    sources: list[object]

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.argument.size)

    def weighted(self, weights: Array) -> Term | None:
        """Return the sum of the entries whose weight is positive."""
        function = RunningMax(np.maximum(weights, 0.0).reshape(-1, self.width), self.width)
        groups = np.flatnonzero(function.weights.any(axis=1))
        if not len(groups):
            return None
        return Term(function, self.argument, self.sources).restricted(groups)

    @property
    def function(self) -> RunningMax:
        return RunningMax(np.ones(self.argument.size).reshape(-1, self.width), self.width)
