"""The proximable part chi: stages whose composition is the exact prox of their sum."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cvxsliding.arrays import EPSILON, Array, clip
from cvxsliding.functions.balls import Ball
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.total_variation import fuse
from cvxsliding.model.blocks import Block
from cvxsliding.model.budget import Budget
from cvxsliding.model.isotonic import Order
from cvxsliding.operators.base import CALL_WORK


def slopes_of(kinks: Block, scale: Array) -> tuple[Array, Array]:
    """The slopes to the left and to the right of each row's kink, along its coordinate."""
    assert isinstance(kinks.function, Piecewise)
    slopes = scale * kinks.function.lower, scale * kinks.function.upper
    return np.minimum(*slopes), np.maximum(*slopes)


@dataclass
class Kinks:
    """A function of each coordinate with the slope `left` below `at`, and `right` above it."""

    block: Block
    columns: Array
    scale: Array
    at: Array
    left: Array
    right: Array

    def value(self, x: Array) -> float:
        away = x - self.at
        return float(self.right @ np.maximum(away, 0.0) + self.left @ np.minimum(away, 0.0))

    def duals(self, slopes: Array) -> Array:
        """Each coordinate's slope, shared among its rows in proportion to what they allow."""
        slopes, (left, right) = slopes[self.columns], slopes_of(self.block, self.scale)
        own = np.where(slopes > 0, right, left)
        total = np.where(slopes > 0, self.right[self.columns], self.left[self.columns])
        return own / np.where(total != 0, total, 1.0) * slopes / self.scale


@dataclass
class Differences:
    """The sum of penalties[j] * |x[j + 1] - x[j]|."""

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
        block = self.block
        z, y = block.function.resolve(block.image(x), step[self.columns] * self.scale**2)
        return (z - block.offset) / self.scale, y

    def prox(self, x: Array, step: Array) -> Array:
        block = self.block
        z = block.function.prox(block.image(x), step[self.columns] * self.scale**2)
        return (z - block.offset) / self.scale


@dataclass
class DomainStage(Groups):
    """A function with a domain, such as an entropy, of coordinates that no other stage reads.

    Their bounds apply after its prox. For groups of several entries the domain implies them.
    """

    lower: Array
    upper: Array

    def resolve(self, x: Array, step: Array) -> tuple[Array, Array]:
        free, y = super().resolve(x, step)
        held = clip(free, self.lower, self.upper)
        if self.block.function.is_smooth and (is_held := held != free).any():
            slopes = self.block.function.subgradient(self.scale * held + self.block.offset)
            # A bound at the edge of the domain is met only by rounding, and the slope stays.
            at_edge = np.abs(held - free) <= 8 * EPSILON * np.abs(held)
            y = np.where(is_held & ~at_edge, slopes, y)
        return held, y

    def prox(self, x: Array, step: Array) -> Array:
        return clip(super().prox(x, step), self.lower, self.upper)

    def sensitivity(self, x: Array, step: Array) -> Array:
        """The derivative of an entrywise prox by its argument, where the result is x."""
        block, own, steps = self.block, x[self.columns], step[self.columns] * self.scale**2
        z = block.image(x)
        y = block.function.subgradient(z)
        bend = block.function.curvature(z + steps * y, steps, z, y).diagonal
        return np.maximum(1 - steps * bend, 0.0) * ((own > self.lower) & (own < self.upper))


