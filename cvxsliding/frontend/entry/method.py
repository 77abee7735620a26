"""The function behind `prob.solve(method="rf_sliding")`."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxsliding.frontend.entry.geometric import LogLogProblem, is_geometric
from cvxsliding.frontend.entry.solve import Solve
from cvxsliding.frontend.entry.warning import describe_ending, warn, warn_of_inaccuracy
from cvxsliding.frontend.errors import UnsupportedProblemError
from cvxsliding.frontend.stock_solvers import (
    fallback_route,
    is_matrix_free,
    stock_route,
    stock_solvers,
)
from cvxsliding.options import Options


class _MethodName(str):
    """A name that pickles by reference, so that a worker process imports and registers us."""

    def __reduce_ex__(self, protocol: object) -> str:
        return "METHOD"


METHOD: str = _MethodName("rf_sliding")

_POSITIONAL = ("solver", "warm_start", "verbose")
# These steer CVXPY's canonicalisation and output, so they matter only to a fallback.
STOCK_KEYWORDS = ("enforce_dpp", "ignore_dpp", "canon_backend", "solver_verbose", "bibtex")
# Libraries pass these whatever the method. They are for their own solver, and others reject them.
_IGNORED = ("solver", "use_quad_obj")
# These say what kind of problem it is.
MODES = ("gp", "qcp", "nlp", "requires_grad")
_NEEDS = {"nlp": "a nonlinear solver such as IPOPT", "requires_grad": "the package diffcp"}


def checked_options(keywords: dict[str, Any]) -> Options:
    """Return the options, after a check that their fallback is installed."""
    options = Options.from_keywords(keywords)
    if options.fallback and options.fallback.upper() not in cp.installed_solvers():
        raise ValueError(
            f"Option 'fallback' names {options.fallback!r}, which is not installed. "
            f"Choose one of {cp.installed_solvers()}."
        )
    return options


def solve(problem: cp.Problem, *positional: Any, **keywords: Any) -> float:
    """Solve the problem, and hand it to the fallback if it is unsupported or ends inaccurate."""
    if len(positional) > len(_POSITIONAL):
        raise TypeError(f"Only {', '.join(_POSITIONAL)} may be positional. Name the other options.")
    keywords = dict(zip(_POSITIONAL, positional, strict=False)) | keywords
    keywords = {name: value for name, value in keywords.items() if name not in _IGNORED}
    modes = {name: True for name in MODES if keywords.pop(name, False)}
    stock_keywords = {name: keywords.pop(name) for name in STOCK_KEYWORDS if name in keywords}
    options = checked_options(keywords)
    try:
        value = _run_in_modes(problem, options, modes)
    except UnsupportedProblemError as error:
        if options.fallback is None:
            raise
        if is_matrix_free(problem):
            raise UnsupportedProblemError(f"{error} {_no_fallback(options)}") from None
        reason = str(error)
    else:
        if problem.status not in cp.settings.INACCURATE:
            return value
        if options.fallback is None or is_matrix_free(problem):
            warn_of_inaccuracy(problem, _no_fallback(options) if options.fallback else "")
            return value
        reason = describe_ending(problem)
    warn(f"Falling back to {options.fallback}: {reason}")
    with stock_solvers():
        return problem.solve(
            solver=options.fallback,
            warm_start=options.warm_start,
            verbose=options.verbose,
            **modes,
            **stock_keywords,
        )


def _no_fallback(options: Options) -> str:
    return f"The fallback did not run, since {options.fallback} takes no matrix-free operator."


def _run_in_modes(problem: cp.Problem, options: Options, modes: dict[str, bool]) -> float:
    for mode in modes:
        if mode != "gp":
            raise _unsupported_mode(mode)
    # Infinite slopes and empty groups are ordinary here, and every result is checked.
    with np.errstate(all="ignore"):
        if not modes:
            return _run_convex(problem, options)
        return LogLogProblem(problem).solve(lambda convex, unit: Solve(convex, options, unit).run())


def _run_convex(problem: cp.Problem, options: Options) -> float:
    try:
        return Solve(problem, options).run()
    except cp.DCPError as error:
        if not is_geometric(problem):
            raise
        raise cp.DCPError(
            f"{error} The problem does follow DGP rules: solve it with gp=True."
        ) from None


def _unsupported_mode(mode: str) -> UnsupportedProblemError:
    rest = f"which needs {_NEEDS[mode]}" if mode in _NEEDS else f"or {fallback_route('CLARABEL')}"
    return UnsupportedProblemError(
        f"rf_sliding does not support {mode}=True. Call prob.solve({mode}=True) {stock_route()}, "
        f"{rest}."
    )
