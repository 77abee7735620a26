"""Why a solve ends."""

from enum import StrEnum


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
