"""A problem's constant matrices as operators and quadratic forms, each built once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Matrix
from cvxsliding.frontend.nodes import Node
from cvxsliding.frontend.parsing.quad_form import checked_form
from cvxsliding.frontend.parsing.tree import Tree
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.operators.base import Operator
from cvxsliding.operators.explicit import Dense, explicit


class MatrixCache:
    """What is built from a Parameter lasts for one solve, and the rest for all of them."""

    def __init__(self, tree: Tree, fixed: dict[object, Any]) -> None:
        self._tree = tree
        self._fixed = fixed
        self._changing: dict[object, Any] = {}

    def fork(self, tree: Tree) -> "MatrixCache":
        return MatrixCache(tree, self._fixed)

    def operator(self, constant: Node, transposed: bool, product: Node) -> Operator:
        """Return the constant factor of a product as a real linear map. A vector is a row."""

        def build() -> Operator:
            matrix = self._tree.matrix(constant)
            if matrix.ndim == 1:
                matrix = matrix.reshape(1, -1)
            elif transposed:
                matrix = matrix.T
            operator = explicit(_interleave_parts(matrix) if matrix.dtype.kind == "c" else matrix)
            # Scaling needs the column norms anyway, so this check costs no pass of its own.
            if isinstance(operator, Dense) and not np.isfinite(operator.column_squares).all():
                raise self._tree.non_finite_error(product)
            return operator

        return self._cached(constant, transposed, build)

    def form(self, node: Node) -> QuadraticForm | None:
        """Return z'Pz for a `quad_form`, with weight -1 if it is concave, or None if it is zero."""
        purpose = "complex form" if node.args[0].is_complex() else "form"
        return self._cached(node.args[1], purpose, lambda: checked_form(self._tree, node))

    def _cached(self, constant: Node, purpose: object, build: Callable[[], Any]) -> Any:
        store = self._changing if self._tree.has_parameters(constant) else self._fixed
        if (id(constant), purpose) not in store:
            store[id(constant), purpose] = build()
        return store[id(constant), purpose]


def _interleave_parts(matrix: Matrix) -> Matrix:
    """Return a real matrix in which each column, or else each row, has its imaginary part next.

    For a dense one this is how it lies in memory, so nothing is copied.
    """
    if sp.issparse(matrix):
        return sp.kron(matrix.real, [[1, 0]], "csr") + sp.kron(matrix.imag, [[0, 1]], "csr")
    if matrix.flags.f_contiguous and not matrix.flags.c_contiguous:
        return matrix.T.view(float).T
    return np.ascontiguousarray(matrix).view(float)
