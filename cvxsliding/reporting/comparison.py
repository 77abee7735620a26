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
    error: str | None = None
    """The solver's own message, if it failed."""


@dataclass(frozen=True)
class Comparison:
    ours: Run
    theirs: Run
    distance: float
    """Between the two points, in the 2-norm; NaN unless both solvers gave one."""
    agrees: bool
    inconclusive: str | None = None
    """Why nothing can be concluded, where a solver failed or stopped short of an answer."""

    def __str__(self) -> str:
        lines = [f"{'solver':<12}{'status':<20}{'value':>18}{'violation':>11}{'time':>11}"]
        lines += [
            f"{run.solver:<12}{run.status:<20}{run.value:>18.10g}{run.violation:>11.1e}"
            f"{run.time:>9.3g} s"
            for run in (self.ours, self.theirs)
        ]
        if not math.isnan(self.distance):
            lines.append(f"Distance between the points: {self.distance:.2e}")
        if self.inconclusive:
            lines.append(f"The check is inconclusive: {self.inconclusive}")
        else:
            lines.append("The solvers agree." if self.agrees else "The solvers DISAGREE.")
        return "\n".join(lines)

    __repr__ = __str__
