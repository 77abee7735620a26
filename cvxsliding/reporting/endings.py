"""Why a solve stopped, and what to do about it, in words."""

from typing import NamedTuple

from cvxsliding.solvers.stopping import StopReason


class Advice(NamedTuple):
    cause: str
    """A clause that can follow "because"."""
    advice: str


_ENDINGS: dict[str, Advice] = {
    StopReason.PASSED: Advice(
        "the stopping test passed",
        "The result could not be confirmed to the full tolerance. Rescale the data, or loosen tol.",
    ),
    StopReason.MAX_ITERS: Advice(
        "it reached max_iters",
        "Raise max_iters, or ask for less accuracy.",
    ),
    StopReason.TIME_LIMIT: Advice(
        "it reached time_limit",
        "Raise time_limit, or ask for less accuracy.",
    ),
    StopReason.CALLBACK: Advice(
        "the callback returned a true value",
        "A callback that only watches must return None or False.",
    ),
    StopReason.INTERRUPT: Advice(
        "it was interrupted",
        "Solve again to go on from this point.",
    ),
    StopReason.STALL: Advice(
        "no method could reduce the error any further",
        "More iterations will not help. Check that the optimum is attained and that the "
        "constraints leave some room, rescale the data, or loosen tol.",
    ),
    StopReason.ROUNDING: Advice(
        "rounding error at this point is larger than the tolerance",
        "More iterations will not help. Centre and rescale the data so that large terms do not "
        "cancel, or loosen tol.",
    ),
    StopReason.SCHEDULE: Advice(
        "the published schedule ended at a point whose accuracy could not be confirmed",
        'Check any L, mu, delta0 or sigma that you gave, lower epsilon, or use algorithm="auto".',
    ),
}


def ending(stop_reason: str | None) -> Advice:
    """Return the words for the `stop_reason` of a solve that has just ended."""
    assert stop_reason is not None
    return _ENDINGS[stop_reason]
