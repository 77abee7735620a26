"""How long a method may go on after the best-suited one has failed."""

from collections.abc import Iterator
from dataclasses import replace

from cvxsliding.solvers.meter import Meter, OutOfWork
from cvxsliding.solvers.proposals import Candidate, Proposal

# The judge is asked for the error once this fraction of the allowance is left.
_LAST_PART = 0.3


def while_improving(
    proposals: Iterator[Proposal], meter: Meter, allowance: float
) -> Iterator[Proposal]:
    """Pass the proposals on until they have taken this much work without progress."""
    meter.work_limit = meter.work + allowance
    is_reviewed = False
    try:
        for proposal in proposals:
            if not isinstance(proposal, Candidate):
                yield proposal
                continue
            is_late = meter.work_limit - meter.work < _LAST_PART * allowance
            if is_late and not is_reviewed and not proposal.estimate.kkt_error <= 1:
                proposal = replace(proposal, wants_review=True)
                is_reviewed = True
            yield proposal
            if proposal.is_progress:
                meter.work_limit = meter.work + allowance
                is_reviewed = False
    except OutOfWork:
        pass
    finally:
        meter.work_limit = float("inf")
