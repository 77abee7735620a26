"""`cummax`, whose entries depend on each other, so that they are settled together."""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.running_max import RunningMax
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Term


@dataclass
class RunningLift:
    """Placeholder columns for the running maxima of each `width` consecutive entries."""

    argument: Affine
    width: int
    start: int
    sources: list[object]

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.argument.size)

    def weighted(self, weights: Array) -> Term | None:
        """The sum of the entries whose weight is positive."""
        function = RunningMax(np.maximum(weights, 0.0).reshape(-1, self.width), self.width)
        groups = np.flatnonzero(function.weights.any(axis=1))
        return (
            Term(function, self.argument, self.sources).restricted(groups) if len(groups) else None
        )

    @property
    def function(self) -> RunningMax:
        return RunningMax(np.ones(self.argument.size).reshape(-1, self.width), self.width)
