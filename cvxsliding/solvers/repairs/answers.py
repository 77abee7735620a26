"""Changes to an answer, above all to its duals, tried when the judge has refused it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.judge import kkt
from cvxsliding.judge.dual import DualPoint
from cvxsliding.judge.judge import OPTIMAL, Judge, Verdict
from cvxsliding.judge.stacked import StackedProgram
from cvxsliding.judge.tolerances import REDUCED
from cvxsliding.precision import RESOLUTION
from cvxsliding.program import Answer
from cvxsliding.solvers.repairs.feasibility import affine_scaling_step

# Duals whose products with their rows are below these fractions of the largest are tried as zero.
_NOISE_LEVELS = (1e-11, 1e-8)
# Each variable that is corrected costs a product with the data.
_MOST_CORRECTED = 4
# These take exp(-14), which is about 1e-6, beyond the least floating-point number.
_MOST_DOUBLINGS = 6
# Each round of rescaling settles one level of nested atoms, from the outside in.
_MOST_LEVELS = 4
# A step can push a row that passed over its allowance, and the next one mends that.
_MOST_SCALING_STEPS = 4


def best_verdict(judge: Judge, answer: Answer) -> Verdict:
    """Return the verdict on the answer's own duals, or on a repair that does better."""
    given = judge.duals(answer)
    best = judge.optimality(given)
    if best.status == OPTIMAL or not given.point.is_finite:
        return best
    if moved := _made_feasible(judge, answer, given, best):
        return moved
    for duals in _repairs(judge, given) if best.ceiling < np.inf else ():
        best = min(best, judge.optimality(duals), key=lambda verdict: verdict.rank)
        if best.status == OPTIMAL:
            break
    return best


def _made_feasible(
    judge: Judge, answer: Answer, duals: DualPoint, verdict: Verdict
) -> Verdict | None:
    """Return a verdict of `OPTIMAL`, if only feasibility fails and a few scaling steps mend it."""
    last_error = np.inf
    for _ in range(_MOST_SCALING_STEPS):
        errors = verdict.errors
        if not (max(errors.dual, errors.gap) <= 1 < errors.primal < last_error / 2):
            break
        last_error = errors.primal
        x = affine_scaling_step(duals, judge.tolerances)
        if x is None:
            break
        duals = judge.duals(replace(answer, x=x))
        verdict = judge.optimality(duals)
        if verdict.status == OPTIMAL:
            return verdict
    return None


def _repairs(judge: Judge, given: DualPoint) -> Iterator[DualPoint]:
    point, stacked = given.point, given.stacked
    if not stacked.program.cost.any() and _is_at_floor(given):
        yield DualPoint(point, np.zeros(stacked.height), np.zeros(stacked.size))
    if not point.objective_scale:
        yield _with_exact_slopes(given)
    yield from _towards_an_infimum(judge, given)
    if stacked.is_constraint.any() and (rescaled := _rescaled(given)):
        yield rescaled
    if given.complementarity <= kkt.gap_allowance(given, REDUCED):
        yield from _corrected(judge, given)
        if stacked.is_constraint.any():
            yield from _without_noise(given)


def _towards_an_infimum(judge: Judge, given: DualPoint) -> Iterator[DualPoint]:
    """Double x while the objective falls, and offer the point at which it reaches its floor.

    An exponential or logistic loss may only approach zero, as on separable data. It does so fast
    enough to underflow, and null duals then prove it.
    """
    point, stacked = given.point, given.stacked
    if not 0 < point.above_floor <= REDUCED.absolute or stacked.program.cost.any():
        return
    for _ in range(_MOST_DOUBLINGS):
        farther = judge.point(2 * point.x)
        if not farther.objective < point.objective:
            return
        point = farther
        if not point.above_floor:
            yield DualPoint(point, np.zeros(stacked.height), np.zeros(stacked.size))


def _is_at_floor(duals: DualPoint) -> bool:
    """Whether null duals prove the objective, without hiding the price of a constraint."""
    point = duals.point
    is_zero = abs(point.objective) <= REDUCED.absolute
    if point.above_floor and not is_zero and duals.stacked.has_limits:
        return False
    return point.above_floor <= kkt.gap_allowance(duals, REDUCED)


