"""`operator(A) @ x`: a CVXPY expression for a linear map that is never materialised."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from scipy.sparse.linalg import aslinearoperator

from cvxsliding.arrays import Array, Matrix, dense
from cvxsliding.caching import cached_property
from cvxsliding.frontend.errors import shorten
from cvxsliding.frontend.nodes import Node
from cvxsliding.operators.base import Operator
from cvxsliding.operators.composite import Transpose
from cvxsliding.operators.dask_blocks import DaskBlocks
from cvxsliding.operators.explicit import explicit
from cvxsliding.operators.external import (
    ComplexExternal,
    ComplexValuesError,
    External,
    check_finite,
)
from cvxsliding.operators.row_blocks import Panels


class OperatorProduct(AffAtom):
    """A linear map applied to a vector, or to each column of a matrix.

    Where it `gives_complex`, its rows come in pairs: a real part, then an imaginary one. So do
    its columns, if the argument is complex.
    """

    def __init__(self, x: Node, linear_map: Operator, gives_complex: bool = False) -> None:
        self.linear_map = linear_map
        self.gives_complex = gives_complex
        super().__init__(x)

    def get_data(self) -> list[object]:
        return [self.linear_map, self.gives_complex]

    def validate_arguments(self) -> None:
        """Accept any argument: `LinearMap` has checked the shape, and it may be complex."""

    def shape_from_args(self) -> tuple[int, ...]:
        height = self.linear_map.shape[0]
        return (height // 2 if self.gives_complex else height, *self.args[0].shape[1:])

    def is_complex(self) -> bool:
        return self.gives_complex or self.args[0].is_complex()

    def is_imag(self) -> bool:
        return False

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def name(self) -> str:
        return f"<{self.shape[0]}x{self.args[0].shape[0]} operator> @ ({self.args[0].name()})"

    def numeric(self, values: list[Array]) -> Array:
        columns = dense(values[0]).reshape(self.args[0].shape[0], -1).T
        return np.column_stack([self._apply(column) for column in columns]).reshape(self.shape)

    def _apply(self, column: Array) -> Array:
        apply = self.linear_map.apply
        is_complex = self.args[0].is_complex()
        if self.gives_complex:
            given = column.astype(complex).view(float) if is_complex else column.real.astype(float)
            return np.ascontiguousarray(apply(given)).view(complex)
        real = apply(column.real.astype(float))
        return real + 1j * apply(column.imag.astype(float)) if is_complex else real

    def graph_implementation(self, *arguments: Any, **keywords: Any) -> Any:
        raise cp.SolverError(
            f"{shorten(self)} is matrix-free, and a conic solver needs the matrix itself. Solve "
            'with method="rf_sliding", or use cvxsliding.cross_check, which forms small matrices.'
        )


class LinearMap:
    """The linear map that `operator` returns, which multiplies CVXPY expressions from the left."""

    def __init__(self, linear_map: Operator) -> None:
        self._map = linear_map
        self.shape = linear_map.shape

    @property
    def T(self) -> "LinearMap":
        return LinearMap(Transpose(self._map))

    @property
    def H(self) -> "LinearMap":
        return self.T

    def __matmul__(self, x: Any) -> cp.Expression:
        x = x if isinstance(x, cp.Expression) else cp.Constant(x)
        height, width = self.shape
        if len(x.shape) not in (1, 2) or x.shape[0] != width:
            raise ValueError(
                f"Shape mismatch: a {height}x{width} operator cannot multiply {shorten(x)}, of "
                f"shape {x.shape}. It needs {width} rows; cp.vec or cp.reshape may help."
            )
        return self._times(x)

    def _times(self, x: Node) -> cp.Expression:
        return OperatorProduct(x, self._map)


class ComplexMap(LinearMap):
    """A linear map with complex values.

    It gets complex inputs only if the model has them, so `rmatvec` may return a real part.
    """

    def __init__(self, source: Any) -> None:
        super().__init__(ComplexExternal(source, takes_complex=False))
        self._source = source
        self.shape = (self._map.shape[0] // 2, self._map.shape[1])

    @cached_property
    def _on_complex(self) -> Operator:
        return ComplexExternal(self._source, takes_complex=True)

    @property
    def T(self) -> LinearMap:
        return ComplexMap(aslinearoperator(self._source).T)

    @property
    def H(self) -> LinearMap:
        return ComplexMap(aslinearoperator(self._source).H)

    def _times(self, x: Node) -> cp.Expression:
        return OperatorProduct(x, self._on_complex if x.is_complex() else self._map, True)


@dataclass(frozen=True, eq=False)
class ComplexArray:
    """The products with a complex matrix. Conjugating the vectors spares a conjugate copy of it."""

    array: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape

    def matvec(self, x: Array) -> Array:
        return self.array @ x

    def rmatvec(self, y: Array) -> Array:
        return (self.array.T @ y.conj()).conj()

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype


def operator(A: Any) -> LinearMap:
    """Wrap A so that `operator(A) @ x` is an affine CVXPY expression.

    A is a SciPy `LinearOperator`, a PyLops operator, a NumPy memmap or array, a SciPy sparse
    matrix or a Dask array. It is held by reference, so an array must not change while in use.
    """
    shape = getattr(A, "shape", None)
    is_dask = hasattr(A, "__dask_graph__") and hasattr(A, "chunks")
    if not (is_dask or hasattr(A, "matvec") or isinstance(A, np.ndarray) or sp.issparse(A)):
        raise TypeError(
            f"operator cannot wrap a {type(A).__name__}. Pass a LinearOperator, a PyLops "
            "operator, a NumPy memmap or array, a sparse matrix or a Dask array."
        )
    if shape is None or len(shape) != 2 or 0 in shape:
        raise ValueError(f"operator needs a nonempty two-dimensional shape, but got {shape}.")
    if hasattr(A, "matvec"):
        try:
            return LinearMap(External(A))
        except ComplexValuesError:
            return ComplexMap(A)
    if A.dtype.kind == "c" and not is_dask:
        return ComplexMap(ComplexArray(A))
    if A.dtype.kind not in "biuf":
        raise ValueError(
            f"operator needs numbers, and real ones in a Dask array, but the data has the type "
            f"{A.dtype}. Convert it, or wrap its real and imaginary parts separately."
        )
    if is_dask:
        return LinearMap(DaskBlocks(A))
    if not sp.issparse(A) and (isinstance(A, np.memmap) or A.dtype != float):
        return LinearMap(Panels(A))
    in_memory = explicit(A.astype(float, copy=False) if sp.issparse(A) else np.asarray(A))
    check_finite(in_memory.apply(np.ones(shape[1])), np.zeros(0), f"The {type(A).__name__}")
    return LinearMap(in_memory)
