"""The value and gradient of a loss in one pass over data that is not in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxsliding.arrays import Array, Matrix, add_up
from cvxsliding.caching import cached_property
from cvxsliding.functions.base import Function
from cvxsliding.model.blocks import Block
from cvxsliding.operators.base import Operator
from cvxsliding.operators.composite import Product, Sum
from cvxsliding.operators.explicit import Selection
from cvxsliding.operators.external import check_finite
from cvxsliding.operators.row_blocks import RowBlocks


@dataclass
class _Share:
    """One block's part of function(scale * (block @ u) + others @ x + offset)."""

    function: Function
    scale: Array
    offset: Array
    others: Matrix | None


def _linearise(block: Array, share: _Share, points: Array) -> Array:
    """For each row (u, x) of `points`, the gradient by u, the gradient by x, and the value."""
    width, results = block.shape[1], np.zeros((len(points), points.shape[1] + 1))
    for point, result in zip(points, results, strict=True):
        image = share.scale * (block @ point[:width]) + share.offset
        if share.others is not None:
            image += share.others @ point[width:]
        result[-1], slope = share.function.linearised(image)
        result[:width] = (share.scale * slope) @ block
        if share.others is not None:
            result[width:-1] = slope @ share.others
    return results


@dataclass
class StreamedLoss:
    block: Block
    data: RowBlocks
    scale: Array
    inner: Operator | None
    others: Operator | None

    @cached_property
    def _shares(self) -> list[_Share]:
        shares = []
        for rows in self.data.slices:
            index = np.arange(rows.start, rows.stop)
            others = self.others.rows(index) if self.others else None
            function = self.block.function.restricted(index)
            shares.append(_Share(function, self.scale[rows], self.block.offset[rows], others))
        return self.data.place(shares)

    def evaluate(self, points: Sequence[Array]) -> list[tuple[float, Array]]:
        inner, width = self.inner, self.data.shape[1]
        inputs = np.array([inner.apply(x) if inner else x for x in points])
        if self.others:
            inputs = np.hstack([inputs, points])
        totals = add_up(self.data.map(_linearise, self._shares, inputs))
        if np.isfinite(self.block.function.smoothness()[0]):
            check_finite(totals, inputs, self.data.name)
        results = []
        for total in totals:
            gradient = inner.adjoint(total[:width]) if inner else total[:width]
            results.append((total[-1], gradient + total[width:-1] if self.others else gradient))
        return results


def streamed_loss(block: Block) -> StreamedLoss | None:
    """If each entry of the loss reads the same row of one `RowBlocks`, and else only memory."""
    operator, height = block.operator, len(block.offset)
    parts = list(operator.parts) if isinstance(operator, Sum) else [operator]
    outside = [part for part in parts if not np.isfinite(part.stored)]
    if block.function.width > 1 or len(outside) != 1:
        return None
    data: Operator = outside[0]
    inner, scale = None, np.ones(height)
    parts.remove(data)
    if isinstance(data, Product) and isinstance(rows := data.left, Selection):
        if not np.array_equal(rows.columns, np.arange(rows.shape[1])):
            return None
        data, scale = data.right, rows.scale
    if isinstance(data, Product):
        inner, data = data.right, data.left
    if not isinstance(data, RowBlocks):
        return None
    return StreamedLoss(block, data, scale, inner, Sum(parts) if parts else None)
