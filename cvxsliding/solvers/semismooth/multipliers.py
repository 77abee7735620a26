"""Rockafellar's proximal method of multipliers, with semismooth Newton steps as in SSNAL and QPALM.

To minimise q(x) + g(Kx + c), an outer iteration goes from (x, y) to

    x+ = argmin over u of  q(u) + g_t(Ku + c + t y) + (sigma / 2) |u - x|^2,
    z+ = prox_{t g}(v)  and  y+ = (v - z+) / t,  at  v = Kx+ + c + t y.

Here g_t is the Moreau envelope, t = 1 / rho has an entry for each row, and the norm is that of the
model's metric. Smooth rows have t = 0. The subproblem has a semismooth gradient, and is solved by
Newton steps with a line search on the derivative. Then rho grows and sigma shrinks.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.solvers.proposals import Candidate
from cvxsliding.solvers.semismooth.stacked_model import StackedModel

_MOST_OUTER_ITERATIONS = 80
_LEAST_SIGMA = 1e-13
# A kink at zero is resolved to full precision under any penalty. Others lose a digit per decade.
_LARGEST_PIECEWISE_PENALTY, _LARGEST_OTHER_PENALTY = 1e10, 1e6


@dataclass(frozen=True)
class OuterIterate:
    """The result of an outer iteration. Only the candidate is snapped to kinks and bounds."""

    candidate: Candidate
    x: Array
    z: Array
    y: Array
    is_solved: bool
    """Whether the subproblem was solved within the limit on Newton steps."""


class MultiplierMethod:
    def __init__(self, stacked: StackedModel, most_steps: int = 25) -> None:
        self.stacked = stacked
        self.most_steps = most_steps
        is_piecewise = stacked.blocks.each(lambda g, _: np.full(g.size, isinstance(g, Piecewise)))
        self._largest = np.where(is_piecewise, _LARGEST_PIECEWISE_PENALTY, _LARGEST_OTHER_PENALTY)

    def iterates(self, x: Array, y: Array, penalty: float) -> Iterator[OuterIterate]:
        """Yield each outer iterate. A row's rho is `penalty` times its natural penalty."""
        stacked = self.stacked
        natural = stacked.penalties
        sigma = 1e-2 / penalty**2
        for _ in range(_MOST_OUTER_ITERATIONS):
            t = np.where(stacked.is_smooth, 0.0, 1 / (natural * np.minimum(penalty, self._largest)))
            sigma = max(sigma, _LEAST_SIGMA)
            move, z, new_y, steps = self._solve_subproblem(x, y, t, sigma, natural)
            is_solved = steps < self.most_steps
            x = x + move
            yield OuterIterate(stacked.candidate(x, z, new_y), x, z, new_y, is_solved)
            if is_solved:
                y = new_y
                natural = self._measured_penalties(natural, z, y)
                growth = 30.0 if steps <= 2 else 10.0 if steps <= 8 else 4.0
                penalty = min(penalty * growth, _LARGEST_PIECEWISE_PENALTY)
                sigma /= growth
            else:
                # The duals of an unsolved subproblem can be far worse, so the old ones stay.
                penalty = max(penalty / 3, 1.0)

    def _measured_penalties(self, natural: Array, z: Array, y: Array) -> Array:
        """Return the natural penalties, with those of curved constraints moved towards |y| / |z|.

        Newton's method crawls along a curved boundary that is smoothed too little for its
        multiplier, so the duals found replace the guess from the data.
        """
        natural = natural.copy()
        for g, at in self.stacked.blocks:
            if g.is_constraint and not isinstance(g, Piecewise):
                sizes = np.maximum(g.pooled(np.abs(z[at])), 0.01 * self.stacked.image_sizes[at])
                measured = g.pooled(np.abs(y[at])) / sizes
                limited = clip(measured, natural[at] / 1e3, natural[at] * 10)
                natural[at] = np.where(g.everywhere(measured > 0), limited, natural[at])
        return natural

    def _resolve(self, v: Array, t: Array) -> tuple[Array, Array]:
        """Return z and y, and count the work: a line search can cost more than a factorisation."""
        blocks = self.stacked.blocks
        self.stacked.meter.spend(sum(function.work for function, _ in blocks))
        return blocks.resolve(v, t)

    def _solve_subproblem(
        self, centre: Array, y_centre: Array, t: Array, sigma: float, natural: Array
    ) -> tuple[Array, Array, Array, int]:
        """Return x+ - x, z+, y+ and the number of Newton steps, which is the limit on failure."""
        stacked = self.stacked
        blocks, system, metric = stacked.blocks, stacked.system, stacked.metric
        shift = sigma * metric
        # Only increments are added from here on, so v stays accurate near the kinks.
        v = blocks.image(centre) + t * y_centre
        ((_, quadratic_gradient),) = stacked.quadratic.evaluate(centre)
        move = np.zeros(len(centre))
        z, y = blocks.resolve(v, t)
        previous_error = np.inf
        length = 0.0
        for steps in range(self.most_steps):
            gradient = quadratic_gradient + blocks.operator.adjoint(y)
            # The subproblem need only be solved well against the outer residuals. Both are squared.
            error = gradient @ (gradient / metric)
            residual = t * (y - y_centre)
            outer_error = residual @ (natural * residual) + sigma * (move @ (shift * move))
            if steps and not error > 1e-2 * outer_error:
                return move, z, y, steps
            stacked.meter.spend(stacked.step_work)
            stacked.meter.newton_steps += 1
            direction = -system.factor(shift, blocks.curvature(v, t, z, y))(gradient)
            decrement = -gradient @ direction
            scale = np.abs(quadratic_gradient) @ np.abs(direction)
            has_stalled = length > 0.5 and error > previous_error / 2 and decrement < 1e-9 * scale
            if has_stalled or not decrement > 1e-15 * scale:
                return move, z, y, steps
            Kd = blocks.operator.apply(direction)
            Hd = system.hessian_product(direction) + shift * direction
            slope = float(quadratic_gradient @ direction)
            line = _Line(v, Kd, slope, float(Hd @ direction), decrement)
            length, z, y = _line_search(line, partial(self._resolve, t=t), (z, y))
            if length == 0:
                return move, z, y, steps
            move = move + length * direction
            v = v + length * Kd
            quadratic_gradient = quadratic_gradient + length * Hd
            previous_error = error
        return move, z, y, self.most_steps


