"""Whether an answer is right, by CVXPY's evaluation and its conic solvers alone."""

import contextlib
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, ExpCone, Inequality, PowCone3D, PowConeND

from tests.rewritings.reference import FAILURES, FIRM, move_to, run_clarabel, sense

SOLVED, UNSOLVED, WRONG = "solved", "unsolved", "wrong"
DOUBTFUL = "doubtful"
"""The answer disagrees with the reference, and there is evidence against the reference."""

DUAL_TOLERANCE = 1e-5
STATIONARITY_TOLERANCE = 0.1  # only a gross error, since the gap allows a light part its inaccuracy
NEAR_ZERO = 2e-8  # Clarabel's accuracy is absolute there


class Accuracy(NamedTuple):
    """The errors that a status allows: relative in the value and the rows, and absolute."""

    value: float
    row: float
    near_zero: float


# The value has tol for the gap, and as much again for what infeasibility may gain.
# A row is measured against its value, which can be far less than its summands.
FULL = Accuracy(value=3e-6, row=1e-5, near_zero=NEAR_ZERO)
# Libraries take `optimal_inaccurate` as a solution. Clarabel's has an absolute gap of 5e-5.
REDUCED = Accuracy(value=1e-3, row=1e-3, near_zero=5e-5)


def verdict(rewriting):
    """The outcome of a rewritten problem that has been solved, and the reason."""
    status, reference = rewriting.problem.status, rewriting.reference
    claim = status.removesuffix("_inaccurate")
    has_added_conflict = rewriting.added_value == np.inf
    expected = cp.INFEASIBLE if has_added_conflict else reference.status
    mismatch = f"{status}, expected {expected}"
    if claim not in FIRM:
        return UNSOLVED, mismatch
    if claim == cp.OPTIMAL and reference.status == cp.INFEASIBLE and not has_added_conflict:
        move_to(rewriting.original, rewriting.point())
        if all(_excess(one) <= NEAR_ZERO for one in rewriting.original.constraints):
            return DOUBTFUL, "the point meets every constraint, though Clarabel says infeasible"
    is_ray_in_question = (claim, expected) == (cp.UNBOUNDED, cp.OPTIMAL)
    if is_ray_in_question and _is_refuted(rewriting.original, reference):
        return DOUBTFUL, f"{status}, and a feasible point is far better than Clarabel's optimum"
    if claim != expected:
        return WRONG, mismatch
    if claim == cp.OPTIMAL and (fault := _solution_fault(rewriting)):
        return fault[0], f"{status}, but {fault[1]}"
    return (SOLVED, status) if status in FIRM else (UNSOLVED, mismatch)


def _is_refuted(problem, reference):
    """Whether CVXPY's own evaluation confirms a better point within twice the reference's size."""
    variables = enumerate(problem.variables())
    box = [cp.abs(variable) <= 2 * reference.size(position) for position, variable in variables]
    boxed = cp.Problem(problem.objective, problem.constraints + box)
    boxed.solve(method="rf_sliding")
    if boxed.status != cp.OPTIMAL:
        return False
    gain = sense(problem) * (reference.value - problem.objective.value)
    is_feasible = all(_excess(one) <= FULL.row * _row_size(one) for one in problem.constraints)
    return is_feasible and gain > 0.1 * abs(reference.value) + 1e-3


def _solution_fault(rewriting):
    """The duals of an inaccurate solution are not judged."""
    problem, reference = rewriting.original, rewriting.reference
    is_firm = rewriting.problem.status == cp.OPTIMAL
    accuracy = FULL if is_firm else REDUCED
    added = rewriting.added_value
    point, reported = rewriting.point(), rewriting.value()
    if fault := point_fault(problem, reference, point, reported, rewriting.excess, accuracy, added):
        return fault
    for addition in rewriting.additions:
        if not all(_excess(one) <= accuracy.row * _row_size(one) for one in addition.constraints):
            return WRONG, "an added constraint is violated"
        residual = addition.dual_residual(rewriting.factor) if is_firm else 0.0
        if not residual <= STATIONARITY_TOLERANCE:
            return WRONG, f"a light part's dual misses its gradient by {residual:.1e} of their size"
    if is_firm:
        return dual_fault(problem, reference, rewriting.duals(), rewriting.idle_gap(), added)
    return None


