"""The values of expressions, without recursion and without making sparse data dense."""

import functools
from collections.abc import Callable, Container, Iterable

import numpy as np
import scipy.sparse as sp
from cvxpy.error import ParameterError

from cvxsliding.arrays import Array, Matrix, dense
from cvxsliding.frontend.errors import shorten
from cvxsliding.frontend.nodes import Node, arguments, is_constraint, kind

_TAKE_SPARSE = ("MulExpression", "QuadForm")
_READ_LATER_ARGUMENTS = ("Hstack", "Vstack", "Concatenate", "quad_over_lin")


def post_order(roots: Iterable[Node], known: Container[int] = ()) -> list[Node]:
    """Return every node once, after its arguments, and stop at those whose id is `known`."""
    order = []
    seen = set()
    pending = [(None, iter(roots))]
    while pending:
        for node in pending[-1][1]:
            if id(node) in seen or id(node) in known:
                continue
            seen.add(id(node))
            if node.args:
                pending.append((node, iter(arguments(node))))
                break
            order.append(node)
        else:
            order.append(pending.pop()[0])
    return order[:-1]


def has_sparsity(node: Node) -> bool:
    """Return whether the node is a leaf with the attribute `sparsity`."""
    return getattr(node, "sparse_idx", None) is not None


def parameter_value(node: Node) -> Matrix:
    """Return the value of an expression without variables."""
    value = node.value_sparse if has_sparsity(node) else node.value
    if value is None:
        raise ParameterError(
            f"The Parameter in {shorten(node)} has no value. Set its .value before solving."
        )
    return value.tocsc() if has_sparsity(node) and value.ndim == 2 else value


def scalar_value(node: Node) -> float:
    return float(dense(parameter_value(node)).item())


class Evaluator:
    """The function from the values of an atom's arguments to its own, prepared once.

    Outside the atom's domain, or where only a solve can tell, the value is not finite.
    """

    def __init__(self, node: Node, keep_sparse: bool = False) -> None:
        name = kind(node)
        self.node = node
        self.inputs = [id(arg) for arg in arguments(node) if not is_constraint(arg)]
        self._takes_sparse = keep_sparse or name in _TAKE_SPARSE
        self._keeps_sparse = keep_sparse
        if name in _OWN_VALUES or is_empty(node):
            self._compute = functools.partial(_OWN_VALUES.get(name, _zeros), node)
        else:
            self._compute = node.numeric
            for datum in node.get_data() or ():
                if hasattr(datum, "args"):
                    parameter_value(datum)  # raises if a Parameter has no value

    def __call__(self, values: list[Matrix]) -> Matrix:
        if not self._takes_sparse:
            values = [v if isinstance(v, np.ndarray) else dense(v) for v in values]
        try:
            value = self._compute(values)
        except np.linalg.LinAlgError:
            return np.full(self.node.shape, np.nan)
        return _conformed(self.node, value, self._keeps_sparse)


def _conformed(node: Node, value: Matrix, keep_sparse: bool) -> Matrix:
    """Give a value the node's shape and type, which some atoms and sparse operands do not."""
    if isinstance(value, np.ndarray | np.generic):
        value = np.asarray(value).reshape(node.shape)
    elif not (keep_sparse and len(node.shape) == 2 and sp.issparse(value)):
        value = dense(value).reshape(node.shape)
    return value.real if value.dtype.kind == "c" and node.is_real() else value


def evaluate(
    nodes: Iterable[Node], known: dict[int, Matrix], keep_sparse: bool = False
) -> dict[int, Matrix]:
    """Add the values of nodes in post order to `known`, which holds those of the variables."""
    for node in nodes:
        if id(node) in known or is_constraint(node):
            continue
        if kind(node) in ("Constant", "Parameter"):
            known[id(node)] = _conformed(node, parameter_value(node), keep_sparse)
        else:
            evaluator = Evaluator(node, keep_sparse)
            known[id(node)] = evaluator([known[key] for key in evaluator.inputs])
    return known


def is_empty(node: Node) -> bool:
    """Return whether an atom has no entries, or reduces over none."""
    if 0 in node.shape:
        return True
    return 0 in node.args[0].shape and kind(node) not in _READ_LATER_ARGUMENTS


