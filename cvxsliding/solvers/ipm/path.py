"""One run of the iteration that `method.py` states, from a starting point until it stalls."""

from typing import NamedTuple

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.judge.tolerances import ROUNDING
from cvxsliding.solvers.ipm.costs import BarrierPlan
from cvxsliding.solvers.ipm.direction import Direction
from cvxsliding.solvers.ipm.iterate import Iterate, IterateNorms, rms
from cvxsliding.solvers.ipm.kkt_system import KKTSystem, Tolerances
from cvxsliding.solvers.ipm.predictor_corrector import PredictorCorrector
from cvxsliding.solvers.ipm.regularisation import SOLVE_RTOL, RegularisationControl
from cvxsliding.solvers.ipm.start import StartingPoint
from cvxsliding.solvers.ipm.step_length import StepLength, choose_step_length

# A step this small against x updates the residuals, rather than computing them afresh.
_SMALL_STEP = 1e-5
# After a relative change below this, tau is held fixed for some steps.
_STEADY_TAU = 0.03
_HELD_STEPS = 2
_MOST_STEPS = 200
# Over this many steps, the homogeneous residuals must at least halve. The more inequalities there
# are, the shorter sound steps can be, so they may take the cube root of that number instead.
_STALL_STEPS = 10


class LastStep(NamedTuple):
    direction: Direction
    length: float
    previous_Aty: Array


class Path:
    def __init__(self, plan: BarrierPlan, x: Array, rival: Array | None = None) -> None:
        """The search for a starting point begins at x, and compares its result with the rival."""
        form = self.form = plan.form
        self.system = KKTSystem(form, plan.layout)
        self.regularisation = RegularisationControl(self.system)
        self._corrections = plan.corrections
        start = StartingPoint(self.system, x, rival)
        x = self.origin = start.x
        scales = self.initial_scales = start.scales
        kappa = scales.primal * scales.dual
        self.point = Iterate(form, x, start.z, form.quadratic.linearised(x), kappa)
        self.norms = IterateNorms(form, self.point, x, scales, scales, (scales.primal, scales.dual))
        self.initial_objective = self.point.objective
        self.last_step: LastStep
        self._steps_with_tau_held = 0
        self._residual_history = [1.0]
        """The fraction of the homogeneous residuals that was left after each step."""

    @property
    def has_ended(self) -> bool:
        """Whether more steps are of no use: the path has stalled, or has only rounding left."""
        left = self._residual_history
        required = 0.5 ** min(_STALL_STEPS / np.cbrt(self.form.degree + 1), 1.0)
        is_stalled = len(left) > _STALL_STEPS and left[-1] > required * left[-1 - _STALL_STEPS]
        return is_stalled or left[-1] < 1e-40 or len(left) > _MOST_STEPS

    def tolerances(self, rtol: float) -> Tolerances:
        """Return the tolerances of a KKT solve that may err by this fraction of the residuals."""
        norms, scales = self.norms, self.norms.equilibration
        left = min(self.point.mu / (scales.primal * scales.dual), self._residual_history[-1])
        dual = rtol * max(norms.dual_residual, left * scales.dual) + ROUNDING * scales.dual
        primal = rtol * max(norms.primal_residual, left * scales.primal) + ROUNDING * scales.primal
        root = np.sqrt(self.form.size)
        return root * dual / scales.columns, root * primal * norms.row_scales

    def step(self) -> None:
        """Take one step, or raise `LinAlgError`."""
        control = self.regularisation
        tolerances = self.tolerances(SOLVE_RTOL)

        def solve() -> Direction:
            solver = PredictorCorrector(self.system, self.point, tolerances, control.refines_all)
            return solver.direction(self._corrections, holds_tau=self._steps_with_tau_held > 0)

        natural = control.natural_diagonals(self.point, self.norms)
        direction = control.factorise_and_solve(natural, tolerances, solve)
        step = choose_step_length(self.form, direction)
        self._advance(direction, step)

        reduction = max(1 - step.alpha * (1 - direction.centring.sigma), 1e-3)
        self._residual_history.append(self._residual_history[-1] * reduction)
        if step.has_backtracked:  # scaling the point gains nothing where a function curves away
            self._steps_with_tau_held = _HELD_STEPS
        elif self._steps_with_tau_held:
            self._steps_with_tau_held -= 1
        elif abs(direction.dtau) < _STEADY_TAU:
            self._steps_with_tau_held = _HELD_STEPS

    def _advance(self, direction: Direction, step: StepLength) -> None:
        """Move along the direction, and divide by the new tau."""
        form, old, scales = self.form, self.point, self.norms.equilibration
        kappa = old.kappa + step.alpha * (
            direction.centring.kappa - (1 + direction.dtau) * old.kappa
        )
        kappa /= 1 + step.alpha * direction.dtau
        for (cone, at), (ds, dy) in zip(form.cone_rows, direction.cone_steps, strict=True):
            cone.advance(step.primal_and_dual, ds, dy, direction.dy[at])
        dx = step.primal_and_dual[0] * direction.dx
        x = old.x + dx
        sizes = rms(dx / scales.columns), step.length * rms(direction.dy * scales.rows)
        if sizes[0] > _SMALL_STEP * rms(x / scales.columns):
            z = form.image(x)
            quadratic = form.quadratic.linearised(x)
        else:  # fresh sums would bring fresh rounding, which far from zero exceeds the slacks
            z = old.z + form.operator.apply(dx)
            Hdx = form.quadratic.hessian_product(dx)
            value = old.quadratic_value + float(dx @ (old.gradient + Hdx / 2))
            quadratic = value, old.gradient + Hdx
        self.point = Iterate(form, x, z, quadratic, kappa)
        self.norms = IterateNorms(form, self.point, self.origin, self.initial_scales, scales, sizes)
        self.last_step = LastStep(direction, step.length, old.Aty)