def point_fault(problem, reference, point, reported, own_excess=None, accuracy=FULL, added=0.0):
    """The way back rounds, and so can take a point off the edge of a domain. Where it does, the
    reported value counts, and `own_excess` of the constraint's position.

    A relative tolerance also covers the value that was `added` to the optimum. That excuses a
    worse point, which may be larger than the reference's, but no violation.
    """
    move_to(problem, reference.point)
    sizes = [_row_size(constraint) for constraint in problem.constraints]
    move_to(problem, point)
    if added:
        sizes = np.maximum(sizes, [_row_size(constraint) for constraint in problem.constraints])
    excesses = [_excess(constraint) for constraint in problem.constraints]
    if own_excess:
        excesses = [one if np.isfinite(one) else own_excess(i) for i, one in enumerate(excesses)]
    violation = np.max(np.divide(excesses, sizes), initial=0.0)
    if not violation <= accuracy.row:
        return WRONG, f"a constraint is violated by {violation:.1e} of its size"
    allowed = accuracy.value * (abs(reference.value) + added) + reference.doubt + accuracy.near_zero
    for value in (reported, *filter(np.isfinite, [np.sum(problem.objective.value)])):
        if not abs(value - reference.value) <= allowed:
            is_rounding = _wobble(problem, point) > allowed
            if is_rounding and value is not reported:
                return DOUBTFUL, f"CVXPY's own value {value} is mostly rounding at this point"
            is_better = sense(problem) * (value - reference.value) < 0 and violation <= 1e-12
            outcome = DOUBTFUL if is_better and not is_rounding else WRONG
            return outcome, f"the value {value} is not {reference.value}"
    return None


def _wobble(problem, point):
    """How the objective varies with the last digits, as `matrix_frac` does if nearly singular."""
    rng, values = np.random.default_rng(0), []
    for _ in range(40):
        move_to(problem, [x * (1 + 1e-15 * rng.standard_normal(np.shape(x))) for x in point])
        try:
            values.append(np.sum(problem.objective.value))
        except np.linalg.LinAlgError:  # exactly singular
            return np.inf
    return np.ptp(values)


def dual_fault(problem, reference, duals, idle_gap=0.0, added=0.0):
    """Duals are right if they lie in their cones, and the Lagrangian's least value is the optimum.

    That implies stationarity and complementarity. The least value is sought in a box of the
    solution's size, because the slightest error makes it minus infinity on the whole space.
    """
    for constraint, sides in zip(problem.constraints, duals, strict=True):
        if not _is_in_dual_cone(constraint, sides):
            return WRONG, f"the dual of a {type(constraint).__name__} is outside its cone"
    allowed = DUAL_TOLERANCE * (abs(reference.value) + added + _priced_size(problem, reference))
    allowed += reference.doubt + 10 * NEAR_ZERO
    if not idle_gap <= allowed:
        return WRONG, f"the duals of idle rows leave a gap of {idle_gap:.1e}"
    if _agree(duals, reference.duals):
        return None
    optimum = sense(problem) * reference.value
    for claimed, reached in _lagrangian_minima(problem, reference, duals):
        if optimum - claimed <= allowed:
            return None
        # A solver's claim alone condemns nothing: its own point must bear it out.
        if (
            gap := optimum - max(claimed, np.nan_to_num(reached, nan=claimed, posinf=claimed))
        ) > allowed:
            return WRONG, f"the duals leave a gap of {gap:.1e}, where {allowed:.1e} is allowed"
    return DOUBTFUL, "neither Clarabel nor SCS can minimise the Lagrangian"


