"""A proximal method of multipliers, whose subproblems are solved by semismooth Newton steps.

Each round minimises the quadratic, plus Nesterov's smoothing of the blocks centred at the current
y, plus a proximal term around the current x. Then both centres move and both terms weaken.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxsliding.arrays import TINY, Array, clip
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.solvers.proposals import Candidate
from cvxsliding.solvers.semismooth.stacked_model import StackedModel

_MOST_ROUNDS = 80
_LEAST_PROXIMITY = 1e-13
# A kink at zero is resolved to full precision however sharp; others lose a digit per decade.
_SHARPEST_PIECEWISE, _SHARPEST_OTHER = 1e10, 1e6


@dataclass
class Round:
    """The end of a round: its candidate, and the point and pairs before any were made exact."""

    candidate: Candidate
    x: Array
    z: Array
    y: Array
    is_solved: bool


class MultiplierMethod:
    def __init__(self, finish: StackedModel, most_steps: int = 25) -> None:
        self.finish, self.most_steps = finish, most_steps
        self.sharpest = finish.blocks.each(
            lambda g, _: np.full(
                g.size, _SHARPEST_PIECEWISE if isinstance(g, Piecewise) else _SHARPEST_OTHER
            )
        )

    def rounds(self, x: Array, y: Array, sharpness: float) -> Iterator[Round]:
        finish = self.finish
        proximity, rates = 1e-2 / sharpness**2, finish.rates
        for _ in range(_MOST_ROUNDS):
            step = ~finish.is_smooth / (rates * np.minimum(sharpness, self.sharpest))
            proximity = max(proximity, _LEAST_PROXIMITY)
            centre = y
            move, z, y, steps, solved = self._minimise(x, centre, step, proximity, rates)
            x = x + move
            candidate = finish.candidate(finish.made_exact(x, z), z, y, "newton")
            yield Round(candidate, x, z, y, solved)
            if solved:
                rates = self._measured_rates(rates, z, y)
                growth = 30.0 if steps <= 2 else 10.0 if steps <= 8 else 4.0
                sharpness = min(sharpness * growth, _SHARPEST_PIECEWISE)
                proximity /= growth
            else:
                # The duals of an unfinished round can be far worse than those before it.
                y, sharpness = centre, max(sharpness / 3, 1.0)

    def _measured_rates(self, rates: Array, z: Array, y: Array) -> Array:
        """Newton's method crawls along a curved boundary that is smoothed too little for its
        multiplier, so the guess from the data gives way to the duals found."""
        finish = self.finish
        blocks, rates = finish.blocks, rates.copy()
        for function, rows in blocks:
            if function.is_constraint and not isinstance(function, Piecewise):
                sizes = np.maximum(
                    function.pooled(np.abs(z[rows])), 0.01 * finish.image_sizes[rows]
                )
                measured = function.pooled(np.abs(y[rows])) / sizes
                is_known = function.everywhere(measured > 0)
                rates[rows] = np.where(
                    is_known, clip(measured, rates[rows] / 1e3, rates[rows] * 10), rates[rows]
                )
        return rates

    def _resolve(self, v: Array, step: Array) -> tuple[Array, Array]:
        """A line search may ask for dozens of these, which can cost more than the factorisation."""
        blocks = self.finish.blocks
        self.finish.meter.spend(sum(function.work for function, _ in blocks))
        return blocks.resolve(v, step)

    def _minimise(
        self, centre: Array, y_centre: Array, step: Array, proximity: float, rates: Array
    ) -> tuple[Array, Array, Array, int, bool]:
        finish = self.finish
        blocks, system, metric = finish.blocks, finish.system, finish.metric
        shift = proximity * metric
        # Only increments are added from here on, so v stays accurate near the kinks.
        v = blocks.image(centre) + step * y_centre
        pull = finish.quadratic.evaluate(centre)[0][1]
        move = np.zeros(len(centre))
        z, y = blocks.resolve(v, step)
        previous, length = np.inf, 0.0
        for steps in range(self.most_steps):
            gradient = pull + blocks.operator.adjoint(y)
            steepness = gradient @ (gradient / metric)
            drift = step * (y - y_centre)
            outer = drift @ (rates * drift) + proximity * (move @ (shift * move))
            if steps and not steepness > 1e-2 * outer:
                return move, z, y, steps, True
            finish.meter.spend(finish.step_work)
            finish.meter.newton_steps += 1
            direction = -system.factor(shift, blocks.curvature(v, step, z, y))(gradient)
            decrement = -gradient @ direction
            summands = np.abs(pull) @ np.abs(direction)
            if not decrement > 1e-15 * summands or (
                length > 0.5 and steepness > previous / 2 and decrement < 1e-9 * summands
            ):
                return move, z, y, steps, True
            image = blocks.operator.apply(direction)
            bend = system.quadratic_product(direction) + shift * direction
            slopes = float(pull @ direction), float(bend @ direction), decrement
            length, z, y = _line_search(partial(self._resolve, step=step), v, image, slopes, (z, y))
            if length == 0:
                return move, z, y, steps, True
            move, v, pull = move + length * direction, v + length * image, pull + length * bend
            previous = steepness
        return move, z, y, self.most_steps, False


def _line_search(
    resolve: Callable[[Array], tuple[Array, Array]],
    v: Array,
    image: Array,
    slopes: tuple[float, float, float],
    start: tuple[Array, Array],
) -> tuple[float, Array, Array]:
    """A length at which the derivative, increasing from -decrement, is nearly zero."""
    slope, bend, decrement = slopes
    low, low_slope, low_pair = 0.0, -decrement, start
    high, high_slope, length = np.inf, np.inf, 1.0
    for trial in range(40):
        z, y = resolve(v + length * image)
        derivative = slope + length * bend + image @ y
        if abs(derivative) <= 0.02 * decrement or (
            trial == 0 and -0.3 * decrement < derivative < 0
        ):
            return length, z, y
        before = (low, low_slope) if derivative < 0 else (high, high_slope)
        if derivative < 0:
            low, low_slope, low_pair = length, derivative, (z, y)
        else:
            high, high_slope = length, derivative
        if high == np.inf:
            if trial >= 6:
                break
            length *= 3
            continue
        if high - low <= 1e-9 * high:
            return length, z, y
        # Two points on one side often lie on the piece that holds the root.
        guess = length - derivative * (length - before[0]) / (derivative - before[1] + TINY)
        if not (low < guess < high and np.isfinite(before[1])):
            guess = low - low_slope * (high - low) / (high_slope - low_slope)
        if not low < guess < high or (trial % 3 == 2 and trial > 2):
            guess = np.sqrt(low * high) if low > 0 else high / 100
        length = float(guess)
    return low, *low_pair
