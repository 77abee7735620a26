"""Matrices that are visited one block of rows at a time."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix, add_up
from cvxsliding.caching import cached_property
from cvxsliding.operators.base import CALL_WORK, FLOP_WORK, Operator, RankOne
from cvxsliding.operators.external import check_finite

Task = Callable[[Matrix, Any, Any], Any]
"""A function of a block in double precision, that block's own data, and data common to all."""

_BLOCK_ENTRIES = 1 << 19


def run_task(task: Task, block: Any, own: Any, common: Any) -> Any:
    with np.errstate(all="ignore"):
        return task(_in_double_precision(block), own, common)


def _in_double_precision(block: Any) -> Matrix:
    if hasattr(block, "to_scipy_sparse"):  # an array of the `sparse` package
        block = block.to_scipy_sparse()
    return sp.csr_array(block, dtype=float) if sp.issparse(block) else np.asarray(block, float)


def _times(block: Array, own: None, x: Array) -> Array:
    return block @ x


def _transposed_times(block: Array, y: Array, common: None) -> Array:
    return y @ block


def _squares_times(block: Matrix, own: None, x: Array) -> Array:
    return block.power(2) @ x if sp.issparse(block) else np.einsum("ij,ij,j->i", block, block, x)


def _transposed_squares_times(block: Matrix, y: Array, common: None) -> Array:
    return _squares_times(block.T, None, y)


def _sums_of_squares(block: Matrix, own: None, common: None) -> tuple[Array, Array]:
    if sp.issparse(block):
        squares = block.power(2)
        return squares.sum(axis=1), squares.sum(axis=0)
    return np.einsum("ij,ij->i", block, block), np.einsum("ij,ij->j", block, block)


class RowBlocks(Operator):
    """A matrix whose products are made in passes over its blocks of rows."""

    stored = np.inf

    def __init__(self, shape: tuple[int, int], slices: list[slice], name: str) -> None:
        self.shape = shape
        self.slices = slices
        self.name = f"The {shape[0]}x{shape[1]} {name}"
        self.work = shape[0] * shape[1] + 20 * CALL_WORK * len(slices)
        self.passes = 0

    @abstractmethod
    def _map(self, task: Task, own: Sequence[Any], common: Any) -> Any:
        """Return the task's result for each block, in order."""

    def map(self, task: Task, own: Sequence[Any] | None = None, common: Any = None) -> Any:
        """Make one pass, and return the task's result for each block, in order."""
        self.passes += 1
        return self._map(task, own or [None] * len(self.slices), common)

    def place(self, own: list[Any]) -> list[Any]:
        """Return data for each block that many passes will use, in the form that `map` takes."""
        return own

    def apply(self, x: Array) -> Array:
        image = np.concatenate(list(self.map(_times, common=x)))
        check_finite(image, x, self.name)
        return image

    def adjoint(self, y: Array) -> Array:
        image = add_up(self.map(_transposed_times, [y[rows] for rows in self.slices]))
        check_finite(image, y, self.name)
        return image

    @cached_property
    def _squares(self) -> Operator:
        rows = []
        columns = np.zeros(self.shape[1])
        for row_sums, column_sums in self.map(_sums_of_squares):
            rows.append(row_sums)
            columns += column_sums
        check_finite(columns, np.zeros(0), self.name)
        return RankOne.with_sums(np.concatenate(rows), columns)

    def entrywise(self, power: int) -> Operator:
        return self._squares if power else RankOne.filled(self.shape, 1.0)

    def row_sizes(self, x: Array) -> Array:
        return np.sqrt(np.concatenate(list(self.map(_squares_times, common=x * x))))

    def column_sizes(self, y: Array) -> Array:
        weights = [y[rows] ** 2 for rows in self.slices]
        return np.sqrt(add_up(self.map(_transposed_squares_times, weights)))


class Panels(RowBlocks):
    """A memmap, or any array that is not in double precision, read in cache-sized panels."""

    def __init__(self, array: Array) -> None:
        height = max(_BLOCK_ENTRIES // array.shape[1], 1)
        slices = [slice(at, min(at + height, len(array))) for at in range(0, len(array), height)]
        super().__init__((array.shape[0], array.shape[1]), slices, type(array).__name__)
        self.array = np.asarray(array)  # an `np.matrix` would keep two axes in every product

    def _map(self, task: Task, own: Sequence[Any], common: Any) -> Any:
        pairs = zip(self.slices, own, strict=True)
        return (run_task(task, self.array[rows], data, common) for rows, data in pairs)

    def rows(self, index: Array) -> Matrix:
        return np.array(self.array[index], dtype=float)

    @property
    def gram_work(self) -> float:
        return self.work * (2 + FLOP_WORK * self.shape[1])

    def add_gram(self, total: Array, weights: Array) -> None:
        roots = [np.sqrt(weights[rows, None]) for rows in self.slices]
        for panel in self.map(lambda block, root, _: block * root, roots):
            total += panel.T @ panel