def _with_exact_slopes(duals: DualPoint) -> DualPoint:
    """Return the point's own slopes in place of the duals that are no subgradients there."""
    y = np.where(duals.is_gradient, np.nan, duals.y)
    for function, rows in duals.stacked:
        is_off = function.spread(duals.fenchel_gaps[rows][:: function.width] != 0)
        y[rows][is_off] = duals.point.slopes[rows][is_off]
    return DualPoint(duals.point, y, duals.w)


def _corrected(judge: Judge, duals: DualPoint) -> Iterator[DualPoint]:
    """Cancel the residual of a few variables by a Newton step on the duals of the losses.

    An example is the corner that an image's total variation leaves out. A first-order method
    would need many more iterations to bring its residual alone down to the backward error.
    """
    stacked, point, implied = duals.stacked, duals.point, judge.implied
    is_loose = (implied.difference_slopes == 0) & (duals.residual != 0)
    columns = np.flatnonzero(is_loose)
    if not 0 < len(columns) <= _MOST_CORRECTED or is_loose.all():
        return
    losses = [(g, rows) for g, rows in stacked if g.width == 1 and not g.is_constraint]
    curvatures = point.gradient_scales(~implied.needs_gradient * duals.is_gradient, losses)
    images = np.array([stacked.apply(1.0 * (np.arange(stacked.size) == j)) for j in columns])
    hessian = images * curvatures @ images.T
    if hessian.any() and np.isfinite(hessian).all():
        change = curvatures * (np.linalg.lstsq(hessian, duals.residual[columns], None)[0] @ images)
        y = np.where(duals.is_gradient & (change == 0), np.nan, duals.y - change)
        yield DualPoint(point, y, duals.w)


def _without_noise(duals: DualPoint) -> Iterator[DualPoint]:
    """Zero the tiny duals. A variable that only inactive rows read has no other summands."""
    stacked = duals.stacked
    x = np.abs(duals.point.x)
    products = np.abs(duals.y) * stacked.row_scale_bounds(x + x.mean())
    for function, rows in stacked:
        products[rows] = function.inseparable_sums(products[rows])
    zeros = np.count_nonzero(duals.y == 0)
    for level in _NOISE_LEVELS:
        is_noise = (products <= level * products.max(initial=0.0)) & ~duals.is_gradient
        if zeros < (zeros := np.count_nonzero(is_noise | (duals.y == 0))):
            y = np.where(duals.is_gradient, np.nan, duals.y * ~is_noise)
            yield DualPoint(duals.point, y, duals.w)


def _rescaled(duals: DualPoint) -> DualPoint | None:
    """Balance each variable that constraints bound on one side only, as t in `t >= f(x)`.

    The size of those duals follows from the variable's cost. Where that is tiny, as under weights
    that decay for a thousand days, no method resolves it, but a rescaling gets it exactly.
    """
    stacked, entries = duals.stacked, duals.stacked.entries
    y = duals.y.copy()
    is_open = stacked.is_constraint.copy()
    gradient = stacked.program.cost + stacked.adjoint(y * ~is_open) + duals.w
    errors = np.abs(duals.residual) / (duals.scales + TINY)
    leaders = _group_leaders(stacked)
    for level in range(_MOST_LEVELS):
        products = entries.values * (y * is_open)[entries.rows]
        Kty = stacked.by_column(products)
        is_one_sided = np.abs(Kty) >= (1 - RESOLUTION) * stacked.column_scales(y * is_open)
        at = np.flatnonzero(is_one_sided[entries.columns] & (products != 0))
        if not len(at):
            if not level:
                return None
            break
        # Of several such variables in one constraint, the one that is furthest off comes last.
        at = at[errors[entries.columns[at]].argsort()]
        columns = entries.columns[at]
        factors = np.full(stacked.height, np.nan)
        factors[leaders[entries.rows[at]]] = np.maximum(-gradient[columns] / Kty[columns], 0.0)
        is_scaled = np.isfinite(factors[leaders])
        y[is_scaled] *= factors[leaders[is_scaled]]
        gradient += stacked.adjoint(y * is_scaled)
        is_open &= ~is_scaled
    return DualPoint(duals.point, np.where(duals.is_gradient, np.nan, y), duals.w)


def _group_leaders(stacked: StackedProgram) -> Array:
    """Return, for each row, the first row of its group."""
    leaders = np.arange(stacked.height)
    for function, rows in stacked:
        leaders[rows] = function.spread(leaders[rows][:: function.width])
    return leaders
