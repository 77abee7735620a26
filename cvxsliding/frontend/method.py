"""The function behind `prob.solve(method="rf_sliding")`."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from cvxsliding.frontend.errors import UnsupportedProblemError
from cvxsliding.frontend.geometric import Logarithmic
from cvxsliding.frontend.results import warn_if_inaccurate
from cvxsliding.frontend.solve import Solve
from cvxsliding.frontend.stock import stock_solvers
from cvxsliding.options import Options


class _MethodName(str):
    """Pickled by reference, so that a worker process imports the package and so registers it."""

    def __reduce_ex__(self, protocol: object) -> str:
        return "METHOD"


METHOD: str = _MethodName("rf_sliding")

_POSITIONAL = ("solver", "warm_start", "verbose")
# Libraries built on CVXPY pass these along whatever the method. None changes the answer.
_IGNORED = ("solver", "enforce_dpp", "ignore_dpp", "canon_backend", "solver_verbose", "bibtex")
_REFUSED_MODES = {
    "qcp": 'or pass fallback="CLARABEL"',
    "nlp": "which needs a nonlinear solver such as IPOPT",
    "requires_grad": "which needs the package diffcp",
}


def checked_options(keywords: dict[str, Any]) -> Options:
    options = Options.from_keywords(keywords)
    if options.fallback and options.fallback.upper() not in cp.installed_solvers():
        raise ValueError(
            f"Option 'fallback' names {options.fallback!r}, which is not installed. "
            f"Choose one of {cp.installed_solvers()}."
        )
    return options


def solve(problem: cp.Problem, *positional: Any, **keywords: Any) -> float:
    if len(positional) > len(_POSITIONAL):
        raise TypeError(f"Only {', '.join(_POSITIONAL)} may be positional. Name the other options.")
    keywords = dict(zip(_POSITIONAL, positional, strict=False)) | keywords
    modes = {name: True for name in ("gp", *_REFUSED_MODES) if keywords.pop(name, False)}
    options = checked_options({k: v for k, v in keywords.items() if k not in _IGNORED})
    try:
        value = _run_in_modes(problem, options, modes)
    except UnsupportedProblemError as error:
        if options.fallback is None:
            raise
        reason = str(error)
    else:
        if options.fallback is None or problem.status not in cp.settings.INACCURATE:
            warn_if_inaccurate(problem.status)
            return value
        reason = f"rf_sliding ended with status {problem.status}."
    warnings.warn(f"Falling back to {options.fallback}: {reason}", stacklevel=3)
    with stock_solvers():
        return problem.solve(solver=options.fallback, verbose=options.verbose, **modes)


def _run_in_modes(problem: cp.Problem, options: Options, modes: dict[str, bool]) -> float:
    for mode in modes:
        if mode != "gp":
            raise UnsupportedProblemError(
                f"rf_sliding does not support {mode}=True. Call prob.solve({mode}=True) without "
                f"method=, {_REFUSED_MODES[mode]}."
            )
    # Infinite slopes and empty groups are ordinary here, and every result is checked.
    with np.errstate(all="ignore"):
        if not modes:
            return Solve(problem, options).run()
        return Logarithmic(problem).solve(lambda convex, unit: Solve(convex, options, unit).run())
