"""The record of a solve's iterations, and who is told of each."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import ResidualEstimate


@dataclass(frozen=True)
class Progress:
    """The state after one outer iteration. Counts and time are cumulative."""

    iteration: int
    phase: str
    objective: float
    gap: float | None
    primal_residual: float
    dual_residual: float
    gradient_evals: int
    inner_iters: int
    newton_steps: int
    time: float


class History:
    """`sense` is -1 where the user maximises. An observer that returns true asks for a stop."""

    def __init__(
        self, meter: Meter, observers: Sequence[Callable[[Progress], object]] = (), sense: float = 1
    ) -> None:
        self.rows: list[Progress] = []
        self.is_stopped = False
        self._meter = meter
        self._observers = observers
        self._sense = sense
        self._estimate = ResidualEstimate(np.nan, np.nan, np.nan, np.inf)

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, phase: str, estimate: ResidualEstimate | None = None) -> None:
        """Without an estimate, the row repeats the last one's."""
        self._estimate = estimate = estimate or self._estimate
        progress = Progress(
            len(self.rows) + 1,
            phase,
            self._sense * estimate.objective,
            estimate.gap,
            estimate.primal_residual,
            estimate.dual_residual,
            self._meter.tally.gradients,
            self._meter.inner_iters,
            self._meter.newton_steps,
            time.perf_counter() - self._meter.started,
        )
        self.rows.append(progress)
        for observer in self._observers:
            self.is_stopped |= bool(observer(progress))
