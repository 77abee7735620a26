"""How a solve ends, and why."""

from dataclasses import dataclass, field
from enum import StrEnum

from cvxsliding.arrays import Array
from cvxsliding.judge.judge import Verdict
from cvxsliding.model.blocks import Block
from cvxsliding.program import Answer, Term

LIMIT = "user_limit"


class StopReason(StrEnum):
    PASSED = "passed"
    """The stopping test passed, or a certificate did."""
    MAX_ITERS = "max_iters"
    TIME_LIMIT = "time_limit"
    CALLBACK = "callback"
    INTERRUPT = "interrupt"
    STALL = "stall"
    """No method could reduce the error any further."""
    ROUNDING = "rounding"
    """The rounding error of the data at the best point is larger than the tolerance."""
    SCHEDULE = "schedule"
    """A published algorithm completed its schedule, and the result could not be confirmed."""


@dataclass(frozen=True)
class Outcome:
    status: str
    verdict: Verdict | None = None
    dual_residual: float | None = None
    duals: dict[Block, Array] = field(default_factory=dict)
    """The duals of the model's own blocks, for the next start."""
    relaxation: dict[Term, Array] = field(default_factory=dict)
    """If constraints conflict by less than the tolerance, the shifts that would end that."""
    certificate: Answer | None = None
    """The duals that prove an infeasible model so."""
    reason: StopReason = StopReason.PASSED
