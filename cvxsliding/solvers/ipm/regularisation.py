"""The choice of the KKT system's static regularisation, from the errors of its solves.

It rises while that cures unstable factors, and falls if it holds back iterative refinement.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.solvers.ipm.direction import Direction
from cvxsliding.solvers.ipm.iterate import Iterate, IterateNorms
from cvxsliding.solvers.ipm.kkt_system import KKTSystem, Tolerances

# The square of the regularisation is the rounding that a pivot must outweigh.
FIRST_REGULARISATION = 1e-7
_LEAST, _MOST = 1e-10, 1e-3
# A solve may leave this fraction of the residuals as its error. If it leaves all, it has failed.
SOLVE_RTOL = 1e-2
# Only an unrefined solve that errs by this many tolerances would mislead the predictor.
_MISLEADING = 10
# A solve that errs by this many tolerances after refinement is held back by the regularisation.
_HELD_BACK = 3


class RegularisationControl:
    def __init__(self, system: KKTSystem) -> None:
        self._system = system
        self.delta = FIRST_REGULARISATION
        self.refines_all = False
        """Whether even the predictor needs iterative refinement."""
        self._has_held_back = False
        self._tries_inexact = system.matrix.repays_inexact_gram

    def natural_diagonals(self, point: Iterate, norms: IterateNorms) -> tuple[Array, Array]:
        """Return what delta is relative to. Once it has held back a solve, that is per column."""
        scales = norms.equilibration
        if self._has_held_back and not norms.has_diverged:
            scales = scales.for_duals(self._system.form, point.gradient, point.y)
        return scales.kkt_diagonals

    def factorise_and_solve(
        self, natural: tuple[Array, Array], tolerances: Tolerances, solve: Callable[[], Direction]
    ) -> Direction:
        """Factorise, and again with other regularisations until `solve` is accurate enough."""
        system = self._system
        blocks = [cone.update_scaling() for cone in system.form.cones]
        if self._tries_inexact:  # such Gram matrices serve while they mislead no predictor
            self._tries_inexact = False
            with suppress(np.linalg.LinAlgError):
                system.factorise(blocks, natural, self.delta, is_inexact=True)
                direction = solve()
                if direction.error <= 1:
                    self._tries_inexact = direction.unrefined_error <= _MISLEADING
                    return direction
        best = None
        delta = self.delta
        while delta <= _MOST:
            try:
                system.factorise(blocks, natural, delta)
            except np.linalg.LinAlgError:
                delta *= 10
                continue
            direction = solve()
            if best and not direction.error < best.error / 3:
                break
            if direction.error < np.inf:
                best = direction
                self.delta = delta
            if direction.error <= 1:
                break
            failed = 1 / SOLVE_RTOL
            if direction.error < failed or system.instability(direction.kkt.b, tolerances) < failed:
                self.delta = max(delta / 3, _LEAST)
                break
            delta *= 10
        if best is None:
            raise np.linalg.LinAlgError("no regularisation makes the factors stable")
        self._has_held_back |= best.error > _HELD_BACK
        self.refines_all = best.unrefined_error > _MISLEADING
        return best
