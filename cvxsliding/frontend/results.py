"""Writing a result into the user's problem, as stock solvers do.

`Problem.unpack` would evaluate the objective recursively, once for every path through shared
subtrees, and it leaves the statistics of an earlier solve in place. So the fields are set here.
"""

import warnings

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from cvxsliding.arrays import Array, Matrix
from cvxsliding.frontend.expansion import affine_values
from cvxsliding.frontend.parser import Parsed
from cvxsliding.frontend.point import UserPoint
from cvxsliding.program import Answer, Program
from cvxsliding.reporting.stats import SlidingStats

SOLVER_NAME = "RF_SLIDING"


def reported_value(point: UserPoint, judged: float = np.nan) -> float:
    """Where CVXPY cannot evaluate the objective, the program's counts, best as it was `judged`."""
    if np.isfinite(point.objective):
        return point.objective
    own = judged if np.isfinite(judged) else _program_value(point.parsed.program, point.x)
    return point.parsed.tree.sense * own


def _program_value(program: Program, x: Array) -> float:
    """It reads 0 * log(0) as 0, and takes an atom that has no formula from its cones."""
    total = program.cost @ x + program.constant
    for term in program.terms:
        if not term.function.is_constraint:
            total += term.function.values(affine_values(term.argument)(x)).sum()
    return np.inf if np.isnan(total) else float(total)


def store(
    problem: cp.Problem,
    parsed: Parsed,
    status: str,
    answer: Answer | None,
    stats: SlidingStats,
    times: tuple[float, float],
    value: float,
) -> float:
    """Set the values, duals, status and statistics. `times` is for the setup and the solve."""
    x = answer.x if answer and status in cp.settings.SOLUTION_PRESENT else None
    primal = {s.variable.id: None if x is None else s.stored_value(x) for s in parsed.slots}
    for variable in parsed.tree.variables:
        variable.save_value(primal[variable.id])
    dual: dict[int, Matrix] = {}
    for constraint in parsed.tree.constraints:
        variables = constraint.dual_variables
        values: list[Matrix] = [None] * len(variables)
        if answer:
            values = parsed.context.dual_values[id(constraint)](answer.duals)
            dual[constraint.id] = values[0] if len(values) == 1 else values
        for variable, y in zip(variables, values, strict=True):
            variable.save_value(y)
    problem._value, problem._status = np.float64(value), status
    problem._solution = Solution(status, value, {} if x is None else primal, dual, {})
    problem._solver_stats = SolverStats(SOLVER_NAME, times[1], times[0], len(stats.history), stats)
    problem._compilation_time, problem._solve_time = times
    return problem.value


def warn_if_inaccurate(status: str) -> None:
    if status in cp.settings.INACCURATE:
        warnings.warn(
            f"Solution may be inaccurate. rf_sliding ended with status {status} before its "
            "stopping test passed. Raise max_iters or time_limit, loosen tol, pass "
            'fallback="CLARABEL", or solve with verbose=True for more information.',
            stacklevel=4,
        )
