"""The smooth part f(x) = constant + cost'x + sum(ridge * (x - centre)^2) / 2 + the losses."""

from dataclasses import dataclass, field, replace

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.caching import cached_property
from cvxsliding.model.losses import Linearisation, Loss
from cvxsliding.operators.base import CALL_WORK


@dataclass
class Tally:
    """The count of passes over f's data, which all views of one solve's f share."""

    gradients: int = 0
    work: float = 0.0

    def add(self, gradients: int, work: float = 0.0) -> None:
        """Count some gradients, or passes that cost as much, and their nominal nanoseconds."""
        self.gradients += gradients
        self.work += work


@dataclass
class Smooth:
    """The function f, which counts each pass over its data in `tally`."""

    constant: float
    cost: Array
    ridge: Array
    centre: Array
    losses: list[Loss]
    tally: Tally = field(default_factory=Tally)

    @cached_property
    def is_quadratic(self) -> bool:
        return all(loss.is_quadratic for loss in self.losses)

    @property
    def work(self) -> float:
        """The cost of one gradient, in nominal nanoseconds."""
        return 8 * CALL_WORK + 3 * len(self.cost) + sum(loss.work for loss in self.losses)

    def quadratic_part(self) -> "Smooth":
        return replace(self, losses=[loss for loss in self.losses if loss.is_quadratic])

    def with_diagonal(self, diagonal: Array) -> "Smooth":
        """Return the same function with another estimate of the Hessian's diagonal."""
        other = replace(self)
        other.diagonal = diagonal
        return other

    def _count(self, gradients: int) -> None:
        extra_passes = sum(loss.take_extra_passes() for loss in self.losses)
        self.tally.add(gradients + extra_passes, gradients * self.work)

    def evaluate(self, *points: Array) -> list[Linearisation]:
        """Return the value and gradient at each point, in one pass over data outside memory."""
        results = []
        for x in points:
            distance = x - self.centre
            ridge_gradient = self.ridge * distance
            value = self.constant + self.cost @ x + ridge_gradient @ distance / 2
            results.append((value, self.cost + ridge_gradient))
        for loss in self.losses:
            for i, (value, gradient) in enumerate(loss.evaluate(points)):
                results[i] = results[i][0] + value, results[i][1] + gradient
        self._count(len(points))
        return results

    @cached_property
    def diagonal(self) -> Array:
        """An estimate of the diagonal of a bound on the Hessian."""
        self._count(1 if self.losses else 0)
        return sum((loss.diagonal() for loss in self.losses), self.ridge)

    @cached_property
    def strong_convexity(self) -> Array:
        """A proven diagonal lower bound on the Hessian."""
        return self.ridge + sum(loss.strong_convexity() for loss in self.losses)

    def hessian_product(self, direction: Array) -> Array:
        self._count(1)
        return sum(
            (loss.hessian_product(direction) for loss in self.losses), self.ridge * direction
        )

    def hessian(self) -> Array:
        total = np.diag(self.ridge)
        for loss in self.losses:
            total += loss.hessian()
        self._count(0)
        return total

    def inherit(self, earlier: "Smooth") -> None:
        """Take over the Gram matrices and last gradients that still hold from an earlier solve."""
        for old, new in zip(earlier.losses, self.losses, strict=False):
            new.inherit(old)