@dataclass
class Proximable:
    lower: Array
    upper: Array
    differences: Differences | None = None
    kinks: Kinks | None = None
    groups: list[Groups] = field(default_factory=list)
    budget: Budget | None = None
    order: Order | None = None
    domain_stages: list[DomainStage] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.has_lower = bool((self.lower > -np.inf).any())
        self.has_upper = bool((self.upper < np.inf).any())

    @property
    def blocks(self) -> list[Block]:
        stages = [
            self.order,
            self.differences,
            self.kinks,
            *self.groups,
            *self.domain_stages,
            self.budget,
        ]
        return [stage.block for stage in stages if stage]

    @property
    def work(self) -> float:
        size = len(self.lower)
        once = (CALL_WORK + size / 2) * (1 + self.has_lower + self.has_upper + 4 * bool(self.kinks))
        once += 10 * size * bool(self.differences)
        once += (40 * CALL_WORK + 25 * len(self.order.columns)) if self.order else 0
        once += sum(stage.block.function.work for stage in [*self.groups, *self.domain_stages])
        return 5 * (once + 4 * CALL_WORK) if self.budget else once

    @property
    def is_separable(self) -> bool:
        return not (
            self.order or self.differences or self.groups or self.domain_stages or self.budget
        )

    def is_free(self, x: Array) -> Array:
        """The entries of a separable prox that follow its argument: those at no bound or kink."""
        is_free = (x > self.lower) & (x < self.upper)
        if kinks := self.kinks:
            is_free &= (x != kinks.at) | (kinks.left == kinks.right)
        return is_free

    def value(self, x: Array) -> float:
        blocks = [stage.block for stage in [*self.groups, *self.domain_stages]]
        total = sum(block.value(x) for block in blocks if not block.function.is_constraint)
        return total + sum(stage.value(x) for stage in (self.differences, self.kinks) if stage)

    def violation(self, x: Array) -> float:
        """The worst relative violation of the balls, the order and the budget."""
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
        """The least metric above the given one in which the prox is exact."""
        metric = metric.copy()
        if self.differences:
            is_start = np.concatenate([[True], self.differences.penalties == 0])
            metric = np.maximum.reduceat(metric, np.flatnonzero(is_start))[is_start.cumsum() - 1]
        if self.order and self.kinks:  # unequal steps towards a kink would undo the order
            metric[self.order.columns] = self.order.levelled(metric)
        for stage in [*self.groups, *self.domain_stages]:
            squares = stage.scale**2
            pooled = stage.block.function.pooled(metric[stage.columns] / squares)
            metric[stage.columns] = squares * pooled
        return metric

    def _fused(self, v: Array, step: Array) -> Array:
        return self.differences.prox(v, step) if self.differences else v

    def _separable(self, step: Array) -> Callable[[Array], Array]:
        kinks = self.kinks
        if kinks:
            below, above = kinks.at + step * kinks.left, kinks.at + step * kinks.right
            shifted = kinks.at.any()

        def prox(x: Array) -> Array:
            if kinks:
                x = x - clip(x, below, above)
                if shifted:
                    x += kinks.at
            if self.has_lower:
                x = np.maximum(x, self.lower)
            return np.minimum(x, self.upper) if self.has_upper else x

        return prox

    def prox_map(self, step: Array) -> Callable[[Array], Array]:
        """v -> argmin of chi(x) + sum((x - v)^2 / step) / 2, for a step from `compatible`."""
        separable = self._separable(step)

        def without_budget(v: Array) -> Array:
            x = separable(self._fused(self.order.project(v, step) if self.order else v, step))
            if self.groups:
                x = x.copy()
                for stage in self.groups:
                    x[stage.columns] = stage.prox(x, step)
            if self.domain_stages:
                x = x.copy()
                for stage in self.domain_stages:
                    x[stage.columns] = stage.prox(v, step)
            return x

        budget = self.budget
        return (lambda v: budget.meet(without_budget, v, step)) if budget else without_budget

    def feasible(self, x: Array, metric: Array) -> Array:
        """A point of the domain near an x that is within the bounds."""
        is_outside = any(not np.isfinite(stage.block.value(x)) for stage in self.domain_stages)
        if is_outside or any(block.function.is_constraint for block in self.blocks):
            return self.prox_map(1e-12 / metric)(x)
        return x

    def duals(self, v: Array, step: Array) -> tuple[dict[Block, Array], Array]:
        """The subgradient that the prox of v finds, split among the blocks and the bounds."""
        duals = {}
        if self.budget:
            self.prox_map(step)(v)
            duals[self.budget.block] = np.array([self.budget.multiplier])
            v = v - step * self.budget.multiplier * self.budget.normal
        if self.order:
            duals[self.order.block] = self.order.duals(v, step)
            v = self.order.project(v, step)
        fused = self._fused(v, step)
        if differences := self.differences:
            pulls = clip(
                ((fused - v) / step).cumsum()[:-1], -differences.penalties, differences.penalties
            )
            duals[differences.block] = pulls[differences.columns] / differences.scale
        x = self._separable(step)(fused)
        push = (fused - x) / step
        if kinks := self.kinks:
            least = np.where(x > kinks.at, kinks.right, kinks.left)
            slopes = clip(push, least, np.where(x < kinks.at, kinks.left, kinks.right))
            duals[kinks.block] = kinks.duals(slopes)
            push = push - slopes
        for stage in self.groups:
            duals[stage.block] = stage.resolve(x, step)[1]
        if self.domain_stages:
            x = x.copy()
        for stage in self.domain_stages:
            own = stage.columns
            x[own], duals[stage.block] = stage.resolve(v, step)
            push[own] = (v - x)[own] / step[own] - stage.scale * duals[stage.block]
        is_pushing = np.where(push > 0, x >= self.upper, x <= self.lower)
        return duals, push * is_pushing

    def ranges(self) -> tuple[Array, Array]:
        """Bounds on every point of the domain, with those that balls and the budget imply."""
        lower, upper = self.lower.copy(), self.upper.copy()
        for stage in self.groups:
            if isinstance(ball := stage.block.function, Ball):
                middle = -stage.block.offset / stage.scale
                reach = ball.spread(ball.radius) / np.abs(stage.scale)
                lower[stage.columns] = np.maximum(lower[stage.columns], middle - reach)
                upper[stage.columns] = np.minimum(upper[stage.columns], middle + reach)
        return self.budget.tightened(lower, upper) if self.budget else (lower, upper)
