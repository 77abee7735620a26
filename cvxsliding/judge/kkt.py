"""The stopping test: the KKT conditions, each against its own summands.

    minimise f = c'x + c0 + sum g_i(z_i),   z = Kx + b,   lower <= x <= upper

Each function from `primal_error` to `near_null_error` is one formula of the manual, in the same
order. It returns an error divided by its allowance, so that at most 1 passes, and a NaN never does.
The scales s, S, t, u and e are those of `PrimalPoint` and `DualPoint`.
"""

from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import EPSILON, TINY, Array, clip
from cvxsliding.judge.dual import DualPoint
from cvxsliding.judge.dual_bound import DualBound, ImpliedBounds
from cvxsliding.judge.near_null import dual_change
from cvxsliding.judge.primal import PrimalPoint
from cvxsliding.judge.tolerances import (
    FINEST,
    FLOOR,
    IGNORED,
    LEAST_WEIGHT,
    ROUNDING,
    USUAL_ROUNDING,
    ZERO,
    Tolerances,
)


@dataclass(frozen=True)
class KKTErrors:
    """The errors of one answer, each over its allowance."""

    primal: float
    dual: float
    gap: float
    rounding: float
    near_null: float

    @property
    def worst(self) -> float:
        errors = self.primal, self.dual, self.gap, self.rounding, self.near_null
        return np.inf if np.isnan(errors).any() else float(max(errors))


def kkt_errors(duals: DualPoint, bound: DualBound, tolerances: Tolerances) -> KKTErrors:
    allowed = gap_allowance(duals, tolerances)
    gap = proven = (duals.complementarity + bound.total) / allowed
    if not proven <= 1:
        gap = np.fmin(proven, estimated_gap_error(duals, bound, allowed, tolerances))
    return KKTErrors(
        primal_error(duals, tolerances),
        dual_error(duals, bound.implied, tolerances),
        gap,
        rounding_error(duals, allowed),
        near_null_error(duals, tolerances) if gap <= 1 and not proven <= 1 else 0.0,
    )


def primal_error(duals: DualPoint, tolerances: Tolerances) -> float:
    """1. violation_i <= (tol / 10) (|K| theta |x|)_i + p_i, for each row and bound."""
    point = duals.point
    if point.residual <= ROUNDING:  # no weight could matter, and they cost a pass over the data
        return min(point.residual / tolerances.primal, 1.0)
    weights = primal_weights(point, duals.objective_scales + duals.constraint_scales)
    return point.violation(*primal_scales(point, weights, tolerances)) / tolerances.primal


def primal_weights(
    point: PrimalPoint, scales: Array, ignored_weight: float = LEAST_WEIGHT
) -> Array:
    """Return theta = clip(min(100 n q, 1 / q), 1e-5, 1) for q = t |x| / S. It only tightens.

    A large q means a far origin: the variable matters more finely than its size suggests.
    """
    q = np.nan_to_num(scales * np.abs(point.x) / point.objective_scale)
    return clip(
        np.minimum(np.maximum(len(q) * q / IGNORED, ignored_weight), 1 / q), LEAST_WEIGHT, 1.0
    )


def primal_scales(
    point: PrimalPoint, weights: Array, tolerances: Tolerances
) -> tuple[Array, Array]:
    """Return the violations allowed in the bounds and in the rows, divided by tol / 10."""
    stacked, own = point.stacked, point.constraint_scales
    lengths = np.minimum(tolerances.relaxation * weights, 1.0) * point.magnitudes
    rows = stacked.row_scales(lengths, stacked.is_constraint)
    # The entries of a cone are lengths that no shift of the origin changes.
    rows = np.maximum(rows, np.minimum(np.abs(point.z), own) * stacked.is_curved)
    rows = np.maximum(rows, ROUNDING * stacked.coarseness * own / tolerances.primal)
    # All of x can vanish too, and even then a constant like 0.3 - 0.1 - 0.2 has the rounding of 1.
    largest = max(point.magnitudes.max(), np.clip(point.largest_constant, ZERO / FLOOR, 1.0))
    of_rows = floors(stacked.constraint_norms * largest, own, stacked.offset, tolerances)
    of_bounds = floors(np.asarray(largest), point.magnitudes, point.x, tolerances)
    return lengths + of_bounds / tolerances.primal, rows + of_rows / tolerances.primal


def floors(norms: Array, scales: Array, constants: Array, tolerances: Tolerances) -> Array:
    """Return the floor of each equation without a constant, whose summands can all vanish.

    It is min(1e-13 N, 1e-9) for the normwise scale N, or min(1e-9 N, 1e-9) if its scale is less.
    """
    wide = tolerances.floor * np.minimum(norms, 1.0)
    narrow = np.minimum(tolerances.zero * norms, tolerances.floor)
    return np.where(scales <= wide, wide, narrow * (np.abs(constants) <= wide))


def dual_error(duals: DualPoint, implied: ImpliedBounds, tolerances: Tolerances) -> float:
    """2. |r_j| + eps h_j <= (sqrt(tol) / 10) t_j + tol u_j + d_j, for each constrained variable.

    A small gap vouches for x, but not for the duals that the user reads.
    """
    stacked = duals.stacked
    if not stacked.has_limits:
        return 0.0
    # Huge duals that cancel round the objective's gradient away, which a fixed variable ignores.
    hidden = EPSILON * duals.constraint_scales * (implied.lower < implied.upper)
    residual = np.abs(duals.residual) + hidden
    allowed = tolerances.dual * duals.scales
    if (residual > allowed).any():  # the rest costs passes over the data
        residual *= stacked.is_constrained
        allowed += tolerances.gap * duals.gradient_scales + _dual_floors(duals, tolerances)
    return float(_ratios(residual, allowed).max())


