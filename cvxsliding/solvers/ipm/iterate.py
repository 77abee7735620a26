"""A point of the path with its residuals, and the scales against which those are measured."""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import TINY, Array, join
from cvxsliding.solvers.ipm.equilibration import Equilibration
from cvxsliding.solvers.ipm.form import ConicForm

# The sizes of x and y count as no less than this fraction of those at the start.
_LEAST_SIZE = 1e-3
# An objective below this fraction of the product of those sizes is taken for zero.
_ZERO = 1e-6
# Duals that have grown this much are a Farkas certificate, whose small entries are only noise.
_DIVERGED = 1e6


class Iterate:
    """The point with tau = 1. The cones hold its slacks s and their duals."""

    def __init__(
        self, form: ConicForm, x: Array, z: Array, quadratic: tuple[float, Array], kappa: float
    ) -> None:
        """`quadratic` is the value of the quadratic objective at x, and its gradient."""
        self.x, self.z = x, z
        self.quadratic_value, self.gradient = quadratic
        self.kappa = kappa
        self.y = join([cone.duals for cone in form.cones])
        self.Aty = form.operator.adjoint(self.y)
        self.primal_residual = z + join([cone.row_slacks() for cone in form.cones])
        self.dual_residual = self.gradient + self.Aty
        self.dual_residual[form.fixed] = 0.0
        self.complementarity = sum(float(cone.s @ cone.y) for cone in form.cones)
        self.mu = (self.complementarity + kappa) / (form.degree + 1)
        self.objective = self.quadratic_value + form.quadratic.constant
        self.objective += sum(cone.value(z[at]) for cone, at in form.cone_rows)


class IterateNorms:
    """The equilibrated root mean squares of an iterate and of its residuals."""

    def __init__(
        self,
        form: ConicForm,
        point: Iterate,
        origin: Array,
        initial: Equilibration,
        previous: Equilibration,
        step_sizes: tuple[float, float],
    ) -> None:
        """The path began at `origin`. `step_sizes` are the norms of the last steps of x and y."""
        columns, rows = initial.columns, initial.rows
        y_size = rms(point.y * rows)
        self.x = max(rms((point.x - origin) / columns), _LEAST_SIZE * initial.primal)
        """The distance from the origin of the path."""
        self.y = max(y_size, _LEAST_SIZE * initial.dual)
        self.objective = max(abs(point.objective), _ZERO * self.x * self.y)
        self.has_diverged = self.y > _DIVERGED * initial.dual

        dual = max(y_size, step_sizes[1], _LEAST_SIZE**2 * previous.dual)
        # From a distant start, the distance travelled says nothing of how finely x matters.
        primal = (abs(point.objective) + point.complementarity) / dual
        primal = min(self.x, max(primal, step_sizes[0], _LEAST_SIZE * previous.primal))
        self.equilibration = replace(previous, primal=primal, dual=dual)

        # A row that is 1e20 from binding has a residual of 1e4, which means nothing.
        duals = self.y / rows
        sizes = join([cone.residual_scales(point.z[at], duals[at]) for cone, at in form.cone_rows])
        self.row_scales = rows + sizes / self.x
        self.primal_residual = rms(point.primal_residual / self.row_scales)
        self.dual_residual = rms(point.dual_residual * columns)


def rms(values: Array) -> float:
    """Return the root mean square, kept above zero."""
    return float(np.sqrt(values @ values / max(len(values), 1))) + TINY
