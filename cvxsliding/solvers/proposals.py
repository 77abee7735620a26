"""What a method yields and receives. None of it is a status: only the judge grants those."""

from collections.abc import Callable
from dataclasses import dataclass

from cvxsliding.arrays import Array
from cvxsliding.model.model import Duals
from cvxsliding.program import Answer


@dataclass(frozen=True)
class ResidualEstimate:
    """A method's own cheap measure of an iterate, which decides when the judge is asked."""

    objective: float
    primal_residual: float
    dual_residual: float
    kkt_error: float
    """The worst of the errors, each over what the tolerance allows. At 1 the judge is asked."""
    gap: float | None = None
    """A proven bound on the error of the objective, where the method has one."""


@dataclass(frozen=True)
class Candidate:
    """The end of one outer iteration."""

    x: Array
    duals: Callable[[], Duals]
    """They are computed on demand, because few candidates are ever judged."""
    estimate: ResidualEstimate
    phase: str
    is_second_order: bool = False
    """Whether a step or two more would gain several digits."""
    wants_review: bool = False
    """Whether the judge is to be asked even though the method does not expect it to pass."""


@dataclass(frozen=True)
class FarkasCertificate:
    """Duals of the constraints and bounds that seem to show that no point meets them all."""

    x: Array
    """A point at which the constraints are nearly met, if there is any such point."""
    duals: Duals


@dataclass(frozen=True)
class Ray:
    """A direction along which the objective seems to fall for ever, from a feasible point."""

    x: Array
    direction: Array


@dataclass(frozen=True)
class Ending:
    """The point that a published algorithm returns, when its schedule or a limit ends it."""

    candidate: Candidate
    witness: Candidate | None = None
    """For a complete schedule, the iterate whose duals bound the optimum best."""
    is_guaranteed: bool = False
    """Whether the theorem alone vouches for it: an exact schedule with proven constants."""


class SearchStep:
    """One step of a search for a certificate, so that the limits and the callback see it too."""


@dataclass(frozen=True)
class Resumed:
    """An answer to the program itself, from a method that runs before the presolve."""

    answer: Answer
    dual_residual: float


Proposal = Candidate | FarkasCertificate | Ray | Ending | SearchStep | Resumed


@dataclass(frozen=True)
class Rejection:
    """What a method receives when the judge has seen its candidate, and the solve goes on."""

    kkt_error: float
    """The judge's largest error over its allowance, for the method to aim by."""
    is_progress: bool
    """Whether the error is far below that of every earlier point."""
