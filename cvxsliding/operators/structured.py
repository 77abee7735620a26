"""Convolutions, running sums and products along one axis, without their matrices."""

import math

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix
from cvxsliding.operators.base import CALL_WORK, Operator
from cvxsliding.operators.explicit import Dense, Sparse

# Beyond this many multiplications per transformed entry, the FFT beats direct convolution.
FFT_BREAK_EVEN = 300


class Convolution(Operator):
    """The full convolution with a fixed kernel."""

    def __init__(self, kernel: Array, length: int) -> None:
        self.kernel = kernel
        self.shape = (length + len(kernel) - 1, length)
        self.stored = length * len(kernel)
        self.work = 3 * CALL_WORK + 0.2 * min(self.stored, FFT_BREAK_EVEN * self.shape[0])

    def _convolve(self, signal: Array, kernel: Array, valid: bool) -> Array:
        if self.stored <= FFT_BREAK_EVEN * self.shape[0]:
            return np.convolve(signal, kernel, "valid" if valid else "full")
        from scipy.signal import fftconvolve

        return fftconvolve(signal, kernel, "valid" if valid else "full")

    def apply(self, x: Array) -> Array:
        return self._convolve(x, self.kernel, valid=False)

    def adjoint(self, y: Array) -> Array:
        return self._convolve(y, self.kernel[::-1], valid=True)

    def rows(self, index: Array) -> Matrix:
        columns = index[:, None] - np.arange(len(self.kernel))
        row, tap = np.nonzero((columns >= 0) & (columns < self.shape[1]))
        shape = (len(index), self.shape[1])
        return sp.csr_array((self.kernel[tap], (row, columns[row, tap])), shape=shape)

    def entrywise(self, power: int) -> Operator:
        return Convolution(np.abs(self.kernel) ** power, self.shape[1])


class RunningSum(Operator):
    """The cumulative sum down the first axis."""

    def __init__(self, length: int) -> None:
        self.shape = (length, length)
        self.stored = length * length
        self.work = 2 * CALL_WORK + 2 * length

    def apply(self, x: Array) -> Array:
        return np.cumsum(x, axis=0)

    def adjoint(self, y: Array) -> Array:
        return np.cumsum(y[::-1], axis=0)[::-1]

    def rows(self, index: Array) -> Matrix:
        return (index[:, None] >= np.arange(self.shape[1])).astype(float)

    def entrywise(self, power: int) -> Operator:
        return self


class AlongAxis(Operator):
    """A map applied along one axis of an array: the Kronecker product I x K x I."""

    def __init__(self, core: Operator, before: int, after: int) -> None:
        self.core = core
        self.before, self.after = before, after
        copies = before * after
        self.shape = (copies * core.shape[0], copies * core.shape[1])
        self.stored = copies * core.stored
        self.precision = core.precision
        self.has_columns = core.has_columns
        self.work = 5 * CALL_WORK + sum(self.shape) + max(1, copies / 5) * (core.work - CALL_WORK)

    def _product(self, vector: Array, adjoint: bool) -> Array:
        core = self.core
        cube = vector.reshape(self.before, -1, self.after).swapaxes(0, 1)
        fibres = cube.reshape(len(cube), -1)
        multiply = core.adjoint if adjoint else core.apply
        if isinstance(core, Dense):
            mapped = (core.array.T if adjoint else core.array) @ fibres
        elif isinstance(core, Sparse | RunningSum):
            mapped = multiply(fibres)
        else:
            mapped = np.column_stack([multiply(fibre) for fibre in fibres.T])
        return mapped.reshape(-1, self.before, self.after).swapaxes(0, 1).ravel()

    def apply(self, x: Array) -> Array:
        return self._product(x, adjoint=False)

    def adjoint(self, y: Array) -> Array:
        return self._product(y, adjoint=True)

    def rows(self, index: Array) -> Matrix:
        outer, row, inner = np.unravel_index(index, (self.before, self.core.shape[0], self.after))
        block = sp.coo_array(self.core.rows(row))
        columns = (outer[block.row] * self.core.shape[1] + block.col) * self.after
        columns += inner[block.row]
        return sp.csr_array((block.data, (block.row, columns)), shape=(len(index), self.shape[1]))

    def column_block(self, index: Array) -> Matrix:
        shape = (self.before, self.core.shape[1], self.after)
        outer, column, inner = np.unravel_index(index, shape)
        block = sp.csc_array(self.core.column_block(column))
        rows = block.indices * np.intp(self.after)
        rows += (outer * self.core.shape[0] * self.after + inner).repeat(np.diff(block.indptr))
        return sp.csc_array((block.data, rows, block.indptr), shape=(self.shape[0], len(index)))

    def entrywise(self, power: int) -> Operator:
        return AlongAxis(self.core.entrywise(power), self.before, self.after)


def along_axis(core: Operator, shape: tuple[int, ...], axis: int) -> Operator:
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    return core if before == after == 1 else AlongAxis(core, before, after)
