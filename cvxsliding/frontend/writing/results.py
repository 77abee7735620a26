"""Writing a result into the user's problem, as stock solvers do.

`Problem.unpack` would evaluate the objective recursively, once for every path through shared
subtrees, and it leaves the statistics of an earlier solve in place. So the fields are set here.
"""

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from cvxsliding.arrays import Array, Matrix
from cvxsliding.frontend.parsing.parser import Parsed
from cvxsliding.frontend.parsing.rules.expansion import affine_values
from cvxsliding.frontend.writing.dual_layout import DualPacker
from cvxsliding.frontend.writing.point import UserPoint
from cvxsliding.program import Answer, Program
from cvxsliding.reporting.stats import SlidingStats

SOLVER_NAME = "RF_SLIDING"


def reported_value(point: UserPoint, judged: float = np.nan) -> float:
    """Return the objective as CVXPY evaluates it, or where it cannot, the program's value.

    That is the value which the judge found, `judged`, if it is finite.
    """
    if np.isfinite(point.objective):
        return point.objective
    own = judged if np.isfinite(judged) else _program_value(point.parsed.program, point.x)
    return point.parsed.tree.sense * own


def _program_value(program: Program, x: Array) -> float:
    """Return the program's objective, in which 0 * log(0) is 0 and no atom needs a formula."""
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
    """Set the values, duals, status and statistics. `times` is for the setup and the solve.

    For an infeasible model, the duals of `answer` are its Farkas certificate.
    """
    x = answer.x if answer and status in cp.settings.SOLUTION_PRESENT else None
    primal = {s.variable.id: None if x is None else s.stored_value(x) for s in parsed.slots}
    for variable in parsed.tree.variables:
        variable.save_value(primal[variable.id])
    dual = _store_duals(parsed, answer, is_certificate=x is None)
    problem._value = np.float64(value)
    problem._status = status
    problem._solution = Solution(status, value, {} if x is None else primal, dual, {})
    problem._solver_stats = SolverStats(SOLVER_NAME, times[1], times[0], len(stats.history), stats)
    problem._compilation_time, problem._solve_time = times
    forget_derivatives(problem)
    return problem.value


def forget_derivatives(problem: cp.Problem) -> None:
    """Make `backward` and `derivative` raise, as they would differentiate an earlier solution."""
    problem._solver_cache.pop(cp.DIFFCP, None)


def _store_duals(parsed: Parsed, answer: Answer | None, is_certificate: bool) -> dict[int, Matrix]:
    """Set each constraint's dual variables, and return what `Solution.dual_vars` holds."""
    constraints = parsed.tree.constraints
    if answer is None:
        for constraint in constraints:
            for variable in constraint.dual_variables:
                variable.save_value(None)
        return {}
    duals = [parsed.context.dual_values[id(one)](answer.duals) for one in constraints]
    if is_certificate:
        duals = _normalised(duals)
    packer = DualPacker()
    dual_vars = {}
    for constraint, values in zip(constraints, duals, strict=True):
        for variable, y in zip(constraint.dual_variables, values, strict=True):
            variable.save_value(y)
        packed = packer.pack(constraint, values)
        if packed is not None:
            dual_vars[constraint.id] = packed
    return dual_vars


def _normalised(certificate: list[list[Matrix]]) -> list[list[Matrix]]:
    """Scale the largest magnitude to 1. Any positive multiple of a certificate is one too."""
    parts = [y for values in certificate for y in values if y is not None]
    largest = max((float(np.abs(y).max(initial=0.0)) for y in parts), default=0.0) or 1.0
    return [[None if y is None else y / largest for y in values] for values in certificate]
