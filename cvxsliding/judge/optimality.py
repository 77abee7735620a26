"""The test of one point with one set of duals. Each error is given over what is allowed of it."""

from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import EPSILON, TINY, Array
from cvxsliding.caching import cached_property
from cvxsliding.judge import feasibility, valleys
from cvxsliding.judge.descent import Descent, Fall
from cvxsliding.judge.multipliers import Multipliers
from cvxsliding.judge.tolerances import (
    DUST,
    FORM_DUST,
    HARMLESS_DISTANCE,
    INDEPENDENCE,
    MOST_EXCUSED,
    RESOLUTION,
    ROUNDING,
    UNFORCED_SHARE,
    USUAL_ROUNDING,
    Tolerances,
)


class Optimality:
    def __init__(
        self,
        duals: Multipliers,
        descent: Descent,
        tolerances: Tolerances,
        scale: float,
        independent: Callable[[], Array],
    ) -> None:
        """`scale` is what the objective's error is relative to."""
        self.duals, self.point, self.descent = duals, duals.point, descent
        self.tolerances, self.scale, self.independent = tolerances, scale, independent
        self.allowed = tolerances.objective * scale + TINY
        self.size = np.abs(duals.residual)

    @cached_property
    def violation(self) -> float:
        point, duals, tolerance = self.point, self.duals, self.tolerances.feasibility
        if (slight := feasibility.slight_violation(point, tolerance)) is not None:
            return slight
        reach = feasibility.reaches(point, duals.own + duals.held)
        if abs(point.objective) <= self.allowed:  # an objective of zero sets no length
            reach[:] = np.inf
        lengths = feasibility.lengths(point, reach, UNFORCED_SHARE, tolerance)
        measures = feasibility.measures(point, lengths, tolerance)
        return feasibility.worst_violation(point, lengths, measures)

    @cached_property
    def _fall(self) -> Fall:
        return Fall(self.descent, self.duals.residual, self.point.x, self.point.objective)

    @cached_property
    def bound(self) -> float:
        """The proven error of the objective, or infinity."""
        return self.duals.mismatch + self._fall.total()

    @cached_property
    def rounding(self) -> float:
        """The usual rounding in the objective and the mismatch."""
        point, program = self.point, self.point.layout.program
        products = program.cost * point.x
        plain = EPSILON * (np.sqrt(products @ products) + abs(program.constant))
        rough = USUAL_ROUNDING * (plain + self.duals.rounding(point.size_bounds))
        if rough <= self.allowed:
            return rough
        return USUAL_ROUNDING * (plain + self.duals.rounding(point.sizes))

    @property
    def most_rounding(self) -> float:
        return self.rounding / USUAL_ROUNDING * ROUNDING / EPSILON

    @property
    def leeway(self) -> float:
        """A variable that stands for an atom may exceed it by the error that is allowed."""
        forms = ROUNDING / EPSILON * self.point.form_rounding
        return 2 * self.allowed + self.most_rounding + forms + DUST

    @cached_property
    def shortfall(self) -> float:
        """The worst error."""
        return self._worst(excuses_rounding=False)

    @property
    def passes(self) -> bool:
        is_close = self.shortfall <= 1 and self.rounding <= self.allowed
        is_close &= USUAL_ROUNDING * self.point.form_rounding <= max(self.allowed, FORM_DUST)
        return is_close and not feasibility.is_blurred(self.point)

    @property
    def passes_but_for_rounding(self) -> bool:
        """A point that has drifted made its own rounding, which must leave it a few digits."""
        is_lost = self.duals.mismatch > self.tolerances.duals * self.scale + self.allowed
        if is_lost and self.point.drift.any():
            return False
        return self._worst(excuses_rounding=True) <= 1 and not self.point.is_at_a_pole

    def _worst(self, excuses_rounding: bool) -> float:
        noise = self.most_rounding if excuses_rounding else 2 * min(self.rounding, self.allowed)
        allowed = self.allowed + noise  # the errors are themselves computed with rounding
        worst = max(self.violation / self.tolerances.feasibility, self.duals.mismatch / allowed)
        if self.bound > allowed:
            worst = max(worst, self._estimated(allowed, excuses_rounding))
        worst = max(worst, self._of_duals(excuses_rounding))
        return worst if worst >= 0 and np.isfinite(allowed + self.size.sum()) else np.inf

    def _of_duals(self, excuses_rounding: bool) -> float:
        """Stationarity wherever a constraint pulls. A proof for x does not vouch for its duals."""
        duals, share = self.duals, self.tolerances.duals
        if not self.point.layout.has_limits:
            return 0.0
        convexity = self.descent.convexity
        if convexity[self.size > 0].all():  # these forces cost no pass over the entries
            by_ridge = float(_over(self.size, share * self._forces_of(convexity)).max())
            if by_ridge <= 1:
                return by_ridge
        size = self.size * (duals.held > 0)
        if (size <= share * duals.least_summands).all():
            return float(_over(size, share * duals.least_summands).max())
        allowed = share * (duals.summands + self._natural_forces) + self._excuse(excuses_rounding)
        return float(self._unless_harmless(_over(size, allowed)).max())

    @cached_property
    def _natural_forces(self) -> Array:
        """The slope at which a variable's curvature stores its share of the objective.

        A ridge goes before the whole curvature, which a heavy link to a neighbour would inflate.
        """
        convexity = self.descent.convexity
        curvature = convexity if convexity.all() else self.point.curvature
        return self._forces_of(np.where(convexity > 0, convexity, curvature))

    def _forces_of(self, curvature: Array) -> Array:
        return np.sqrt(curvature) * np.sqrt(self.scale / len(self.size))

    def _unless_harmless(self, errors: Array) -> Array:
        """Lowered for variables that only constraints read, whose duals fade through every size.

        Their slopes pass if together they gain nothing over any length that the program knows of.
        """
        point, layout = self.point, self.point.layout
        is_faint = (errors > 1) & (self.duals.own == 0)
        if not is_faint.any():
            return errors
        longest = max(layout.farthest_constant, np.abs(point.x).max())
        lengths = np.maximum(layout.extents(point.x, point.size_bounds), longest)[is_faint]
        fall = HARMLESS_DISTANCE * (self.size[is_faint] @ lengths)
        return np.where(is_faint, np.minimum(errors, fall / self.allowed), errors)

    def _excuse(self, in_full: bool) -> Array:
        noise = (ROUNDING / EPSILON) * self.duals.noise
        return noise if in_full else np.minimum(noise, MOST_EXCUSED * self.duals.summands)

    def _estimated(self, allowed: float, excuses_rounding: bool) -> float:
        """Without a proof for all variables: those that lack one must have settled."""
        fall = self._fall
        unrest = self._unrest(excuses_rounding)[fall.columns]
        proven_part = self.duals.mismatch + fall.total(fall.is_bounded & (unrest > 1))
        mixed = max(proven_part / allowed, unrest[~fall.is_bounded].max(initial=0.0))
        estimate = min(mixed, unrest.max(initial=0.0))
        if estimate <= 1:
            estimate = max(estimate, self._in_valleys, self._along_drift / allowed)
        return float(min(self.bound / allowed, estimate))

    @cached_property
    def _in_valleys(self) -> float:
        return valleys.missing_share(self.duals) / self.tolerances.duals

    @cached_property
    def _along_drift(self) -> float:
        """A logarithm's slope fades below every tolerance, and still gains as much again."""
        point, drift = self.point, self.point.drift
        if (slope := abs(float(self.duals.residual @ drift))) <= self.allowed:
            return slope
        bend = point.bends @ point.layout.apply(drift) ** 2
        return slope * min(1.0, slope / (2 * bend + TINY))

    def _unrest(self, excuses_rounding: bool) -> Array:
        """Each entry of the residual, over the most at which its variable counts as settled.

        Nearly equal columns make a valley so flat that its slope hides below any ordinary
        tolerance, and so long that the optimum lies well down it. So the entry must all but
        vanish, unless something shows that the variable takes no part in such a valley.
        """
        duals, is_local = self.duals, self.descent.local_slopes > 0
        if (
            is_local.any() and is_local[self._fall.columns].all()
        ):  # this may spare a pass over large data
            unrest = np.zeros(len(self.size))
            unrest[is_local] = self._unrest_under_penalties(is_local, duals.least_summands)
            if unrest.max() <= 1:
                return unrest
        settled = self.tolerances.cancellation * duals.summands + RESOLUTION * self._natural_forces
        unrest = _over(self.size, settled)
        if is_local.any():
            penalised = self._unrest_under_penalties(is_local, duals.summands)
            unrest[is_local] = np.minimum(unrest[is_local], penalised)
        if unrest.max() > 1 and len(columns := self.independent()):
            curvature = INDEPENDENCE * self.point.curvature[columns]
            gain = self.size[columns] ** 2 @ (1 / curvature) / 2
            unrest[columns] = np.minimum(unrest[columns], np.sqrt(gain / self.allowed))
        if unrest.max() > 1:
            excused = _over(self.size, settled + self._excuse(excuses_rounding))
            unrest = self._unless_harmless(np.minimum(unrest, excused))
        return unrest

    def _unrest_under_penalties(self, chosen: Array, summands: Array) -> Array:
        """A penalty on a variable, or on its difference from a neighbour, closes the valleys.

        The optimum is then taken to lie no farther off than the variables lie from each other.
        """
        size, slopes, tol = self.size[chosen], self.descent.local_slopes[chosen], self.tolerances
        shares = _over(size, summands[chosen] + slopes)
        x = self.point.x[chosen]
        # The slopes weigh the variables, so that their units matter little.
        fall = size @ np.abs(x - slopes @ x / slopes.sum())
        together = max(np.sqrt(np.mean(shares**2)) / tol.objective, fall / self.allowed)
        return np.maximum(together, size / (np.sqrt(tol.objective) * slopes))


def _over(errors: Array, allowed: Array) -> Array:
    """An allowance that has overflowed allows nothing."""
    return errors / (np.where(np.isfinite(allowed), allowed, 0.0) + TINY)
