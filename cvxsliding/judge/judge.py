"""The verdict on an answer, a Farkas certificate or a ray."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.caching import cached_property
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.judge import certificates, kkt
from cvxsliding.judge.convexity import proven_convexity
from cvxsliding.judge.dual import DualPoint
from cvxsliding.judge.dual_bound import DualBound, ImpliedBounds
from cvxsliding.judge.primal import PrimalPoint
from cvxsliding.judge.stacked import StackedProgram
from cvxsliding.judge.tolerances import (
    FINEST,
    MOST_CONSTANT_EXCUSE,
    REDUCED,
    ROUNDING,
    Tolerances,
)
from cvxsliding.program import Answer, Program

OPTIMAL = "optimal"
INACCURATE = "optimal_inaccurate"
UNBOUNDED = "unbounded"


@dataclass(frozen=True)
class Verdict:
    status: str | None
    """`OPTIMAL`, `INACCURATE` where only the reduced tolerances are met, or None."""
    answer: Answer
    """As judged: with nested atoms made tight, and duals in their cones."""
    objective: float
    errors: kkt.KKTErrors = field(default=kkt.KKTErrors(*[np.inf] * 5))
    prove: Callable[[], float | None] = lambda: None
    primal_residual: float = np.inf
    ceiling: float = np.inf
    """The objective, plus the price of any violation, if the reduced primal tolerance is met."""

    @cached_property
    def gap(self) -> float | None:
        """A proven bound on the error of the objective. Few verdicts are asked for it."""
        return self.prove()

    @property
    def rank(self) -> tuple[float, ...]:
        """Lower is better: by the status, the objective if nearly feasible, or the violation."""
        if self.status == OPTIMAL:
            return -1, self.errors.primal
        if self.status == INACCURATE:
            return 0, self.errors.worst
        if self.ceiling < np.inf:
            return 1, self.ceiling, self.errors.worst
        return 2, np.nan_to_num(self.errors.primal, nan=np.inf)


class Judge:
    """Judges answers to a program whose arguments are compact."""

    def __init__(self, program: Program, tol: float, convexity: Array | float = 0.0) -> None:
        """`convexity` is a measured diagonal lower bound on the Hessian of the smooth terms."""
        self.program = program
        self.tolerances = Tolerances(tol)
        self.stacked = StackedProgram(program)
        self._convexity = convexity

    @cached_property
    def implied(self) -> ImpliedBounds:
        return ImpliedBounds(self.stacked, self._convexity)

    def with_proven_convexity(self, most_work: float) -> "Judge | None":
        """Return a judge that knows the data to be strongly convex, if that is cheap to prove."""
        moduli = None if self.implied.convexity.all() else proven_convexity(self.stacked, most_work)
        return None if moduli is None else Judge(self.program, self.tolerances.tol, moduli)

    def point(self, x: Array) -> PrimalPoint:
        """Raise each variable to the nested atom that it stands for, as in the user's own model."""
        x = x.copy()
        for definition in self.program.definitions:
            x[definition.columns] = np.maximum(x[definition.columns], definition.least(x))
        return PrimalPoint(self.stacked, x, self.implied.floor)

    def duals(self, answer: Answer) -> DualPoint:
        y = np.where(self.implied.needs_gradient, np.nan, self.stacked_duals(answer))
        return DualPoint(self.point(answer.x), y, answer.bound_duals)

    def stacked_duals(self, answer: Answer) -> Array:
        """Return y, with NaN where the gradient of a smooth term is to be taken."""
        y = np.zeros(self.stacked.height)
        for term, rows in self.stacked.rows.items():
            given = answer.duals.get(term)
            if given is not None and not isinstance(term.function, QuadraticForm):
                y[rows] = np.where(np.isfinite(given), given, 0.0)
            elif term.function.is_smooth:
                y[rows] = np.nan
        return y

    def optimality(self, duals: DualPoint) -> Verdict:
        point = duals.point
        by_term = {term: duals.y[rows] for term, rows in self.stacked.rows.items()}
        answer = Answer(point.x, by_term, duals.w)
        if not point.is_finite:
            return Verdict(None, answer, point.objective)
        bound = DualBound(self.implied, point, duals.residual)
        errors = reduced = kkt.kkt_errors(duals, bound, self.tolerances)
        status: str | None = OPTIMAL
        if errors.worst > 1:
            reduced = kkt.kkt_errors(duals, bound, REDUCED)
            status = INACCURATE if reduced.worst <= 1 else None
        prove = partial(self._proven_gap, duals, bound)
        residual = errors.primal * self.tolerances.primal
        price = 0.0 if errors.primal <= 1 else duals.complementarity
        ceiling = point.objective + price if min(errors.primal, reduced.primal) <= 1 else np.inf
        return Verdict(status, answer, point.objective, errors, prove, residual, ceiling)

    def _proven_gap(self, duals: DualPoint, bound: DualBound) -> float | None:
        """Return the gap for the worst residual that rounding allows, at a feasible point."""
        point, stacked = duals.point, self.stacked
        if not bound.total < np.inf:
            return None
        # Where curved boundaries only touch, a violation moves the objective by its square root.
        if not point.residual <= (ROUNDING if stacked.is_curved.any() else FINEST):
            return None
        rows = stacked.row_scale_bounds(point.x)
        magnitudes = duals.magnitudes + point.gradient_scales(rows, stacked.forms)
        summands = np.abs(self.program.cost) + stacked.column_scale_bounds(magnitudes)
        rounding = ROUNDING * stacked.coarseness.max(initial=1.0) * summands
        rounding = np.maximum(rounding - duals.room, 0.0)
        # A variable gains by moving either down or up, and each of these covers one way.
        down = np.maximum(duals.residual + rounding, 0.0)
        up = np.minimum(duals.residual - rounding, 0.0)
        gap = sum(DualBound(self.implied, point, r).total for r in (down, up))
        gap += duals.complementarity + ROUNDING * (
            kkt.value_scale(duals, rows) + abs(point.objective)
        )
        return float(gap) if gap < np.inf else None

    def is_feasible(self, x: Array) -> bool:
        return kkt.is_feasible(self.point(x), self.tolerances)

    def within(self, verdict: Verdict, witness: Verdict, epsilon: float) -> Verdict:
        """Test an absolute accuracy, by the better proven lower bound of two verdicts."""
        lowers = [one.objective - one.gap for one in (verdict, witness) if one.gap is not None]
        if not lowers or verdict.errors.primal > 1:
            return replace(verdict, status=None)
        gap = max(verdict.objective - max(lowers), 0.0)
        status = INACCURATE if gap <= REDUCED.relaxation * epsilon else None
        return replace(verdict, status=OPTIMAL if gap <= epsilon else status, prove=lambda: gap)

    def confirmation(self, verdict: Verdict, objective: float) -> str | None:
        """Return the status that holds if the user's own order of summation gives this objective.

        A variable that stands for an atom may exceed it by the allowance, so twice that is allowed.
        """
        difference = abs(objective - verdict.objective)
        if difference <= self.tolerances.gap * abs(objective) / MOST_CONSTANT_EXCUSE:
            return verdict.status
        duals = self.duals(verdict.answer)
        rounding = ROUNDING * kkt.value_scale(duals, self.stacked.row_scales(duals.point.x))
        for status, tolerances in ((verdict.status, self.tolerances), (INACCURATE, REDUCED)):
            is_zero = max(abs(objective), abs(verdict.objective)) <= tolerances.absolute
            if is_zero or difference <= 2 * kkt.gap_allowance(duals, tolerances) + rounding:
                return status
        return None

    def infeasibility(
        self, answer: Answer, standard: certificates.Standard
    ) -> certificates.FarkasTest:
        x = np.clip(answer.x, self.program.lower, self.program.upper)
        point = PrimalPoint(
            self.stacked, np.nan_to_num(x, posinf=0.0, neginf=0.0), self.implied.floor
        )
        y = self.stacked_duals(answer)
        return certificates.farkas_test(point, y, self.tolerances, standard)

    def unboundedness(self, x: Array, direction: Array) -> str | None:
        is_ray = certificates.is_descending_ray(self.stacked, direction)
        return UNBOUNDED if is_ray and self.is_feasible(x) else None
