"""What Clarabel finds for a model as first written."""

import contextlib
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

FIRM = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
# CVXPY itself cannot compile every DCP model.
FAILURES = (cp.SolverError, NotImplementedError, TypeError, ValueError)


@dataclass
class Reference:
    status: str
    value: float = np.nan
    doubt: float = 0.0
    """How far the values of two runs lie apart."""
    point: list = field(default_factory=list)
    duals: list = field(default_factory=list)

    def size(self, position):
        """Of one variable. Where it is zero or has no value, the models' natural unit of one."""
        largest = np.abs(self.point[position]).max() if self.point else 0.0
        return largest if largest > 1e-4 else 1.0


def duals_of(constraint):
    """One array for each side of a cone, and one in all for other constraints."""
    return [np.array(variable.value, dtype=float) for variable in constraint.dual_variables]


def sense(problem):
    return 1 if isinstance(problem.objective, cp.Minimize) else -1


def move_to(problem, point):
    for variable, value in zip(problem.variables(), point, strict=True):
        variable.save_value(np.asarray(value))


def run_clarabel(problem, accuracy):
    """The status, or None if it fails."""
    for variable in problem.variables():
        variable.value = None  # CVXPY's sum_largest fails on a matrix that has a value
    settings = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], accuracy)
    with contextlib.suppress(*FAILURES):
        problem.solve(solver=cp.CLARABEL, warm_start=False, **settings)
        return problem.status
    return None


def _value(problem):
    """Clarabel's point can lie just outside a domain."""
    return problem.value if np.isfinite(problem.value) else problem.solution.opt_val


def find_reference(problem):
    """None unless a loose and a tight run agree."""
    runs = []
    for accuracy in (1e-8, 1e-11):
        status = run_clarabel(problem, accuracy)
        if status in cp.settings.SOLUTION_PRESENT:
            point = [np.array(variable.value) for variable in problem.variables()]
            duals = [duals_of(constraint) for constraint in problem.constraints]
            runs.append(Reference(status, _value(problem), 0.0, point, duals))
        elif status:
            runs.append(Reference(status))
    firm = [run for run in runs if run.status in FIRM]
    if not firm or any(not run.status.startswith(firm[-1].status) for run in runs):
        return None
    best = firm[-1]
    if best.status == cp.UNBOUNDED:
        # Clarabel says so on finding a ray, even where no point is feasible.
        status = run_clarabel(cp.Problem(cp.Minimize(0), problem.constraints), 1e-8)
        return {cp.OPTIMAL: best, cp.INFEASIBLE: Reference(cp.INFEASIBLE)}.get(status)
    if best.status == cp.INFEASIBLE:
        # It has said so where the cones of an objective without a minimum misled it.
        # A domain that is not DCP, such as abs(x) >= 0 under a power, holds by its sign.
        domain = [limit for limit in problem.objective.expr.domain if limit.is_dcp()]
        limits = problem.constraints + domain
        if run_clarabel(cp.Problem(cp.Minimize(0), limits), 1e-8) == cp.OPTIMAL:
            return None
    if best.status == cp.OPTIMAL:
        best.doubt = np.ptp([run.value for run in runs])
        if not best.doubt <= 3e-6 * abs(best.value) + 1e-7:
            return None
    return best
