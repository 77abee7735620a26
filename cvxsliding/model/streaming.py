"""The value and gradient of a loss in one pass over data A that is not in memory.

The loss is g(scale * (A @ inner(x)) + others(x) + offset), with g a sum over the rows. So each
block of A's rows gives its own summand of the value and of the gradient.
"""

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
class _Chunk:
    """What one block of rows needs for function(scale * (block @ u) + others @ x + offset)."""

    function: Function
    scale: Array
    offset: Array
    others: Matrix | None


def _linearise(block: Array, chunk: _Chunk, points: Array) -> Array:
    """Return, for each row (u, x) of `points`, the gradient by u, that by x, and the value."""
    width = block.shape[1]
    results = np.zeros((len(points), points.shape[1] + 1))
    for point, result in zip(points, results, strict=True):
        image = chunk.scale * (block @ point[:width]) + chunk.offset
        if chunk.others is not None:
            image += chunk.others @ point[width:]
        result[-1], slope = chunk.function.linearised(image)
        result[:width] = (chunk.scale * slope) @ block
        if chunk.others is not None:
            result[width:-1] = slope @ chunk.others
    return results


@dataclass
class StreamedLoss:
    """A loss that is summed over the blocks of `data`, wherever those lie."""

    block: Block
    data: RowBlocks
    scale: Array
    inner: Operator | None
    others: Operator | None

    @cached_property
    def _chunks(self) -> list[_Chunk]:
        chunks = []
        for rows in self.data.slices:
            index = np.arange(rows.start, rows.stop)
            others = self.others.rows(index) if self.others else None
            function = self.block.function.restricted(index)
            chunks.append(_Chunk(function, self.scale[rows], self.block.offset[rows], others))
        return self.data.place(chunks)

    def evaluate(self, points: Sequence[Array]) -> list[tuple[float, Array]]:
        inner = self.inner
        width = self.data.shape[1]
        inputs = np.array([inner.apply(x) if inner else x for x in points])
        if self.others:
            inputs = np.hstack([inputs, points])
        totals = add_up(self.data.map(_linearise, self._chunks, inputs))
        if np.isfinite(self.block.function.smoothness()[0]):
            check_finite(totals, inputs, self.data.name)
        results = []
        for total in totals:
            gradient = inner.adjoint(total[:width]) if inner else total[:width]
            results.append((total[-1], gradient + total[width:-1] if self.others else gradient))
        return results


def streamed_loss(block: Block) -> StreamedLoss | None:
    """Return a streamed loss, if row i reads row i of one `RowBlocks` and else only memory."""
    operator = block.operator
    parts = list(operator.parts) if isinstance(operator, Sum) else [operator]
    outside = [part for part in parts if not np.isfinite(part.stored)]
    if block.function.width > 1 or len(outside) != 1:
        return None
    data: Operator = outside[0]
    inner = None
    scale = np.ones(len(block.offset))
    parts.remove(data)
    if isinstance(data, Product) and isinstance(data.left, Selection):
        if not np.array_equal(data.left.columns, np.arange(data.left.shape[1])):
            return None
        scale = data.left.scale
        data = data.right
    if isinstance(data, Product):
        inner, data = data.right, data.left
    if not isinstance(data, RowBlocks):
        return None
    return StreamedLoss(block, data, scale, inner, Sum(parts) if parts else None)
