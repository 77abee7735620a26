"""First-order information on h for the published algorithms, exact or sampled."""

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array
from cvxsliding.errors import Refusal
from cvxsliding.functions.base import Function
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.operators.base import PANEL_ENTRIES
from cvxsliding.solvers.published.constants import source_of


def _slope(function: Function, z: Array, eta: float | None) -> Array:
    return function.subgradient(z) if eta is None else function.smoothed_gradient(z, eta)


class ExactOracle:
    """A subgradient of h, or given eta, the gradient of its smoothing."""

    def __init__(self, h: Blocks) -> None:
        self.h = h

    def __call__(self, x: Array, eta: float | None = None) -> Array:
        z = self.h.image(x)
        return self.h.operator.adjoint(self.h.each(lambda g, rows: _slope(g, z[rows], eta)))

    def sigma(self) -> float:
        return 0.0


class SampledOracle(ExactOracle):
    """An unbiased estimate from summands of h, drawn uniformly with replacement."""

    def __init__(self, h: Blocks, batch_size: int, seed: int) -> None:
        super().__init__(h)
        self.starts = np.cumsum([0] + [block.function.groups for block in h.blocks])
        self.count, self.batch_size = int(self.starts[-1]), batch_size
        if self.count < 2:
            source = source_of(h.blocks[0]) if h else None
            raise Refusal("batch_size needs an h that is a sum over rows", source)
        self.random = np.random.default_rng(seed)

    def __call__(self, x: Array, eta: float | None = None) -> Array:
        drawn = self.random.integers(self.count, size=self.batch_size)
        total = np.zeros(len(x))
        for block, start, stop in zip(self.h.blocks, self.starts, self.starts[1:], strict=False):
            groups = drawn[(drawn >= start) & (drawn < stop)] - start
            if len(groups):
                total += _gradient_of_groups(block, groups, x, eta)
        return total * (self.count / self.batch_size)

    def sigma(self) -> float:
        """From the second moment, with each summand's gradient at its largest."""
        moment = sum(
            block.function.dual_radii() ** 2 @ block.function.group_sums(_row_squares(block))
            for block in self.h.blocks
        )
        return float(np.sqrt(self.count / self.batch_size * moment))


def _gradient_of_groups(block: Block, groups: Array, x: Array, eta: float | None) -> Array:
    function = block.function
    if function.groups == 1:
        return len(groups) * block.operator.adjoint(_slope(function, block.image(x), eta))
    index = function.group_rows(groups)
    rows = block.operator.rows(index)
    return _slope(function.restricted(groups), rows @ x + block.offset[index], eta) @ rows


def _row_squares(block: Block) -> Array:
    operator = block.operator
    height = operator.shape[0]
    panels = np.ceil(min(operator.stored, height * operator.shape[1]) / PANEL_ENTRIES)
    parts = []
    for index in np.array_split(np.arange(height), int(min(max(panels, 1), height))):
        rows = operator.rows(index)
        parts.append((rows.multiply(rows) if sp.issparse(rows) else rows * rows).sum(axis=1))
    return np.concatenate(parts)
