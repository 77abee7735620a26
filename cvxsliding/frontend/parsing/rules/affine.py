"""The linear map of each affine atom."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array
from cvxsliding.frontend.nodes import Node
from cvxsliding.frontend.parsing.context import ParseContext
from cvxsliding.frontend.parsing.evaluation import Evaluator, selected_positions
from cvxsliding.operators.affine import INLINE_ENTRIES, Affine
from cvxsliding.operators.entries import Entries
from cvxsliding.operators.structured import Convolution, RunningSum, along_axis

Rule = Callable[[ParseContext, Node], Affine]


def reduced_axes(node: Node) -> tuple[int, ...]:
    """Return the axes of its first argument that an atom reduces over."""
    dimensions = len(node.args[0].shape)
    axis = getattr(node, "axis", None)
    if axis is None or not dimensions:
        return tuple(range(dimensions))
    return tuple(int(one) % dimensions for one in np.atleast_1d(axis))


def _take(affine: Affine, index: Array) -> Affine:
    index = np.asarray(index).ravel().astype(np.intp, copy=False)
    unchanged = len(index) == affine.size and (index[1:] > index[:-1]).all()
    return affine if unchanged else affine.take(index)


def _argument(context: ParseContext, node: Node) -> Affine:
    return context.affine(node.args[0])


def _gather(context: ParseContext, node: Node) -> Affine:
    """Return the map of an atom that only rearranges entries, by applying it to their positions."""
    return _take(_argument(context, node), node.numeric([context.positions(node.args[0].shape)]))


def _stack(context: ParseContext, node: Node) -> Affine:
    starts = np.cumsum([0] + [arg.size for arg in node.args])
    positions = [context.positions(arg.shape) + starts[i] for i, arg in enumerate(node.args)]
    whole = Affine.stacked([context.affine(arg) for arg in node.args])
    return _take(whole, node.numeric(positions))


def _diagonal_matrix(context: ParseContext, node: Node) -> Affine:
    target = np.diagonal(context.positions(node.shape), getattr(node, "k", 0))
    return _argument(context, node).moved(target, node.size)


def _trace(context: ParseContext, node: Node) -> Affine:
    diagonals = np.diagonal(context.positions(node.args[0].shape), axis1=-2, axis2=-1)
    target = np.arange(node.size).repeat(diagonals.shape[-1])
    return _argument(context, node).take(diagonals.ravel()).moved(target, node.size)


def sum_over_axes(affine: Affine, node: Node) -> Affine:
    if node.size == 1:
        return affine.summed()
    shape = node.args[0].shape
    kept = [1 if axis in reduced_axes(node) else length for axis, length in enumerate(shape)]
    target = np.broadcast_to(np.arange(node.size).reshape(kept), shape)
    return affine.moved(target.ravel(), node.size)


def _add(context: ParseContext, node: Node) -> Affine:
    return Affine.total([context.broadcast(arg, node.shape) for arg in node.args])


def factors(context: ParseContext, node: Node) -> tuple[Node, Node, bool]:
    """Return a product's constant factor, the other one, and whether the constant comes first."""
    first, second = node.args
    return (first, second, True) if context.tree.is_constant(first) else (second, first, False)


def _multiply(context: ParseContext, node: Node) -> Affine:
    constant, other, _ = factors(context, node)
    factor = context.broadcast(constant, node.shape).offset
    return context.broadcast(other, node.shape).scaled(factor)


def _divide(context: ParseContext, node: Node) -> Affine:
    divisor = context.finite(context.broadcast(node.args[1], node.shape), node).offset
    return context.broadcast(node.args[0], node.shape).scaled(1 / divisor)


def _data(context: ParseContext, constant: Node) -> Array:
    return context.affine(constant).offset.reshape(constant.shape)


def is_by_reference(context: ParseContext, product: Node) -> bool:
    """Return whether the matrix of a product becomes an operator, and not a list of entries."""
    constant, other, _ = factors(context, product)
    if not (other.shape and 0 < len(constant.shape) <= 2):
        return False
    is_large = product.size * product.args[0].shape[-1] > INLINE_ENTRIES
    return is_large or sp.issparse(context.tree.constants[id(constant)])


def contracted_axis(other: Node, on_left: bool) -> int:
    return max(len(other.shape) - (2 if on_left else 1), 0)


