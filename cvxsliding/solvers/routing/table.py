"""The table of methods. Within a role, the first row that applies is chosen."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any

from cvxsliding.jit import repays_loading
from cvxsliding.model.model import Model
from cvxsliding.solvers.admm.method import ADMM
from cvxsliding.solvers.base import Context, Method, Start
from cvxsliding.solvers.dual_newton import DualNewton
from cvxsliding.solvers.first_order.data_terms import DataTerms
from cvxsliding.solvers.first_order.lbfgs import LBFGS
from cvxsliding.solvers.first_order.sliding import AdaptiveSliding
from cvxsliding.solvers.first_order.smooth_norms import NormsAsLosses
from cvxsliding.solvers.ipm.method import Barrier
from cvxsliding.solvers.published.run import PublishedRun
from cvxsliding.solvers.semismooth.method import SemismoothNewton, ShortSemismoothNewton
from cvxsliding.solvers.warm.method import ResumedBarrier, ResumedNewton
from cvxsliding.solvers.working_set.basis_pursuit import BasisPursuit
from cvxsliding.solvers.working_set.column_pool import is_dense
from cvxsliding.solvers.working_set.proximal_newton import ProximalNewton
from cvxsliding.solvers.working_set.restricted_sliding import WorkingSetSliding

# Without compiled coordinate descent, sparse data costs about this many more gradients.
_GRADIENTS_LOST = 150


class Role(Enum):
    """When a method runs. `route.py` takes the roles in this order."""

    RESUME = "before the presolve, from the last answer"
    SPECTRAL = "in place of sliding"
    OPENING = "before sliding, to its own end"
    FAST_PATH = "before sliding, while it looks cheaper than the finish"
    SCREENING = "before sliding, where no fast path applies"
    SLIDING = "while it looks cheaper than the finish"
    FINISH = "last, in the order of `finish.py`"
    PUBLISHED = "alone, when the user names it"


@dataclass(frozen=True)
class Row:
    method: type[Method[Any]]
    role: Role
    name: str
    """The name under which the literature knows the method."""
    reason: str
    """Why it is chosen, as a clause that can follow "because"."""
    pays: Callable[[Model, Start, Context], bool] = lambda *_: True
    """Whether it is worth choosing where it applies."""

    def begin(self, model: Any, start: Start, context: Context, why: str = "") -> Method[Any]:
        """Announce the method and set it up. `why` says why the one before it gave way."""
        context.announce(self.name, f"{why}, and {self.reason}" if why else self.reason)
        return self.method(model, start, context)


def _coordinate_descent_pays(model: Model, start: Start, context: Context) -> bool:
    if WorkingSetSliding.applies(model, start, context) and model.f.is_quadratic and start.x.any():
        return False  # along a path, the Gram matrix of one working set serves many solves
    lost = _GRADIENTS_LOST * (model.f.work + 2 * model.h.operator.work)
    return is_dense([block.operator for block in DataTerms.blocks_of(model)]) or repays_loading(
        lost
    )


METHODS = (
    Row(ResumedNewton, Role.RESUME, "warm semismooth Newton",
        "only Parameters have changed, so the same constraints may still be active"),
    Row(ResumedBarrier, Role.RESUME, "warm interior-point method",
        "only Parameters have changed, but too many constraints for Newton steps alone"),
    Row(ADMM, Role.SPECTRAL, "ADMM",
        "the model has a function of eigenvalues or singular values"),
    Row(DualNewton, Role.OPENING, "dual Newton",
        "the objective is separable and strictly convex, under few linear rows"),
    Row(LBFGS, Role.FAST_PATH, "L-BFGS",
        "the model is large, smooth and unconstrained"),
    Row(BasisPursuit, Role.FAST_PATH, "augmented Lagrangian on lassos",
        "the model asks for a sparse solution of wide, dense equations"),
    Row(ProximalNewton, Role.FAST_PATH, "proximal Newton with coordinate descent",
        "a separable penalty or bounds can hold many columns of large data still",
        _coordinate_descent_pays),
    Row(NormsAsLosses, Role.FAST_PATH, "sliding on smooth norms",
        "the 2-norm of a long residual is smooth while it is not zero"),
    Row(WorkingSetSliding, Role.SCREENING, "sliding on working sets",
        "a penalty or bounds make the solution sparse, under large dense data"),
    Row(AdaptiveSliding, Role.SLIDING, "adaptive gradient sliding",
        "it is the default, and only multiplies by the data"),
    Row(ShortSemismoothNewton, Role.FINISH, "a few semismooth Newton steps",
        "the point is already close"),
    Row(Barrier, Role.FINISH, "primal-dual interior-point method",
        "its KKT system can be factorised"),
    Row(SemismoothNewton, Role.FINISH, "proximal method of multipliers",
        "its semismooth Newton steps are affordable"),
    Row(PublishedRun, Role.PUBLISHED, "RF-SGS or RF-ASSGS as published",
        "the option `algorithm` asks for it"),
)  # fmt: skip
ROW_OF = {row.method: row for row in METHODS}


def chosen(role: Role, model: Model, start: Start, context: Context) -> Row | None:
    for row in METHODS:
        is_fit = row.role is role and row.method.applies(model, start, context)
        if is_fit and row.pays(model, start, context):
            return row
    return None
