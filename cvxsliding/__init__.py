"""Restart-free gradient sliding for CVXPY. Importing this registers `method="rf_sliding"`."""

import cvxpy as _cp

from cvxsliding import pickles as _pickles
from cvxsliding.frontend.entry import method as _method
from cvxsliding.frontend.entry.as_default import as_default
from cvxsliding.frontend.entry.cross_check import cross_check
from cvxsliding.frontend.entry.explain import explain
from cvxsliding.frontend.entry.method import METHOD
from cvxsliding.frontend.entry.operator import operator
from cvxsliding.frontend.entry.slope import slope
from cvxsliding.frontend.errors import UnsupportedProblemError
from cvxsliding.reporting.plots import plot_convergence

__version__ = "0.2.0"

__all__ = [
    "METHOD",
    "UnsupportedProblemError",
    "as_default",
    "cross_check",
    "explain",
    "operator",
    "plot_convergence",
    "slope",
]

# Pickles and tracebacks then hold these names, and not the private modules behind them.
for _name in __all__:
    globals()[_name].__module__ = __name__

_pickles.install()
_cp.Problem.register_solve(METHOD, _method.solve)