def _matrix_product(context: ParseContext, node: Node) -> Affine:
    constant, other, on_left = factors(context, node)
    if constant.shape == () or other.shape == ():
        return _multiply(context, node)
    if not is_by_reference(context, node):
        positions = context.positions(other.shape)
        entries = _product_entries(_data(context, constant), positions, on_left)
        return context.affine(other).mixed(entries)
    core = context.matrices.operator(constant, not on_left, node)
    axis = contracted_axis(other, on_left)
    return context.affine(other).through(along_axis(core, other.shape, axis))


def _product_entries(values: Array, positions: Array, on_left: bool) -> Entries:
    """Return the coefficients of a matrix product, by NumPy's rules for vectors and batches."""
    if values.ndim <= 2 and positions.ndim == 1:  # the common case in a loop
        matrix = np.atleast_2d(values if on_left else values.T)
        rows, columns = np.divmod(np.arange(matrix.size), len(positions))
        return Entries(rows, columns, matrix.flatten(), len(matrix))
    left, right = (values, positions) if on_left else (positions, values)
    left = np.expand_dims(np.atleast_2d(left), -2)
    right = np.expand_dims(right[None] if right.ndim == 1 else right.swapaxes(-1, -2), -3)
    values, positions = (left, right) if on_left else (right, left)
    shape = np.broadcast_shapes(left.shape, right.shape)
    height = math.prod(shape[:-1])
    spread = np.zeros(shape, dtype=np.intp)
    rows = np.arange(height).repeat(shape[-1])
    return Entries(rows, (positions + spread).ravel(), (values + spread).ravel(), height)


def _kron(context: ParseContext, node: Node) -> Affine:
    constant, other, on_left = factors(context, node)
    order = 1 if on_left else -1  # of the two factors
    index = np.kron(*[np.ones(constant.shape, np.intp), context.positions(other.shape)][::order])
    scale = np.kron(*[_data(context, constant), np.ones(other.shape)][::order])
    return context.affine(other).take(index.ravel()).scaled(scale.ravel())


def _convolve(context: ParseContext, node: Node) -> Affine:
    constant, other, _ = factors(context, node)
    kernel = context.finite(context.affine(constant), node).offset
    return context.affine(other).through(Convolution(kernel, other.size))


def _cumsum(context: ParseContext, node: Node) -> Affine:
    axes = reduced_axes(node)
    shape, axis = (node.args[0].shape, axes[0]) if len(axes) == 1 else ((node.size,), 0)
    return _argument(context, node).through(along_axis(RunningSum(shape[axis]), shape, axis))


def _external(context: ParseContext, node: Node) -> Affine:
    return _argument(context, node).through(along_axis(node.linear_map, node.args[0].shape, 0))


def probed_map(context: ParseContext, node: Node) -> Affine:
    """Return the map of an affine atom without a rule, from its values at 0 and unit vectors."""
    is_constant = context.tree.is_constant
    evaluator = Evaluator(node)
    values = [context.tree.array(a) if is_constant(a) else np.zeros(a.shape) for a in node.args]
    origin = evaluator(values).ravel().astype(float)
    parts = [Affine.constant(origin)]
    for arg, value in zip(node.args, values, strict=True):
        if not is_constant(arg) and arg.size:
            columns = []
            for place in range(arg.size):
                value.flat[place] = 1.0
                columns.append(sp.csr_array(evaluator(values).ravel()[None] - origin))
                value.flat[place] = 0.0
            parts.append(context.affine(arg).mixed(Entries.of(sp.vstack(columns).T)))
    return Affine.total(parts)


AFFINE_RULES: dict[str, Rule] = {
    **dict.fromkeys(["real", "conj", "Wrap"], _argument),
    **dict.fromkeys(["index", "transpose", "reshape", "diag_mat", "upper_tri"], _gather),
    **dict.fromkeys(["Hstack", "Vstack", "Concatenate"], _stack),
    **dict.fromkeys(["conv", "convolve"], _convolve),
    "special_index": lambda context, node: _take(
        _argument(context, node), selected_positions(node)
    ),
    "Promote": lambda context, node: _argument(context, node).take(np.zeros(node.size, np.intp)),
    "broadcast_to": lambda context, node: context.broadcast(node.args[0], node.shape),
    "imag": lambda context, node: _argument(context, node).scaled(0.0),
    "NegExpression": lambda context, node: _argument(context, node).scaled(-1.0),
    "Sum": lambda context, node: sum_over_axes(_argument(context, node), node),
    "AddExpression": _add,
    "multiply": _multiply,
    "DivExpression": _divide,
    "MulExpression": _matrix_product,
    "diag_vec": _diagonal_matrix,
    "trace": _trace,
    "kron": _kron,
    "cumsum": _cumsum,
    "OperatorProduct": _external,
}
