"""The choice of the step length: a fraction of the way to the boundary, then backtracking."""

from typing import NamedTuple

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.solvers.ipm.cones.base import BarrierCone, Lengths
from cvxsliding.solvers.ipm.direction import Direction
from cvxsliding.solvers.ipm.form import ConicForm

_BACKTRACKING = 0.6
_MOST_BACKTRACKS = 30
# A relative change of tau below this shows no sign of divergence.
_SLOW_TAU = 0.6


class StepLength(NamedTuple):
    alpha: float
    """The step in the homogeneous model."""
    length: float
    """The same step after the division by the new tau."""
    primal_and_dual: Lengths
    """The lengths that are taken. One of them can exceed `length` in a linear program."""
    has_backtracked: bool


def step_to_boundary(
    cones: list[BarrierCone], steps: list[tuple[Array, Array]], dtau: float, kappa_ratio: float
) -> float:
    """Return the largest alpha <= 1 that keeps tau, kappa, s and y in their cones.

    `kappa_ratio` is the target of kappa over its value.
    """
    inverse = max(1 + dtau, 1e-12, 1 + 2 * dtau - kappa_ratio)
    for cone, (ds, dy) in zip(cones[::-1], steps[::-1], strict=True):
        inverse = cone.inverse_max_step(ds, dy, inverse)
    return min(1 / (inverse - dtau), 1.0)


def choose_step_length(form: ConicForm, direction: Direction) -> StepLength:
    """Return a step short of the boundary over which the smooth functions' linearisations hold."""
    alpha = direction.max_step
    if form.degree:
        # A step that is short, or aims little lower, would gain less than it loses in centrality.
        alpha *= 1 - (0.005 + 0.1 * max(1 - direction.max_step, direction.centring.sigma))
    for backtracks in range(_MOST_BACKTRACKS):
        length = alpha / (1 + alpha * direction.dtau)
        steps = zip(form.cones, direction.cone_steps, strict=True)
        if all(cone.try_step(length, dy) for cone, (_, dy) in steps):
            lengths = _separate_lengths(form, direction, alpha, length)
            return StepLength(alpha, length, lengths, backtracks > 0)
        alpha *= _BACKTRACKING
    raise np.linalg.LinAlgError("the step leaves the graph of a function")


def _separate_lengths(
    form: ConicForm, direction: Direction, alpha: float, length: float
) -> Lengths:
    """Let the side that is not blocked go further, in a linear program that is not diverging."""
    cone = form.intervals
    is_linear = form.quadratic.is_linear and len(form.cones) == 1 and not cone.is_soft
    if not (is_linear and cone.degree) or abs(direction.dtau) > _SLOW_TAU:
        return length, length
    if direction.max_step == 1:
        return length, length
    ds, dy = direction.cone_steps[0]
    full_step = 1 / (1 + direction.dtau)
    inverses = -(ds / cone.s).min(), -(dy / cone.y).min()
    primal, dual = (alpha / direction.max_step / max(one, 1 / full_step) for one in inverses)
    return max(primal, length), max(dual, length)
