"""Solving copies of a problem with `rf_sliding` and with a conic solver."""

import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from cvxsliding.arrays import Array, dense, join
from cvxsliding.frontend.errors import Node, shorten
from cvxsliding.frontend.method import METHOD
from cvxsliding.frontend.operator import OperatorProduct
from cvxsliding.frontend.results import SOLVER_NAME
from cvxsliding.frontend.tree import post_order
from cvxsliding.options import Options
from cvxsliding.reporting.comparison import Comparison, Run

_LARGEST_MATERIALISED = 4_000_000


def cross_check(problem: cp.Problem, solver: str = cp.CLARABEL, **options: Any) -> Comparison:
    """Our result beside a conic solver's. `options` go to `rf_sliding`; the problem is untouched.

    They agree when both find the same status, and for an optimum, values within ten times `tol`
    at points that are feasible to the same accuracy.
    """
    if not isinstance(solver, str) or solver.upper() not in cp.installed_solvers():
        raise ValueError(
            f"solver={solver!r} is not installed. Choose one of {cp.installed_solvers()}."
        )
    settings = Options.from_keywords(options)
    mine, conic = _Copy(problem, for_conic=False), _Copy(problem, for_conic=True)
    ours, our_point = mine.run(SOLVER_NAME, method=METHOD, **options)
    theirs, their_point = conic.run(solver, solver=solver)
    agrees = ours.status == theirs.status.removesuffix("_inaccurate") != cp.USER_LIMIT
    distance = np.nan
    if our_point is not None and their_point is not None:
        distance = float(np.linalg.norm(our_point - their_point))
        # Conic solvers stop at an absolute gap of about 1e-8 where the value is small.
        allowed = 10 * settings.tol * max(abs(ours.value), abs(theirs.value)) + 2e-8
        agrees &= abs(ours.value - theirs.value) <= max(allowed, settings.epsilon or 0.0)
        agrees &= ours.violation <= 10 * settings.tol
    return Comparison(ours, theirs, distance, bool(agrees))


class _Copy:
    """The same problem over new variables. Constants are shared."""

    def __init__(self, problem: cp.Problem, for_conic: bool) -> None:
        self.variables: list[Node] = []
        copies: dict[int, Node] = {}
        for node in post_order([problem.objective, *problem.constraints]):
            args = [copies[id(arg)] for arg in node.args]
            if isinstance(node, cp.Variable):
                copy = cp.Variable(node.shape, name=node.name(), **node.attributes)
                self.variables.append(copy)
            elif for_conic and isinstance(node, OperatorProduct):
                copy = _materialised(node) @ args[0]
            else:
                copy = node.copy(args) if args else node
            copies[id(node)] = copy
        constraints = [copies[id(constraint)] for constraint in problem.constraints]
        self.problem = cp.Problem(copies[id(problem.objective)], constraints)

    def run(self, name: str, **keywords: Any) -> tuple[Run, Array | None]:
        problem, started = self.problem, time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the statuses say the same
            try:
                problem.solve(**keywords)
            except (cp.SolverError, cp.DCPError, RuntimeError):
                if name == SOLVER_NAME:
                    raise
                return Run(
                    name, cp.SOLVER_ERROR, np.nan, time.perf_counter() - started, np.nan
                ), None
            seconds, point, violation = time.perf_counter() - started, None, np.nan
            if problem.status in cp.settings.SOLUTION_PRESENT:
                point = join([dense(variable.value).ravel() for variable in self.variables])
                size = np.abs(point).max(initial=0.0)
                violation = max((_violation(c, size) for c in problem.constraints), default=0.0)
        return Run(
            problem.solver_stats.solver_name,
            problem.status,
            float(problem.value),
            seconds,
            violation,
        ), point


def _violation(constraint: Node, size: float) -> float:
    sides = (np.abs(dense(side.value)) for side in constraint.args)
    scale = max(size, *(side.max(initial=0.0, where=np.isfinite(side)) for side in sides))
    return float(np.max(constraint.violation(), initial=0.0) / (scale or 1.0))


def _materialised(node: OperatorProduct) -> Array:
    height, width = node.linear_map.shape
    if height * width > _LARGEST_MATERIALISED:
        raise ValueError(
            f"cross_check would have to form the matrix of {shorten(node)}, and does so only up "
            f"to {_LARGEST_MATERIALISED:,} entries. Check a smaller instance of the model."
        )
    if width <= height:
        return np.column_stack([node.linear_map.apply(unit) for unit in np.eye(width)])
    return np.array([node.linear_map.adjoint(unit) for unit in np.eye(height)])
