"""The proximable part chi: a sum of terms whose proxes compose to the exact prox of the sum.

    prox_chi = prox_groups o clip_to_bounds o prox_kinks o prox_differences o project_on_chains

The fused lasso and the sparse group lasso are the textbook cases. Functions with a domain act
beside these stages, on coordinates of their own, and one linear constraint (the budget) may be
wrapped round the whole. `splitting/assignment.py` admits a term only if the result stays exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cvxsliding.arrays import EPSILON, Array, clip
from cvxsliding.functions.balls import Ball
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.total_variation import fuse
from cvxsliding.model.blocks import Block
from cvxsliding.model.budget import Budget
from cvxsliding.model.isotonic import MonotoneChains
from cvxsliding.operators.base import CALL_WORK


def slopes_of(kinks: Block, scale: Array) -> tuple[Array, Array]:
    """Return the slopes to the left and to the right of each row's kink, along its coordinate."""
    assert isinstance(kinks.function, Piecewise)
    slopes = scale * kinks.function.lower, scale * kinks.function.upper
    return np.minimum(*slopes), np.maximum(*slopes)


@dataclass
class Kinks:
    """A function of each coordinate with slope `left` below `at` and `right` above, as |x| is."""

    block: Block
    columns: Array
    scale: Array
    at: Array
    left: Array
    right: Array

    def value(self, x: Array) -> float:
        distance = x - self.at
        return float(self.right @ np.maximum(distance, 0.0) + self.left @ np.minimum(distance, 0.0))

    def duals(self, slopes: Array) -> Array:
        """Divide each coordinate's slope among its rows, in proportion to their own slopes."""
        slopes = slopes[self.columns]
        left, right = slopes_of(self.block, self.scale)
        own = np.where(slopes > 0, right, left)
        total = np.where(slopes > 0, self.right[self.columns], self.left[self.columns])
        return own / np.where(total != 0, total, 1.0) * slopes / self.scale


@dataclass
class Differences:
    """The one-dimensional total variation sum(penalties[j] * |x[j + 1] - x[j]|)."""

    block: Block
    columns: Array
    scale: Array
    penalties: Array
    _last: Array | None = None

    def value(self, x: Array) -> float:
        return float(self.penalties @ np.abs(x[1:] - x[:-1]))

    def prox(self, v: Array, step: Array) -> Array:
        self._last = fuse(v, self.penalties * step[:-1], v if self._last is None else self._last)
        return self._last


@dataclass
class Groups:
    """A function of disjoint groups of scaled and shifted coordinates."""

    block: Block
    columns: Array
    scale: Array

    def resolve(self, x: Array, step: Array) -> tuple[Array, Array]:
        z, y = self.block.function.resolve(self.block.image(x), step[self.columns] * self.scale**2)
        return (z - self.block.offset) / self.scale, y

    def prox(self, x: Array, step: Array) -> Array:
        z = self.block.function.prox(self.block.image(x), step[self.columns] * self.scale**2)
        return (z - self.block.offset) / self.scale


@dataclass
class DomainStage(Groups):
    """A function with a domain, such as an entropy, of coordinates that no other stage reads.

    Their bounds apply after its prox. For groups of several entries the domain implies them.
    """

    lower: Array
    upper: Array

    def resolve(self, x: Array, step: Array) -> tuple[Array, Array]:
        free, y = super().resolve(x, step)
        clipped = clip(free, self.lower, self.upper)
        is_clipped = clipped != free
        if self.block.function.is_smooth and is_clipped.any():
            slopes = self.block.function.subgradient(self.scale * clipped + self.block.offset)
            # A bound on the domain's boundary is met only by rounding, so the slope stays.
            on_boundary = np.abs(clipped - free) <= 8 * EPSILON * np.abs(clipped)
            y = np.where(is_clipped & ~on_boundary, slopes, y)
        return clipped, y

    def prox(self, x: Array, step: Array) -> Array:
        return clip(super().prox(x, step), self.lower, self.upper)

    def sensitivity(self, x: Array, step: Array) -> Array:
        """Return the derivative of an entrywise prox by its argument, where the result is x."""
        own = x[self.columns]
        steps = step[self.columns] * self.scale**2
        z = self.block.image(x)
        y = self.block.function.subgradient(z)
        hessian = self.block.function.curvature(z + steps * y, steps, z, y).diagonal
        return np.maximum(1 - steps * hessian, 0.0) * ((own > self.lower) & (own < self.upper))