def _excess(constraint):
    """CVXPY measures a nonsymmetric cone with a solver of few digits, so those are done here."""
    if not isinstance(constraint, ExpCone | PowCone3D | PowConeND):
        return np.max(constraint.violation())
    sides = [np.asarray(side.value) for side in constraint.args]
    shifts = np.geomspace(1e-14, 1e4, 55)
    return next((shift for shift in shifts if _holds(constraint, sides, shift).all()), np.inf)


def _holds(cone, sides, shift):
    """Whether the sides lie in the cone after a shift towards its inside."""
    if isinstance(cone, ExpCone):
        x, y, z = sides[0] - shift, sides[1] + shift, sides[2] + shift
        return (y > 0) & (x <= y * np.log(z / y))
    alpha = cone.alpha.value
    if isinstance(cone, PowCone3D):
        mean = (sides[0] + shift) ** alpha * (sides[1] + shift) ** (1 - alpha)
    else:
        mean = np.prod((sides[0] + shift) ** alpha.reshape(sides[0].shape), axis=cone.axis)
    return np.abs(sides[-1]) <= mean + shift


def _row_size(constraint):
    parts = [*constraint.args, *constraint.variables()]
    return max(1e-3, *filter(np.isfinite, (np.abs(part.value).max() for part in parts)))


def _priced_size(problem, reference):
    """The constraints at the reference's prices. The duals under test cannot widen this."""
    move_to(problem, reference.point)
    return sum(
        _row_size(constraint) * max(np.abs(side).max() for side in sides)
        for constraint, sides in zip(problem.constraints, reference.duals, strict=True)
    )


def _agree(duals, expected):
    return all(
        np.abs(ours - theirs).max() <= 1e-7 * np.abs(theirs).max() + 1e-10
        for both in zip(duals, expected, strict=True)
        for ours, theirs in zip(*both, strict=True)
    )


def _is_in_dual_cone(constraint, sides):
    if not all(np.isfinite(side).all() for side in sides):
        return False
    if isinstance(constraint, Equality | Inequality):
        return isinstance(constraint, Equality) or sides[0].min() >= 0
    largest = max(np.abs(side).max() for side in sides) or 1.0
    cone = constraint._dual_cone(
        *(cp.Constant(side) for side in _shaped(constraint, sides, largest))
    )
    return _excess(cone) <= 1e-7


def _shaped(constraint, sides, unit=1.0):
    pairs = zip(sides, constraint.args, strict=True)
    return [np.reshape(side, arg.shape) / unit for side, arg in pairs]


def _priced(constraint, sides):
    """The constraint's part of the Lagrangian."""
    if isinstance(constraint, Equality | Inequality):
        return cp.sum(cp.multiply(sides[0].reshape(constraint.shape), constraint.expr))
    pairs = zip(_shaped(constraint, sides), constraint.args, strict=True)
    return -sum(cp.sum(cp.multiply(side, arg)) for side, arg in pairs)


def _lagrangian_minima(problem, reference, duals):
    """The least value that each solve claims, and the value at its point."""
    prices = sum(map(_priced, problem.constraints, duals))
    lagrangian = sense(problem) * problem.objective.expr + prices
    box = []
    for position, variable in enumerate(problem.variables()):
        centre, radius = reference.point[position], reference.size(position)
        box += [variable >= centre - radius, variable <= centre + radius]
    level = cp.Variable()  # CVXPY cannot compile every such sum as an objective
    for goal, rows in ((level, [lagrangian <= level]), (lagrangian, [])):
        relaxed = cp.Problem(cp.Minimize(goal), [*rows, *box])
        for accuracy in (1e-9, 1e-8, 1e-7, 1e-6):
            if run_clarabel(relaxed, accuracy) == cp.OPTIMAL:
                yield relaxed.solution.opt_val, np.sum(lagrangian.value)
                break
    with contextlib.suppress(*FAILURES):
        relaxed.solve(solver=cp.SCS, eps=1e-8)
        if relaxed.status == cp.OPTIMAL:
            yield relaxed.solution.opt_val, np.sum(lagrangian.value)