def selected_positions(node: Node) -> Array:
    """Return the row-major positions that a list or a mask selected when the node was made.

    The node's `key` is the user's own list, which may have changed since.
    """
    shape = node.args[0].shape
    in_column_order = np.asarray(node._select_mat)
    if len(shape) < 2:
        return in_column_order
    return np.ravel_multi_index(np.unravel_index(in_column_order, shape, order="F"), shape)


def _zeros(node: Node, values: list[Matrix]) -> Array:
    return np.zeros(node.shape)


def _special_index(node: Node, values: list[Matrix]) -> Array:
    positions = selected_positions(node)
    if not (sp.issparse(values[0]) and positions.size):
        return dense(values[0]).ravel()[positions]
    matrix = sp.csr_array(values[0])
    rows, columns = np.divmod(positions, matrix.shape[1])
    is_block = positions.ndim == 2 and (rows == rows[:, :1]).all() and (columns == columns[0]).all()
    return matrix[rows[:, 0]][:, columns[0]] if is_block else matrix[rows.ravel(), columns.ravel()]


def _matrix_product(node: Node, values: list[Matrix]) -> Matrix:
    """Return left @ right. Older versions of CVXPY multiply a sparse array entry by entry."""
    left, right = values
    if not (left.shape and right.shape):
        return left * right
    return left @ right if max(left.ndim, right.ndim) <= 2 else dense(left) @ dense(right)


def _quotient(node: Node, values: list[Matrix]) -> Matrix:
    dividend, divisor = values[0], dense(values[1])
    if not (sp.issparse(dividend) and dividend.shape == node.shape and divisor.all()):
        return dense(dividend) / divisor
    entries = sp.coo_array(dividend)
    quotients = entries.data / np.broadcast_to(divisor, node.shape)[entries.coords]
    return sp.csc_array((quotients, entries.coords), shape=node.shape)


def _quad_over_lin(node: Node, values: list[Matrix]) -> Array:
    entries, denominator = dense(values[0]), values[1].sum()
    axis = getattr(node, "axis", None)
    if axis is None or not entries.ndim:
        total = np.vdot(entries, entries).real
    else:
        total = (np.abs(entries) ** 2.0).sum(axis=axis)
    if denominator > 0:
        return total / denominator
    return np.where((total == 0) & (denominator == 0), 0.0, np.inf)


def _matrix_frac(node: Node, values: list[Matrix]) -> Array:
    try:
        root = np.linalg.cholesky(dense(values[1]))
    except np.linalg.LinAlgError:
        return np.array(np.inf)
    return (np.abs(np.linalg.solve(root, dense(values[0]))) ** 2).sum()


def _perspective(node: Node, values: list[Matrix]) -> Array:
    """Return s f(x / s). CVXPY's own evaluation would write to the user's variables."""
    scale = values[0].item()
    if not scale > 0:
        return np.array(np.nan)
    scaled = {arg.id: value / scale for arg, value in zip(node.args[1:], values[1:], strict=True)}
    nodes = post_order([node.f])
    known = {id(leaf): scaled[leaf.id] for leaf in nodes if kind(leaf) == "Variable"}
    return scale * evaluate(nodes, known)[id(node.f)]


def _lambda_sum_largest(node: Node, values: list[Matrix]) -> Matrix:
    """Return the sum of the k largest eigenvalues. CVXPY 1.6 fails on the sum of all."""
    if node.k >= node.args[0].shape[-1]:
        return np.trace(values[0], axis1=-2, axis2=-1).real
    return node.numeric(values)


_OWN_VALUES: dict[str, Callable[[Node, list[Matrix]], Matrix]] = {
    "special_index": _special_index,
    # A scalar that meets a sparse matrix is promoted to its whole shape.
    "Promote": lambda node, values: np.broadcast_to(dense(values[0]).ravel()[0], node.shape),
    "MulExpression": _matrix_product,
    "DivExpression": _quotient,
    "quad_over_lin": _quad_over_lin,
    "lambda_sum_largest": _lambda_sum_largest,
    "MatrixFrac": _matrix_frac,
    "perspective": _perspective,
    "SuppFuncAtom": lambda node, values: np.array(np.nan),
    "indicator": _zeros,
    "PartialProblem": lambda node, values: values[0],
}
