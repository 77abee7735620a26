"""The verdict on an answer, a certificate of infeasibility or a ray."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.caching import cached_property
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.judge import certificates, levels
from cvxsliding.judge.descent import Descent
from cvxsliding.judge.independence import are_independent
from cvxsliding.judge.layout import Layout
from cvxsliding.judge.multipliers import Multipliers
from cvxsliding.judge.optimality import Optimality
from cvxsliding.judge.point import Point
from cvxsliding.judge.tolerances import (
    CANCELLATION,
    RESOLUTION,
    SEARCH_RADIUS,
    UNFORCED_SHARE,
    ZERO_SHARE,
    Tolerances,
)
from cvxsliding.program import Answer, Program, Term

OPTIMAL, INACCURATE = "optimal", "optimal_inaccurate"
INFEASIBLE, NEARLY_INFEASIBLE, UNBOUNDED = "infeasible", "infeasible_inaccurate", "unbounded"

# Duals that do less than one of these shares of the objective's work are tried as zeros.
_NOISE_LEVELS = (1e-12, 1e-9, 1e-6)


@dataclass(frozen=True)
class Verdict:
    status: str | None
    """`OPTIMAL`, `INACCURATE` where only rounding hides the evidence, or None."""
    answer: Answer
    """As judged: with nested atoms made tight, and duals in their domains and completed."""
    objective: float
    shortfall: float
    """The worst of the errors, each over what is allowed of it. The test passes at 1."""
    gap: float | None = None
    primal_residual: float = np.inf
    leeway: float = 0.0
    """How far another evaluation of the objective may lie from this one."""


class Judge:
    """For a program whose arguments are compact."""

    def __init__(self, program: Program, tol: float, convexity: Array | float = 0.0) -> None:
        """`convexity` is a measured diagonal lower bound on the Hessian of the smooth terms."""
        self._convexity = convexity
        self.program, self.tolerances = program, Tolerances(tol)
        self.layout = Layout(program)
        self._independent: Array | None = None

    @cached_property
    def descent(self) -> Descent:
        return Descent(self.layout, self._convexity)

    def optimality(self, answer: Answer, spare_work: float = np.inf) -> Verdict:
        """`spare_work` is what a measurement that may prove the answer sooner is worth."""
        point = self._point(self._tightened(answer.x))
        if not point.is_finite:
            return Verdict(None, answer, point.objective, np.inf)
        tests: list[Optimality] = []
        for test in self._tests(point, answer, spare_work):
            tests.append(test)
            if test.passes:
                return self._verdict(OPTIMAL, test)
        closest = min(tests, key=lambda test: test.shortfall)
        return self._verdict(INACCURATE if closest.passes_but_for_rounding else None, closest)

    def within(self, verdict: Verdict, witness: Verdict, epsilon: float) -> Verdict:
        """Whether an absolute accuracy is proven, by the better lower bound of two verdicts."""
        lowers = [one.objective - one.gap for one in (verdict, witness) if one.gap is not None]
        if not lowers or verdict.primal_residual > self.tolerances.feasibility:
            return replace(verdict, status=INACCURATE)
        gap = max(verdict.objective - max(lowers), 0.0)
        return replace(verdict, status=OPTIMAL if gap <= epsilon else INACCURATE, gap=gap)

    def confirmation(self, verdict: Verdict, objective: float) -> str:
        """The status of an optimal answer, given its objective by another order of summation."""
        excess = abs(objective - verdict.objective) - verdict.leeway
        is_close = excess <= 0 or excess <= self._point(verdict.answer.x).rounding_at_kinks
        return OPTIMAL if is_close else INACCURATE

    def infeasibility(self, answer: Answer) -> tuple[str | None, dict[Term, Array]]:
        """The status, or for a conflict too narrow to count, changes of constants that end it.

        The duals of a solution, as yet unknown, could give any variable the widest tolerance.
        """
        found = self._contradiction(answer, 1.0)
        if (shifts := found.easing) is None:
            return INFEASIBLE if found.margin > 1 else None, {}
        return None, {term: shifts[at] for term, at in self.layout.rows.items() if shifts[at].any()}

    def narrow_infeasibility(self, answer: Answer) -> str | None:
        """When the methods have found no solution: by the tolerance of the objective alone."""
        return INFEASIBLE if self._contradiction(answer, 2 * UNFORCED_SHARE).margin > 1 else None

    def rough_infeasibility(self, answer: Answer) -> str | None:
        """By duals that cancel less than a proof's, yet rule out all points within the radius.

        That is all there is to find where they must be singular, as for most matrix inequalities.
        """
        is_shown = self._contradiction(answer, 1.0, 1 / SEARCH_RADIUS).margin > 1
        return NEARLY_INFEASIBLE if is_shown else None

    def _contradiction(
        self, answer: Answer, unforced_share: float, most_tilt: float = CANCELLATION
    ) -> certificates.Contradiction:
        x = np.clip(answer.x, self.program.lower, self.program.upper)
        point = self._point(np.nan_to_num(x, posinf=0.0, neginf=0.0))
        y, tolerance = self._stacked(answer), self.tolerances.feasibility
        return certificates.contradiction(point, y, tolerance, unforced_share, most_tilt)

    def unboundedness(self, x: Array, direction: Array) -> str | None:
        direction = certificates.pruned_ray(self.layout, direction)
        if not certificates.is_descending_ray(self.layout, direction):
            return None
        point = self._point(self._tightened(x))
        return UNBOUNDED if certificates.is_feasible(point, self.tolerances.feasibility) else None

    def _point(self, x: Array) -> Point:
        return Point(self.layout, x, self.descent.floor)

    def _tightened(self, x: Array) -> Array:
        """With no variable below the atom it stands for, the user's own model is being judged."""
        x = x.copy()
        for definition in self.program.definitions:
            x[definition.columns] = np.maximum(x[definition.columns], definition.least(x))
        return x

    def _stacked(self, answer: Answer) -> Array:
        y = np.zeros(self.layout.height)
        for term, rows in self.layout.rows.items():
            function, given = term.function, answer.duals.get(term)
            if given is not None and not isinstance(function, QuadraticForm):
                y[rows] = np.where(np.isfinite(given), given, 0.0)
            elif function.is_smooth:
                y[rows] = np.nan
        return y

    def _tests(self, point: Point, answer: Answer, spare_work: float) -> Iterator[Optimality]:
        """The answer's own duals, and then simpler ones that may be better."""
        layout, tol = self.layout, self.tolerances.objective
        height, scale = point.height, point.scale

        def test(duals: Multipliers) -> Optimality:
            return Optimality(
                duals,
                self.descent,
                self.tolerances,
                scale,
                lambda: self._independent_columns(point, spare_work),
            )

        # A ridge's curvature proves something only beside its own gradient.
        y = np.where(self.descent.is_ridge, np.nan, self._stacked(answer))
        given = Multipliers(point, y, answer.bound_duals)
        yield (first := test(given))
        if zero := point.zero_level() or self._zero_over_cones(given):
            scale = zero / tol
            yield (first := test(given))
        at_floor = height <= first.allowed and not self.program.cost.any()
        if at_floor and (zero or not layout.is_constraint.any() or not height):
            yield test(self._null_duals(point))
        if not scale:  # at an exact zero, a dual must be exact where the slope is unique
            yield test(given.without_gaps())
        if first.violation > self.tolerances.feasibility or given.mismatch > first.allowed:
            return
        if layout.is_constraint.any() and (balanced := levels.balanced(given)):
            yield test(balanced)
        # A variable that only slack or exactly fitted rows read has only noise for summands.
        sizes = layout.row_size_bounds(np.abs(point.x) + np.abs(point.x).mean())
        work, dropped = np.abs(given.y) * sizes, np.count_nonzero(given.y == 0)
        for function, rows in layout:
            work[rows] = function.inseparable_sums(work[rows])
        for level in _NOISE_LEVELS:
            is_noise = work <= level * max(scale, point.zero_level() / ZERO_SHARE)
            is_noise = (is_noise & ~given.is_gradient) | (given.y == 0)
            if dropped < (dropped := np.count_nonzero(is_noise)):
                kept = np.where(given.is_gradient, np.nan, given.y * ~is_noise)
                yield test(Multipliers(point, kept, given.of_bounds))

    def _zero_over_cones(self, duals: Multipliers) -> float:
        """A curved boundary is met only to the feasibility tolerance, which blurs zero as much.

        The duals say what that is worth, but never raise it above the objective's own measure.
        An objective that they tell apart from zero is only small, and needs its own digits.
        """
        point, share = duals.point, self.tolerances.feasibility
        if abs(point.objective) > 2 * duals.mismatch:
            return 0.0
        worth = share * (np.abs(duals.y * point.z) @ self.layout.is_curved)
        return min(worth, point.zero_level(share)) if abs(point.objective) <= worth else 0.0

    def _null_duals(self, point: Point) -> Multipliers:
        """They prove an objective that has reached the floor of every term."""
        return Multipliers(point, np.zeros(self.layout.height), np.zeros(self.layout.size))

    def _independent_columns(self, point: Point, spare_work: float) -> Array:
        """The variables that nothing else confines, if the data shows them to be independent."""
        if self._independent is None:
            self._independent = self._measured_independent(point, spare_work)
        return np.zeros(0, dtype=np.intp) if self._independent is None else self._independent

    def _measured_independent(self, point: Point, spare_work: float) -> Array | None:
        descent = self.descent
        is_loose = (descent.convexity == 0) & (descent.local_slopes == 0)
        is_loose &= descent.upper - descent.lower == np.inf
        columns = np.flatnonzero(is_loose & (point.curvature > 0))
        found = len(columns) and are_independent(point, columns, spare_work)
        return None if found is None else columns if found else columns[:0]

    def _verdict(self, status: str | None, test: Optimality) -> Verdict:
        duals, point = test.duals, test.point
        by_term = {term: duals.y[rows] for term, rows in self.layout.rows.items()}
        has_gap = test.bound < np.inf and test.violation <= RESOLUTION
        return Verdict(
            status,
            Answer(point.x, by_term, duals.of_bounds),
            point.objective,
            test.shortfall,
            float(test.bound + test.most_rounding) if has_gap else None,
            test.violation,
            test.leeway,
        )
