"""The names that the pickles of versions 0.1.0 and 0.2.0 hold, and what each means now.

The keys are history and never change. When a class moves, only its import above the table does.
"""

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

from cvxsliding.frontend.entry.as_default import as_default
from cvxsliding.frontend.entry.cross_check import cross_check
from cvxsliding.frontend.entry.explain import explain
from cvxsliding.frontend.entry.method import METHOD
from cvxsliding.frontend.entry.operator import ComplexMap, LinearMap, OperatorProduct, operator
from cvxsliding.frontend.entry.slope import slope
from cvxsliding.frontend.errors import UnsupportedProblemError
from cvxsliding.reporting.comparison import Comparison, Run
from cvxsliding.reporting.explanation import Entry, Explanation
from cvxsliding.reporting.plots import plot_convergence
from cvxsliding.reporting.stats import SlidingStats
from cvxsliding.solvers.history import Progress


class OldOperator:
    """The fields of a private operator, from which the user's data is taken to build a new one."""


OLD_DATA_FIELDS = ("source", "array", "held", "csr")
"""The first of these that an old operator has is the user's data."""

OLD_NAMES: dict[tuple[str, str], object] = {
    ("frontend.cross_check", "cross_check"): cross_check,
    ("frontend.default", "as_default"): as_default,
    ("frontend.errors", "UnsupportedProblemError"): UnsupportedProblemError,
    ("frontend.explain", "explain"): explain,
    ("frontend.method", "METHOD"): METHOD,
    ("frontend.operator", "ComplexMap"): ComplexMap,
    ("frontend.operator", "LinearMap"): LinearMap,
    ("frontend.operator", "OperatorProduct"): OperatorProduct,
    ("frontend.operator", "operator"): operator,
    ("frontend.slope", "slope"): slope,
    ("operators.base", "RankOne"): OldOperator,
    ("operators.composite", "Transpose"): OldOperator,
    ("operators.dask_blocks", "DaskBlocks"): OldOperator,
    ("operators.explicit", "Dense"): OldOperator,
    ("operators.explicit", "Sparse"): OldOperator,
    ("operators.explicit", "_DenseSquares"): OldOperator,
    ("operators.explicit", "_SparsePowers"): OldOperator,
    ("operators.external", "ComplexExternal"): OldOperator,
    ("operators.external", "ComplexValuesError"): ValueError,
    ("operators.external", "External"): OldOperator,
    ("operators.row_blocks", "Panels"): OldOperator,
    ("reporting.comparison", "Comparison"): Comparison,
    ("reporting.comparison", "Run"): Run,
    ("reporting.explanation", "Entry"): Entry,
    ("reporting.explanation", "Explanation"): Explanation,
    ("reporting.plots", "plot_convergence"): plot_convergence,
    ("reporting.stats", "SlidingStats"): SlidingStats,
    ("solvers.driver", "Progress"): Progress,
    ("solvers.monitor", "Progress"): Progress,
}


def install() -> None:
    """Make each old name resolve. An unpickler imports the package first, and so runs this."""
    for (module, name), meaning in OLD_NAMES.items():
        vars(_module_or_stand_in(f"cvxsliding.{module}")).setdefault(name, meaning)


def _module_or_stand_in(name: str) -> ModuleType:
    if name not in sys.modules:
        parent = _module_or_stand_in(name.rpartition(".")[0])
        if not (hasattr(parent, "__path__") and importlib.util.find_spec(name)):
            spec = ModuleSpec(name, loader=None, is_package=True)
            sys.modules[name] = importlib.util.module_from_spec(spec)
        else:
            importlib.import_module(name)
    return sys.modules[name]
