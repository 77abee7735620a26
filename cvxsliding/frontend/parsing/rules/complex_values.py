"""Complex expressions, as a real and an imaginary part."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import skew_symmetric_wrap, symmetric_wrap
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS

from cvxsliding.arrays import EPSILON
from cvxsliding.frontend.errors import unsupported
from cvxsliding.frontend.nodes import PRODUCTS, Node, defining_class, is_constraint, kind
from cvxsliding.frontend.parsing.context import ParseContext
from cvxsliding.frontend.parsing.rules.affine import (
    AFFINE_RULES,
    contracted_axis,
    factors,
    is_by_reference,
)
from cvxsliding.frontend.parsing.rules.expansion import affine_values
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.base import Operator
from cvxsliding.operators.structured import along_axis


class ReIm(NamedTuple):
    """A complex affine map of the real vector x, as its real and its imaginary part."""

    real: Affine
    imaginary: Affine

    def plus_i_times(self, other: "ReIm") -> "ReIm":
        real = self.real.minus(other.imaginary)
        return ReIm(real, Affine.total([self.imaginary, other.real]))

    def paired(self, shape: tuple[int, ...], axis: int) -> Affine:
        """Return a map twice as long in one axis, each real part followed by its imaginary one."""
        positions = np.arange(self.real.size).reshape(shape)
        order = np.stack([positions, positions + self.real.size], axis + 1)
        return Affine.stacked(self).take(order.ravel())

    def side_by_side(self) -> Affine:
        return self.paired((self.real.size,), 0)

    @classmethod
    def unpaired(cls, rows: Affine, after: int) -> "ReIm":
        """Undo `paired`, where `after` counts the entries of the later axes."""
        positions = np.arange(rows.size).reshape(-1, 2, after)
        return cls(rows.take(positions[:, 0].ravel()), rows.take(positions[:, 1].ravel()))


def parts_of(context: ParseContext, node: Node) -> ReIm:
    return ReIm(context.affine(node), context.imaginary(node))


def linear_parts(context: ParseContext, node: Node) -> ReIm:
    """Return the map of an affine atom with a complex argument, or of a complex operator."""
    name = kind(node)
    if name in ("real", "imag", "conj"):
        real, imaginary = parts_of(context, node.args[0])
        return ReIm(imaginary if name == "imag" else real, imaginary.scaled(-1.0))
    if name == "DivExpression":
        return _quotient(context, node)
    if name == "OperatorProduct" and node.gives_complex:
        return _complex_operator(context, node)
    if name not in PRODUCTS:
        return _part_by_part(context, node, node.args, {})
    constant, other, _ = factors(context, node)
    if not context.is_complex(constant):
        return _part_by_part(context, node, [other], {})
    if name == "MulExpression" and is_by_reference(context, node):
        return _matrix_product(context, node)
    by_real, by_imaginary = (
        _part_by_part(context, node, [other], {id(constant): part})
        for part in parts_of(context, constant)
    )
    return by_real.plus_i_times(by_imaginary)


def check_is_real(context: ParseContext, node: Node, parts: ReIm) -> None:
    """Refuse a product that CVXPY mistakes for real.

    It takes a constant whose real part is below 1e-5 for imaginary, and so any Kronecker product
    or convolution of imaginary factors.
    """
    if kind(node) not in (*PRODUCTS, "DivExpression"):
        return
    probe = np.random.default_rng(0).standard_normal(context.columns.width)
    real, imaginary = (np.abs(affine_values(part)(probe)).max() for part in parts)
    if imaginary > np.sqrt(EPSILON) * real:
        raise unsupported(
            node,
            "CVXPY takes both factors for imaginary and so their product for real, but it has "
            "an imaginary part; multiplying by the real and imaginary parts separately keeps it",
        )


def _part_by_part(
    context: ParseContext, node: Node, args: list[Node], data: dict[int, Affine]
) -> ReIm:
    """Apply the real rule to the real parts of `args`, and then to their imaginary parts."""
    rule = AFFINE_RULES[kind(node)]
    real, imaginary = (
        rule(context.view(data | {id(arg): read(arg) for arg in args}), node)
        for read in (context.affine, context.imaginary)
    )
    return ReIm(real, imaginary)


def _quotient(context: ParseContext, node: Node) -> ReIm:
    dividend, divisor = node.args
    factor = 1 / np.broadcast_to(context.tree.array(divisor), node.shape).ravel()
    index = np.broadcast_to(context.positions(dividend.shape), node.shape).ravel()
    real, imaginary = (part.take(index) for part in parts_of(context, dividend))
    by_real, by_imaginary = (
        ReIm(real.scaled(part), imaginary.scaled(part)) for part in (factor.real, factor.imag)
    )
    return by_real.plus_i_times(by_imaginary)


def _matrix_product(context: ParseContext, node: Node) -> ReIm:
    """Return the map as two real products with the complex matrix as it lies in memory."""
    constant, other, on_left = factors(context, node)
    core = context.matrices.operator(constant, not on_left, node)
    axis = contracted_axis(other, on_left)
    real, imaginary = parts_of(context, other)
    if core.shape[1] == other.shape[axis]:  # its rows are paired
        by_real = _paired_image(core, real, other.shape, axis)
        if not context.is_complex(other):
            return by_real
        return by_real.plus_i_times(_paired_image(core, imaginary, other.shape, axis))
    product = along_axis(core, other.shape, axis)
    return ReIm(
        ReIm(real, imaginary.scaled(-1.0)).paired(other.shape, axis).through(product),
        ReIm(imaginary, real).paired(other.shape, axis).through(product),
    )


def _paired_image(core: Operator, rows: Affine, shape: tuple[int, ...], axis: int) -> ReIm:
    after = int(np.prod(shape[axis + 1 :]))
    return ReIm.unpaired(rows.through(along_axis(core, shape, axis)), after)


def _complex_operator(context: ParseContext, node: Node) -> ReIm:
    (arg,) = node.args
    takes_pairs = node.linear_map.shape[1] > arg.shape[0]
    rows = parts_of(context, arg).paired(arg.shape, 0) if takes_pairs else context.affine(arg)
    return _paired_image(node.linear_map, rows, arg.shape, 0)


def real_form(node: Node) -> Node:
    """Return CVXPY's rewriting of a matrix atom or cone in the parts of its complex arguments."""
    rule = CANON_METHODS.get(defining_class(type(node)))
    if rule is None or (not is_constraint(node) and node.is_complex()):  # only a real part is read
        raise unsupported(node, f"CVXPY has no rule for {kind(node)} of a complex argument")
    reals, imaginaries = map(list, zip(*map(_stock_parts, node.args), strict=True))
    return rule(node, reals, imaginaries, {})[0]


def _stock_parts(arg: Node) -> tuple[Node, Node | None]:
    if arg.is_real():
        return arg, None
    if arg.ndim == 2 and arg.is_hermitian():
        return symmetric_wrap(cp.real(arg)), skew_symmetric_wrap(cp.imag(arg))
    return cp.real(arg), cp.imag(arg)


def through_real_form(context: ParseContext, node: Node) -> Affine:
    rewritten = real_form(node)
    context.include([rewritten], node)
    return context.affine(rewritten)