def gap_allowance(duals: DualPoint, tolerances: Tolerances) -> float:
    """Return A = tol S, or the floor F for an objective of zero, which has no relative error.

    F = min(1e-13 (|g'|'s + t'|x| + |c0| + diag(P)'z^2) + 16 eps sum(t), 1e-8) is what the last
    digits of the data and of x change. The objective is zero if |f| <= F.
    """
    point, stacked = duals.point, duals.stacked
    if abs(point.objective) <= tolerances.absolute and not stacked.program.unit:
        rows = stacked.row_scales(point.magnitudes) + np.abs(stacked.offset)
        summands = np.abs(point.slopes) @ rows + duals.scales @ point.magnitudes
        summands += abs(stacked.program.constant) + point.form_scale
        floor = tolerances.zero * summands + ROUNDING * duals.scales.sum()
        if abs(point.objective) <= floor:
            return float(min(floor, tolerances.absolute)) + TINY
    return tolerances.gap * point.objective_scale + TINY


def estimated_gap_error(
    duals: DualPoint, bound: DualBound, allowed: float, tolerances: Tolerances
) -> float:
    """3. complementarity + the dual bound B(r) <= A, where B may be estimated for some variables.

    Each of those adds (|r_j| - e_j) |x_j| instead, and must pass `backward_errors`.
    """
    errors = backward_errors(duals, bound.implied, tolerances)[bound.columns]
    excess = np.maximum(np.abs(duals.residual) - duals.rounding, 0.0)
    estimates = (excess * np.abs(duals.point.x))[bound.columns]
    # Each variable goes by whichever is nearer to passing.
    is_proven = bound.separately < np.where(errors > 1, errors * allowed, estimates)
    gap = duals.complementarity + bound.over(is_proven) + estimates[~is_proven].sum()
    return float(errors.max(initial=gap / allowed, where=~is_proven))


def backward_errors(duals: DualPoint, implied: ImpliedBounds, tolerances: Tolerances) -> Array:
    """3a. |r_j| <= 1e-9 t_j + 10 tol min(v_j, t_j) + e_j + d_j, for the slopes v of differences."""
    allowed = tolerances.backward * duals.scales
    allowed += tolerances.differences * np.minimum(implied.difference_slopes, duals.scales)
    allowed += duals.rounding + _dual_floors(duals, tolerances)
    return _ratios(np.abs(duals.residual), allowed)


def rounding_error(duals: DualPoint, allowed: float) -> float:
    """4. (eps / 8) (|y s|_2 + |c x|_2 + |c0| + diag(P)'z^2) <= A, with the uncapped x.

    Nor may rounding decide if a constraint holds: eps (|K||x|)_i <= max(|z_i|, 1e-12 s_i).
    """
    point, stacked = duals.point, duals.stacked
    rounding = USUAL_ROUNDING * value_scale(duals, stacked.row_scale_bounds(point.x))
    if rounding > allowed:  # the true scales cost a pass over the data
        rounding = USUAL_ROUNDING * value_scale(duals, stacked.row_scales(point.x))
    return float(np.max([rounding / allowed, constraint_rounding(point)]))


def near_null_error(duals: DualPoint, tolerances: Tolerances) -> float:
    """5. Under an estimate, cancelling r along near-null directions changes y by sqrt(tol) / 10."""
    return dual_change(duals) / tolerances.dual


def is_feasible(point: PrimalPoint, tolerances: Tolerances) -> bool:
    """Apply the primal test at its tightest, which holds whatever the objective is."""
    if not point.residual <= ROUNDING:
        scales = primal_scales(point, np.full(len(point.x), LEAST_WEIGHT), tolerances)
        if not point.violation(*scales) <= tolerances.primal:
            return False
    return point.is_finite and constraint_rounding(point) <= 1


def constraint_rounding(point: PrimalPoint) -> float:
    """Return the second error of `rounding_error`. Only an x beyond its cap can fail it."""
    stacked = point.stacked
    if not stacked.is_constraint.any() or (point.magnitudes == np.abs(point.x)).all():
        return 0.0
    rounding = EPSILON * stacked.row_scales(point.x, stacked.is_constraint) * stacked.is_constraint
    allowed = np.maximum(np.abs(point.z), FINEST * point.constraint_scales)
    return float(_ratios(rounding, allowed).max())


def value_scale(duals: DualPoint, row_scales: Array) -> float:
    """Return the summands of the objective and the complementarity gap, given |K||x|."""
    point, stacked, program = duals.point, duals.stacked, duals.stacked.program
    of_terms = np.linalg.norm(stacked.coarseness * duals.y * (row_scales + np.abs(stacked.offset)))
    of_costs = np.linalg.norm(program.cost * point.x)
    return float(of_terms + of_costs + abs(program.constant) + point.form_scale)


def _dual_floors(duals: DualPoint, tolerances: Tolerances) -> Array:
    norms = duals.stacked.column_norms * np.abs(duals.y).max(initial=0.0)
    cost = duals.stacked.program.cost
    return floors(norms, duals.scales, cost, tolerances) * (cost == 0)


def _ratios(errors: Array, allowed: Array) -> Array:
    """An allowance that has overflowed allows nothing."""
    return errors / (np.where(np.isfinite(allowed), allowed, 0.0) + TINY)
