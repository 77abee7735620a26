"""Mehrotra's predictor-corrector direction, with Gondzio's centrality corrections.

Every direction is a Newton step at fixed tau, plus dtau times the step that scales the whole
point. The homogeneous model is skew-symmetric, so the equation for dtau follows from the others:

    dtau (s'y + kappa + <scaling step, r>) = excess of the targets - <Newton step, r>,

where <step, r> = dy'(primal residual) - dx'(dual residual).
"""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, join
from cvxsliding.solvers.ipm.direction import Centring, Direction, KKTSolution
from cvxsliding.solvers.ipm.iterate import Iterate
from cvxsliding.solvers.ipm.kkt_system import KKTSystem, Tolerances
from cvxsliding.solvers.ipm.step_length import step_to_boundary

# A step this long needs no correction of its centrality.
_LONG_ENOUGH = 0.7
# Where inequalities cut a step this short, corrections repay their solves even on a cheap factor.
_SHORT = 0.4
_MOST_CORRECTIONS = 3


class PredictorCorrector:
    """The solves of one step, on a KKT system that is already factorised."""

    def __init__(
        self, system: KKTSystem, point: Iterate, tolerances: Tolerances, refines_all: bool
    ) -> None:
        """The final direction is always refined, and with `refines_all` so is every solve."""
        self._system = system
        self._form = system.form
        self._point = point
        self._tolerances = tolerances
        self._refines_all = refines_all
        self._gap = point.complementarity + point.kappa
        self._slacks = self._on_rows([cone.s for cone in system.form.cones])
        self._unrefined_error = 0.0
        self._scaling_step: KKTSolution | None = None
        self._tau_pivot = 0.0

    def direction(self, corrections: int, holds_tau: bool) -> Direction:
        """Return the refined direction. Holding tau fixed saves one solve."""
        form, point = self._form, self._point
        newton = self._solve(-point.dual_residual, self._slacks - point.primal_residual)
        if not form.degree:
            return self._refined(self._recover(newton, Centring(kappa=point.kappa), 0.0))
        if not holds_tau:
            self._scaling_step = self._solve(-point.dual_residual, newton.rows + self._slacks)
            self._tau_pivot = max(self._gap + self._with_residuals(self._scaling_step), point.kappa)
        predictor = self._homogeneous(newton, Centring(), 0.0)
        best = self._corrector(predictor)
        is_mostly_linear = 2 * form.intervals.degree > form.degree
        for number in range(max(corrections, _MOST_CORRECTIONS if is_mostly_linear else 0)):
            before = best.max_step
            if before > (_LONG_ENOUGH if number < corrections else _SHORT):
                break
            trial = self._centrality_corrector(best)
            best = trial if trial.max_step > before else best
            if trial.max_step < before + 0.03:
                break
        return self._refined(best)

    def _corrector(self, predictor: Direction) -> Direction:
        """Apply Mehrotra's rule, but keep mu above the linearisation error of smooth functions."""
        cones, dtau = self._form.cones, predictor.dtau
        least = min(sum(cone.linearisation_error for cone in cones) / self._gap, 0.5)
        sigma = max((1 - predictor.max_step) ** 3, least)
        mu = sigma * self._point.mu
        # The second-order term of a predictor that could not go far says little about the step.
        damping = min(1.0, 4 * predictor.max_step)
        targets = [
            cone.target(mu, damping * (ds + dtau * cone.s), dy + dtau * cone.y)
            for cone, (ds, dy) in zip(cones, predictor.cone_steps, strict=True)
        ]
        return self._towards(sigma, targets, mu + damping * dtau * (1 + dtau) * self._point.kappa)

    def _centrality_corrector(self, direction: Direction) -> Direction:
        """Aim back the complementarity products that a longer step would put far from mu."""
        centring = direction.centring
        assert centring.targets is not None
        alpha = min(1.0, 1.3 * direction.max_step + 0.25)
        tau = 1 + alpha * direction.dtau
        mu = centring.sigma * self._point.mu
        steps = zip(self._form.cones, centring.targets, direction.cone_steps, strict=True)
        targets = [
            target + cone.centrality_correction(mu, tau, alpha * ds, alpha * dy)
            for cone, target, (ds, dy) in steps
        ]
        return self._towards(centring.sigma, targets, centring.kappa)

    def _refined(self, direction: Direction) -> Direction:
        # A falling tau stretches the step, and its errors with it.
        tau = min(max(1 + direction.dtau, 0.01), 1.0)
        tolerances = tau * self._tolerances[0], tau * self._tolerances[1]
        kkt = direction.kkt
        solution, error, unrefined_error = self._system.refine(kkt.b, kkt.solution, tolerances)
        if solution is not kkt.solution or error > 1:
            arguments = replace(kkt, solution=solution), direction.centring, direction.dtau
            before = direction.max_step
            direction = self._recover(*arguments, exact_rows=True)
            if direction.max_step < _SHORT * before:  # the cones have no centrality to spare
                direction = self._recover(*arguments)
        unrefined_error = max(self._unrefined_error, unrefined_error)
        error = error if error >= 0 else np.inf
        return replace(direction, error=error, unrefined_error=unrefined_error)

    def _towards(self, sigma: float, targets: list[Array], kappa: float) -> Direction:
        """Return the direction that aims at the targets and leaves sigma times the residuals."""
        rows = self._slacks - (1 - sigma) * self._point.primal_residual - self._on_rows(targets)
        kkt = self._solve(-(1 - sigma) * self._point.dual_residual, rows)
        pairs = zip(self._form.cones, targets, strict=True)
        gap = kappa + float(sum(cone.y @ target for cone, target in pairs))
        return self._homogeneous(kkt, Centring(sigma, targets, kappa), gap - sigma * self._gap)

    def _homogeneous(self, kkt: KKTSolution, centring: Centring, excess: float) -> Direction:
        """Solve for dtau, and add that multiple of the scaling step."""
        if self._scaling_step is None:
            return self._recover(kkt, centring, 0.0)
        dtau = (excess - self._with_residuals(kkt)) / self._tau_pivot
        return self._recover(kkt.plus(dtau, self._scaling_step), centring, dtau)

    def _recover(
        self, kkt: KKTSolution, centring: Centring, dtau: float, exact_rows: bool = False
    ) -> Direction:
        """Recover ds from the complementarity or, with `exact_rows`, from the primal equation.

        The rounding in a cone's W then goes to its centrality, and not to its rows.
        """
        form, point = self._form, self._point
        dx, row_dy = self._system.expand(kkt.solution, kkt.rows)
        exact = None
        if exact_rows and form.has_conic_rows:
            exact = -(1 - centring.sigma + dtau) * point.primal_residual - form.operator.apply(dx)
        steps = []
        for number, (cone, at) in enumerate(form.cone_rows):
            dy = cone.rows_to_slacks(row_dy[at])
            if exact is not None and cone.is_conic:
                ds = exact[at]
            else:
                ds = -(1 + 2 * dtau) * cone.s - cone.apply_scaling(dy)
                ds += centring.targets[number] if centring.targets else 0.0
            steps.append((ds, dy))
        max_step = step_to_boundary(form.cones, steps, dtau, centring.kappa / point.kappa)
        return Direction(kkt, centring, dtau, dx, row_dy, steps, max_step)

    def _solve(self, columns: Array, rows: Array) -> KKTSolution:
        b = self._system.right_side(columns, rows)
        solution = self._system.solve(b)
        if self._refines_all:
            solution, _, error = self._system.refine(b, solution, self._tolerances)
            self._unrefined_error = max(self._unrefined_error, error)
        return KKTSolution(b, rows, solution)

    def _with_residuals(self, kkt: KKTSolution) -> float:
        """Return <step, r>."""
        dx, dy = self._system.expand(kkt.solution, kkt.rows)
        return float(dy @ self._point.primal_residual - dx @ self._point.dual_residual)

    def _on_rows(self, slacks: list[Array]) -> Array:
        pairs = zip(self._form.cones, slacks, strict=True)
        return join([cone.slacks_to_rows(one) for cone, one in pairs])
