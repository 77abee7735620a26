"""`operator(A) @ x`: a CVXPY expression for a linear map that is never materialised."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom

from cvxsliding.arrays import Array, dense
from cvxsliding.frontend.errors import Node, shorten
from cvxsliding.operators.base import Operator
from cvxsliding.operators.composite import Transpose
from cvxsliding.operators.dask_blocks import DaskBlocks
from cvxsliding.operators.explicit import explicit
from cvxsliding.operators.external import External, check_finite
from cvxsliding.operators.row_blocks import Panels


class OperatorProduct(AffAtom):
    """A linear map applied to a vector, or to each column of a matrix."""

    def __init__(self, x: Node, linear_map: Operator) -> None:
        self.linear_map = linear_map
        super().__init__(x)

    def get_data(self) -> list[Operator]:
        return [self.linear_map]

    def validate_arguments(self) -> None:
        (height, width), x = self.linear_map.shape, self.args[0]
        if len(x.shape) not in (1, 2) or x.shape[0] != width:
            raise ValueError(
                f"Shape mismatch: a {height}x{width} operator cannot multiply {shorten(x)}, of "
                f"shape {x.shape}. It needs {width} rows; cp.vec or cp.reshape may help."
            )

    def shape_from_args(self) -> tuple[int, ...]:
        return (self.linear_map.shape[0], *self.args[0].shape[1:])

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def name(self) -> str:
        return "<{}x{} operator> @ ({})".format(*self.linear_map.shape, self.args[0].name())

    def numeric(self, values: list[Array]) -> Array:
        columns = dense(values[0]).astype(float).reshape(self.linear_map.shape[1], -1).T
        return np.column_stack([self.linear_map.apply(c) for c in columns]).reshape(self.shape)

    def graph_implementation(self, *arguments: Any, **keywords: Any) -> Any:
        raise cp.SolverError(
            f"{shorten(self)} is matrix-free, and a conic solver needs the matrix itself. Solve "
            'with method="rf_sliding", or use cvxsliding.cross_check, which forms small matrices.'
        )


class LinearMap:
    """What `operator` returns. It multiplies CVXPY expressions from the left."""

    def __init__(self, linear_map: Operator) -> None:
        self._map = linear_map

    @property
    def shape(self) -> tuple[int, int]:
        return self._map.shape

    @property
    def T(self) -> "LinearMap":
        return LinearMap(Transpose(self._map))

    def __matmul__(self, x: Any) -> cp.Expression:
        return OperatorProduct(x, self._map)


def operator(A: Any) -> LinearMap:
    """Wrap A so that `operator(A) @ x` is an affine CVXPY expression.

    A is a SciPy `LinearOperator`, a PyLops operator, a NumPy memmap or array, a SciPy sparse
    matrix or a Dask array. It is never copied, so an array must not change while it is in use.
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
        return LinearMap(External(A))
    if A.dtype.kind not in "biuf":
        raise ValueError(f"operator needs real numbers, but the data has the type {A.dtype}.")
    if is_dask:
        return LinearMap(DaskBlocks(A))
    if not sp.issparse(A) and (isinstance(A, np.memmap) or A.dtype != float):
        return LinearMap(Panels(A))
    in_memory = explicit(A.astype(float) if sp.issparse(A) else np.asarray(A))
    check_finite(in_memory.apply(np.ones(shape[1])), np.zeros(0), f"The {type(A).__name__}")
    return LinearMap(in_memory)
