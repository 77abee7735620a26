"""Solving a problem twice, with `rf_sliding` and with a conic solver."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxsliding.arrays import Array, dense, join
from cvxsliding.frontend.entry.method import METHOD
from cvxsliding.frontend.entry.operator import OperatorProduct
from cvxsliding.frontend.errors import shorten
from cvxsliding.frontend.nodes import Node, kind
from cvxsliding.frontend.parsing.evaluation import post_order
from cvxsliding.frontend.stock_solvers import stock_solvers
from cvxsliding.frontend.writing.results import SOLVER_NAME
from cvxsliding.options import Options
from cvxsliding.reporting.comparison import Comparison, Run

_LARGEST_MATERIALISED = 4_000_000


def cross_check(problem: cp.Problem, solver: str = cp.CLARABEL, **options: Any) -> Comparison:
    """Return our result beside a conic solver's, and leave the problem as it is.

    `options` go to `rf_sliding`. The two agree when both find the same status, and for an optimum,
    values within ten times `tol` at points that are feasible to the same accuracy. If either solver
    fails or stops short, the comparison is `inconclusive`, which is no disagreement.
    """
    if not isinstance(solver, str) or solver.upper() not in cp.installed_solvers():
        raise ValueError(
            f"solver={solver!r} is not installed. Choose one of {cp.installed_solvers()}."
        )
    modes = {"gp": True} if options.pop("gp", False) else {}
    settings = Options.from_keywords(options)
    ours, our_point = _run(problem, SOLVER_NAME, method=METHOD, **options, **modes)
    theirs, their_point = _run(_with_matrices(problem), solver, solver=solver, **modes)
    their_status = theirs.status.removesuffix("_inaccurate")
    agrees = ours.status == their_status and ours.status != cp.USER_LIMIT
    distance = np.nan
    if our_point is not None and their_point is not None:
        distance = float(np.linalg.norm(our_point - their_point))
        # Conic solvers stop at an absolute gap of about 1e-8 where the value is small.
        allowed = 10 * settings.tol * max(abs(ours.value), abs(theirs.value)) + 2e-8
        agrees &= abs(ours.value - theirs.value) <= max(allowed, settings.epsilon or 0.0)
        agrees &= ours.violation <= 10 * settings.tol
    inconclusive = None if agrees else _why_inconclusive(ours, theirs)
    return Comparison(ours, theirs, distance, bool(agrees), inconclusive)


def _why_inconclusive(ours: Run, theirs: Run) -> str | None:
    """Return why the runs cannot contradict each other, or None if both answers are firm."""
    if theirs.status == cp.SOLVER_ERROR:
        return f"{theirs.solver} failed. {theirs.error}"
    for run in (ours, theirs):
        if run.status in cp.settings.INACCURATE:
            return f"{run.solver} ended with status {run.status}."
    if theirs.status == cp.settings.INFEASIBLE_OR_UNBOUNDED and ours.status != cp.OPTIMAL:
        return f"{theirs.solver} cannot tell an infeasible model from an unbounded one."
    return None


def _run(problem: cp.Problem, name: str, **keywords: Any) -> tuple[Run, Array | None]:
    """Solve a new problem over the same expressions from a cold start, and return its point too."""
    twin = cp.Problem(problem.objective, problem.constraints)
    nodes = post_order([twin.objective.args[0], *twin.constraints])
    variables = [node for node in nodes if kind(node) == "Variable"]
    duals = [dual for constraint in twin.constraints for dual in constraint.dual_variables]
    with _values_set_aside(variables + duals), warnings.catch_warnings(), stock_solvers():
        warnings.simplefilter("ignore")  # the statuses say the same
        started = time.perf_counter()
        try:
            twin.solve(**keywords)
        except (cp.SolverError, cp.DCPError, RuntimeError) as error:
            if name == SOLVER_NAME:
                raise
            seconds = time.perf_counter() - started
            return Run(name, cp.SOLVER_ERROR, np.nan, seconds, np.nan, str(error)), None
        seconds = time.perf_counter() - started
        point = None
        violation = np.nan
        if twin.status in cp.settings.SOLUTION_PRESENT:
            solved = {v.id: v for v in variables if v.value is not None}
            point = join([dense(solved[key].value).ravel() for key in sorted(solved)])
            size = np.abs(point).max(initial=0.0)
            violation = max((_violation(c, size) for c in twin.constraints), default=0.0)
    value = np.nan if twin.value is None else float(twin.value)
    return Run(twin.solver_stats.solver_name, twin.status, value, seconds, violation), point


@contextlib.contextmanager
def _values_set_aside(leaves: list[Node]) -> Iterator[None]:
    """Clear the leaves' values, and restore them afterwards.

    Some atoms hold variables outside their arguments, so a problem cannot be copied instead.
    """
    values = [leaf._value for leaf in leaves]
    try:
        for leaf in leaves:
            leaf._value = None
        yield
    finally:
        for leaf, value in zip(leaves, values, strict=True):
            leaf._value = value


def _violation(constraint: Node, size: float) -> float:
    """Return the constraint's violation, relative to its sides or to `size` if that is larger."""
    sides = [np.abs(dense(side.value)) for side in constraint.args]
    scale = max(size, *(side.max(initial=0.0, where=np.isfinite(side)) for side in sides))
    try:
        return float(np.max(constraint.violation(), initial=0.0) / (scale or 1.0))
    except NotImplementedError:  # CVXPY cannot measure every cone
        return 0.0


def _with_matrices(problem: cp.Problem) -> cp.Problem:
    """Return the problem with each matrix-free operator formed, and the nodes above it rebuilt."""
    roots = [problem.objective, *problem.constraints]
    rebuilt: dict[int, Node] = {}
    for node in post_order(roots):
        args = [rebuilt.get(id(arg), arg) for arg in node.args]
        if isinstance(node, OperatorProduct):
            rebuilt[id(node)] = _materialised(node, args[0])
        elif any(id(arg) in rebuilt for arg in node.args):
            rebuilt[id(node)] = node.copy(args)
    objective, *constraints = (rebuilt.get(id(root), root) for root in roots)
    return cp.Problem(objective, constraints)


def _materialised(node: OperatorProduct, x: Node) -> Node:
    height, width = node.linear_map.shape
    if height * width > _LARGEST_MATERIALISED:
        raise ValueError(
            f"cross_check would have to form the matrix of {shorten(node)}, and does so only up "
            f"to {_LARGEST_MATERIALISED:,} entries. Check a smaller instance of the model."
        )
    if width <= height:
        matrix = np.column_stack([node.linear_map.apply(unit) for unit in np.eye(width)])
    else:
        matrix = np.array([node.linear_map.adjoint(unit) for unit in np.eye(height)])
    if node.gives_complex:
        matrix = matrix[::2] + 1j * matrix[1::2]
    if width == x.shape[0]:
        return matrix @ x
    return matrix[:, ::2] @ cp.real(x) + matrix[:, 1::2] @ cp.imag(x)