@dataclass
class Proximable:
    """The function chi: bounds on x, and the stages that the problem has."""

    lower: Array
    upper: Array
    differences: Differences | None = None
    kinks: Kinks | None = None
    groups: list[Groups] = field(default_factory=list)
    budget: Budget | None = None
    order: MonotoneChains | None = None
    domain_stages: list[DomainStage] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.has_lower = bool((self.lower > -np.inf).any())
        self.has_upper = bool((self.upper < np.inf).any())

    @property
    def _block_stages(self) -> list[Groups]:
        """The stages that use the prox of their block's own function."""
        return [*self.groups, *self.domain_stages]

    @property
    def blocks(self) -> list[Block]:
        stages = [self.order, self.differences, self.kinks, *self._block_stages, self.budget]
        return [stage.block for stage in stages if stage]

    @property
    def work(self) -> float:
        """The cost of one prox, in nominal nanoseconds."""
        size = len(self.lower)
        array_passes = 1 + self.has_lower + self.has_upper + (4 if self.kinks else 0)
        once = (CALL_WORK + size / 2) * array_passes
        once += 10 * size if self.differences else 0
        once += (40 * CALL_WORK + 25 * len(self.order.columns)) if self.order else 0
        once += sum(stage.block.function.work for stage in self._block_stages)
        return 5 * (once + 4 * CALL_WORK) if self.budget else once

    @property
    def is_separable(self) -> bool:
        return not (self.order or self.differences or self._block_stages or self.budget)

    def is_free(self, x: Array) -> Array:
        """Mark the entries at no bound or kink, where a separable prox has the derivative 1."""
        is_free = (x > self.lower) & (x < self.upper)
        if kinks := self.kinks:
            is_free &= (x != kinks.at) | (kinks.left == kinks.right)
        return is_free

    def value(self, x: Array) -> float:
        blocks = [stage.block for stage in self._block_stages]
        total = sum(block.value(x) for block in blocks if not block.function.is_constraint)
        return total + sum(stage.value(x) for stage in (self.differences, self.kinks) if stage)

    def violation(self, x: Array) -> float:
        """Return the largest relative violation of a constraint of chi, the bounds aside."""
        worst = 0.0
        for block in self.blocks:
            if block.function.is_constraint:
                image = block.image(x)
                if self.order and block is self.order.block and (image <= 0).all():
                    continue
                sizes = np.sqrt(block.operator.squares.apply(x * x)) + np.abs(block.offset)
                worst = max(worst, float(block.function.violation(image, sizes).max()))
        return worst

    def compatible(self, metric: Array) -> Array:
        """Return the least metric above the given one in which the prox is exact."""
        metric = metric.copy()
        if self.differences:
            is_start = np.concatenate([[True], self.differences.penalties == 0])
            metric = np.maximum.reduceat(metric, np.flatnonzero(is_start))[is_start.cumsum() - 1]
        if self.order and self.kinks:  # unequal steps towards a kink would undo the order
            metric[self.order.columns] = self.order.chain_maxima(metric)
        for stage in self._block_stages:
            squares = stage.scale**2
            pooled = stage.block.function.pooled(metric[stage.columns] / squares)
            metric[stage.columns] = squares * pooled
        return metric

    def _differences_prox(self, v: Array, step: Array) -> Array:
        return self.differences.prox(v, step) if self.differences else v

    def _separable_prox(self, step: Array) -> Callable[[Array], Array]:
        kinks = self.kinks
        if kinks:
            below, above = kinks.at + step * kinks.left, kinks.at + step * kinks.right
            is_shifted = kinks.at.any()

        def prox(x: Array) -> Array:
            if kinks:
                x = x - clip(x, below, above)
                if is_shifted:
                    x += kinks.at
            if self.has_lower:
                x = np.maximum(x, self.lower)
            return np.minimum(x, self.upper) if self.has_upper else x

        return prox

    def prox_map(self, step: Array) -> Callable[[Array], Array]:
        """Return v -> argmin chi(x) + sum((x - v)^2 / step) / 2, for 1 / step `compatible`."""
        inner = self._prox_without_budget(step)
        budget = self.budget
        return (lambda v: budget.prox(inner, v, step)) if budget else inner

    def _prox_without_budget(self, step: Array) -> Callable[[Array], Array]:
        separable = self._separable_prox(step)

        def prox(v: Array) -> Array:
            x = self.order.project(v, step) if self.order else v
            x = separable(self._differences_prox(x, step))
            if self.groups or self.domain_stages:
                x = x.copy()
            for stage in self.groups:
                x[stage.columns] = stage.prox(x, step)
            for stage in self.domain_stages:
                x[stage.columns] = stage.prox(v, step)
            return x

        return prox

    def feasible(self, x: Array, metric: Array) -> Array:
        """Return a point of chi's domain near x, which must be within the bounds."""
        is_outside = any(not np.isfinite(stage.block.value(x)) for stage in self.domain_stages)
        if is_outside or any(block.function.is_constraint for block in self.blocks):
            return self.prox_map(1e-12 / metric)(x)
        return x

    def duals(self, v: Array, step: Array) -> tuple[dict[Block, Array], Array]:
        """Return the subgradient (v - prox(v)) / step, divided among the blocks and the bounds."""
        duals = {}
        if self.budget:
            _, multiplier = self.budget.solve(self._prox_without_budget(step), v, step)
            duals[self.budget.block] = np.array([multiplier])
            v = v - step * multiplier * self.budget.normal
        if self.order:
            duals[self.order.block] = self.order.duals(v, step)
            v = self.order.project(v, step)
        fused = self._differences_prox(v, step)
        if differences := self.differences:
            running_sums = ((fused - v) / step).cumsum()[:-1]
            slopes = clip(running_sums, -differences.penalties, differences.penalties)
            duals[differences.block] = slopes[differences.columns] / differences.scale
        x = self._separable_prox(step)(fused)
        # What the kinks and the functions with a domain leave of this belongs to the bounds.
        remainder = (fused - x) / step
        if kinks := self.kinks:
            least = np.where(x > kinks.at, kinks.right, kinks.left)
            slopes = clip(remainder, least, np.where(x < kinks.at, kinks.left, kinks.right))
            duals[kinks.block] = kinks.duals(slopes)
            remainder = remainder - slopes
        for stage in self.groups:
            duals[stage.block] = stage.resolve(x, step)[1]
        if self.domain_stages:
            x = x.copy()
        for stage in self.domain_stages:
            own = stage.columns
            x[own], duals[stage.block] = stage.resolve(v, step)
            remainder[own] = (v - x)[own] / step[own] - stage.scale * duals[stage.block]
        is_active = np.where(remainder > 0, x >= self.upper, x <= self.lower)
        return duals, remainder * is_active

    def ranges(self) -> tuple[Array, Array]:
        """Return bounds on chi's domain, with those that balls and the budget imply."""
        lower, upper = self.lower.copy(), self.upper.copy()
        for stage in self.groups:
            if isinstance(ball := stage.block.function, Ball):
                middle = -stage.block.offset / stage.scale
                radius = ball.spread(ball.radius) / np.abs(stage.scale)
                lower[stage.columns] = np.maximum(lower[stage.columns], middle - radius)
                upper[stage.columns] = np.minimum(upper[stage.columns], middle + radius)
        return self.budget.tightened(lower, upper) if self.budget else (lower, upper)
