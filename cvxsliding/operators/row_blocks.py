"""Matrices that are visited one block of rows at a time."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cvxsliding.arrays import Array, Matrix, add_up
from cvxsliding.operators.base import CALL_WORK, FLOP_WORK, Operator
from cvxsliding.operators.external import check_finite, column_profile

Task = Callable[[Array, Any, Any], Any]
"""Called with a block in double precision, that block's own data, and data common to all."""

_BLOCK_ENTRIES = 1 << 19


def run_task(task: Task, block: Array, own: Any, common: Any) -> Any:
    with np.errstate(all="ignore"):
        return task(np.asarray(block, dtype=float), own, common)


def _times(block: Array, own: None, x: Array) -> Array:
    return block @ x


def _transposed_times(block: Array, y: Array, common: None) -> Array:
    return y @ block


def _column_squares(block: Array, own: None, common: None) -> Array:
    return np.einsum("ij,ij->j", block, block)


class RowBlocks(Operator):
    stored = np.inf

    def __init__(self, shape: tuple[int, int], slices: list[slice], name: str) -> None:
        self.shape, self.slices = shape, slices
        self.name = f"The {shape[0]}x{shape[1]} {name}"
        self.work = shape[0] * shape[1] + 20 * CALL_WORK * len(slices)
        self.passes = 0

    @abstractmethod
    def _map(self, task: Task, own: Sequence[Any], common: Any) -> Any:
        """The task's result for each block, in order."""

    def map(self, task: Task, own: Sequence[Any] | None = None, common: Any = None) -> Any:
        self.passes += 1
        return self._map(task, own or [None] * len(self.slices), common)

    def place(self, own: list[Any]) -> list[Any]:
        """Data for each block that many passes will use, in the form that `map` takes."""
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
    def column_squares(self) -> Array:
        squares = add_up(self.map(_column_squares))
        check_finite(squares, np.zeros(0), self.name)
        return squares

    def entrywise(self, power: int) -> Operator:
        return column_profile(self.shape, self.column_squares if power else None)


class Panels(RowBlocks):
    """A memmap, or any array that is not in double precision, read in cache-sized panels."""

    def __init__(self, array: Array) -> None:
        height = max(_BLOCK_ENTRIES // array.shape[1], 1)
        slices = [slice(at, min(at + height, len(array))) for at in range(0, len(array), height)]
        super().__init__((array.shape[0], array.shape[1]), slices, type(array).__name__)
        self.array = array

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
