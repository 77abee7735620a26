"""The values of expressions, without recursion and without making sparse data dense."""

from collections.abc import Callable, Container, Iterable

import numpy as np
import scipy.sparse as sp
from cvxpy.error import ParameterError

from cvxsliding.arrays import Array, Matrix, dense
from cvxsliding.frontend.errors import shorten
from cvxsliding.frontend.kinds import Node, arguments, is_constraint, kind

_TAKE_SPARSE = ("MulExpression", "QuadForm")


def post_order(roots: Iterable[Node], known: Container[int] = ()) -> list[Node]:
    """Every node once, after its arguments. It stops at the nodes whose id is `known`."""
    order, seen = [], set()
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


def parameter_value(node: Node) -> Matrix:
    """The value of an expression without variables."""
    is_sparse = getattr(node, "sparse_idx", None) is not None
    value = node.value_sparse if is_sparse else node.value
    if value is None:
        raise ParameterError(
            f"The Parameter in {shorten(node)} has no value. Set its .value before solving."
        )
    return value


def evaluate(
    nodes: Iterable[Node], known: dict[int, Matrix], keep_sparse: bool = False
) -> dict[int, Matrix]:
    """Add the values of nodes in post order to `known`, which holds those of the variables."""
    for node in nodes:
        if id(node) in known:
            continue
        if is_constraint(node):
            known[id(node)] = np.zeros(0)
            continue
        if node.args or kind(node) == "indicator":
            value = atom_value(node, [known[id(arg)] for arg in arguments(node)], keep_sparse)
        else:
            value = parameter_value(node)
        # Some atoms, and sparse operands, give a shape or a type that the next atom misreads.
        if not (keep_sparse and sp.issparse(value) and len(node.shape) == 2):
            value = dense(value).reshape(node.shape)
        known[id(node)] = value.real if value.dtype.kind == "c" and node.is_real() else value
    return known


def atom_value(node: Node, values: list[Matrix], keep_sparse: bool = False) -> Matrix:
    """The value of one atom. Outside its domain, or where only a solve can tell, none is finite."""
    name = kind(node)
    if name in _OWN_VALUES:
        return _OWN_VALUES[name](node, values)
    if is_empty(node):
        return np.zeros(node.shape)
    for datum in node.get_data() or ():
        if hasattr(datum, "args"):
            parameter_value(datum)
    try:
        takes_sparse = keep_sparse or name in _TAKE_SPARSE
        return node.numeric(values if takes_sparse else [dense(value) for value in values])
    except np.linalg.LinAlgError:
        return np.full(node.shape, np.nan)


def is_empty(node: Node) -> bool:
    """Whether an atom has no entries, or reduces over none."""
    if 0 in node.shape:
        return True
    return 0 in node.args[0].shape and kind(node) not in ("Hstack", "Vstack", "Concatenate")


def selected_positions(node: Node) -> Array:
    """The row-major positions that a list or a mask selected when the expression was written.

    The node's `key` is the user's own list, which may have changed since.
    """
    shape = node.args[0].shape
    in_column_order = np.asarray(node._select_mat)
    if len(shape) < 2:
        return in_column_order
    return np.ravel_multi_index(np.unravel_index(in_column_order, shape, order="F"), shape)


def _special_index(node: Node, values: list[Matrix]) -> Array:
    positions = selected_positions(node)
    if sp.issparse(values[0]) and positions.size:
        return sp.csr_array(values[0])[np.divmod(positions.ravel(), values[0].shape[1])]
    return dense(values[0]).ravel()[positions]


def _quad_over_lin(node: Node, values: list[Matrix]) -> Array:
    squares = np.abs(dense(values[0])) ** 2
    total = squares.sum(axis=getattr(node, "axis", None) if squares.ndim else None)
    denominator = dense(values[1]).item()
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
    """CVXPY's own evaluation would write to the user's variables."""
    scale = values[0].item()
    if not scale > 0:
        return np.array(np.nan)
    scaled = {arg.id: value / scale for arg, value in zip(node.args[1:], values[1:], strict=True)}
    nodes = post_order([node.f])
    known = {id(leaf): scaled[leaf.id] for leaf in nodes if kind(leaf) == "Variable"}
    return scale * evaluate(nodes, known)[id(node.f)]


_OWN_VALUES: dict[str, Callable[[Node, list[Matrix]], Matrix]] = {
    "special_index": _special_index,
    "quad_over_lin": _quad_over_lin,
    "MatrixFrac": _matrix_frac,
    "perspective": _perspective,
    "SuppFuncAtom": lambda node, values: np.array(np.nan),
    "indicator": lambda node, values: np.zeros(()),
    "PartialProblem": lambda node, values: values[0],
}
