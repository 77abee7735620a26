"""What `cross_check` returns."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Run:
    solver: str
    status: str
    value: float
    time: float
    violation: float
    """The worst violation of a constraint, relative to the size of its sides and of the point."""


@dataclass(frozen=True)
class Comparison:
    ours: Run
    theirs: Run
    distance: float
    """Between the two points, in the 2-norm; NaN unless both solvers gave one."""
    agrees: bool

    def __str__(self) -> str:
        lines = [f"{'solver':<12}{'status':<20}{'value':>18}{'violation':>11}{'time':>11}"]
        lines += [
            f"{run.solver:<12}{run.status:<20}{run.value:>18.10g}{run.violation:>11.1e}"
            f"{run.time:>9.3g} s"
            for run in (self.ours, self.theirs)
        ]
        if not math.isnan(self.distance):
            lines.append(f"Distance between the points: {self.distance:.2e}")
        return "\n".join([*lines, "The solvers agree." if self.agrees else "The solvers DISAGREE."])

    __repr__ = __str__