class _Line(NamedTuple):
    """The subproblem along d, whose derivative at a is slope + a curvature + <Kd, y(v + a Kd)>."""

    v: Array
    Kd: Array
    slope: float
    curvature: float
    decrement: float
    """The squared Newton decrement, which is minus the derivative at zero."""


def _line_search(
    line: _Line, resolve: Callable[[Array], tuple[Array, Array]], low_pair: tuple[Array, Array]
) -> tuple[float, Array, Array]:
    """Return a length at which the derivative is nearly zero, and z and y there.

    The root is bracketed, and then found by safeguarded secant steps. `low_pair` holds z and y at
    the lower end of the bracket, which starts at zero.
    """
    low, low_slope = 0.0, -line.decrement
    high, high_slope = np.inf, np.inf
    length = 1.0
    for trial in range(40):
        z, y = resolve(line.v + length * line.Kd)
        slope = line.slope + length * line.curvature + line.Kd @ y
        is_good_full_step = trial == 0 and -0.3 * line.decrement < slope < 0
        if is_good_full_step or abs(slope) <= 0.02 * line.decrement:
            return length, z, y
        if slope < 0:
            last, last_slope = low, low_slope
            low, low_slope, low_pair = length, slope, (z, y)
        else:
            last, last_slope = high, high_slope
            high, high_slope = length, slope
        if high == np.inf:
            if trial >= 6:
                break
            length *= 3
            continue
        if high - low <= 1e-9 * high:
            return length, z, y
        # Two points on one side often lie on the linear piece that holds the root.
        guess = length - slope * (length - last) / (slope - last_slope + TINY)
        if not (low < guess < high and np.isfinite(last_slope)):
            guess = low - low_slope * (high - low) / (high_slope - low_slope)
        if not low < guess < high or (trial % 3 == 2 and trial > 2):
            guess = np.sqrt(low * high) if low > 0 else high / 100
        length = float(guess)
    return low, *low_pair
