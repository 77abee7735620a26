"""Warnings that point at the user's own line."""

import inspect
import warnings

import cvxpy as cp

from cvxsliding.frontend.stock_solvers import came_by_default, is_matrix_free
from cvxsliding.reporting.endings import ending
from cvxsliding.solvers.stopping import StopReason

_OWN_PACKAGES = ("cvxpy", "cvxsliding")
# After the other endings, the user's own settings are the way forward.
_WORTH_A_FALLBACK = (StopReason.STALL, StopReason.ROUNDING)


def warn(message: str) -> None:
    """Warn at the first caller outside CVXPY and this package, however we were reached."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OWN_PACKAGES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def describe_ending(problem: cp.Problem) -> str:
    cause = ending(problem.solver_stats.extra_stats.stop_reason).cause
    return f"rf_sliding ended with status {problem.status} because {cause}."


def warn_of_inaccuracy(problem: cp.Problem, remark: str = "") -> None:
    """Warn of an inaccurate ending. The opening words are CVXPY's, since users filter on them."""
    reason = problem.solver_stats.extra_stats.stop_reason
    sentences = ["Solution may be inaccurate.", describe_ending(problem), ending(reason).advice]
    if reason in _WORTH_A_FALLBACK and not is_matrix_free(problem):
        sentences.append('With fallback="CLARABEL", a conic solver takes over in such a case.')
    if came_by_default.get():
        sentences.append("Options go to as_default, which sets the caller's own aside.")
    warn(" ".join([*sentences, remark]).rstrip())
