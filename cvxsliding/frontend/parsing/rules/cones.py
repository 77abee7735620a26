"""CVXPY's cone constraints as terms. The dual of a term lies in the polar cone, so signs flip."""

import inspect
from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.frontend.errors import shorten, unsupported
from cvxsliding.frontend.nodes import Node, defining_class, kind
from cvxsliding.frontend.parsing.context import Duals, DualValues, ParseContext
from cvxsliding.frontend.parsing.evaluation import parameter_value
from cvxsliding.frontend.parsing.rules.complex_values import parts_of, real_form
from cvxsliding.functions import triangles
from cvxsliding.functions.base import Function
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.functions.graph import interleaved
from cvxsliding.functions.nonsymmetric import ExponentialCone, PowerCone
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.spectral import SemidefiniteCone
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Term
from cvxsliding.splitting.epigraphs import epigraph_term

try:
    from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone as Quadratures
except ImportError:  # its name in older versions
    from cvxpy.reductions.cone2cone.approximations import QuadApprox as Quadratures


def _points_by_cone(context: ParseContext, points: Node, axis: int) -> Affine:
    """Return the entries of one cone after another. A complex entry is two real ones."""
    positions = context.positions(points.shape)
    order = (positions.T if axis == 0 else positions).ravel()
    if not context.is_complex(points):
        return context.affine(points).take(order)
    pairs = parts_of(context, points).side_by_side()
    return pairs.take((2 * order[:, None] + np.arange(2)).ravel())


def _require_norms(
    context: ParseContext, rows: Affine, level: Affine, constraint: Node
) -> Callable[[Duals], Array]:
    """Require |rows_k| <= level_k. The duals come as one line for each cone, its level's last."""
    if rows.size:
        norms = Term(Norm2(np.ones(level.size), rows.size // level.size), rows, [])
        cone = epigraph_term(norms, level)
        term = context.require(cone.function, cone.argument, constraint)
    else:
        term = context.require(Piecewise.nonpositive(level.size), level.scaled(-1.0), constraint)
    return lambda duals: (-1.0 if rows.size else 1.0) * duals[term].reshape(level.size, -1)


def _dual_of_points(lines: Array, is_complex: bool, axis: int) -> Array:
    """Undo `_points_by_cone`, up to the shape."""
    lines = lines.copy().view(complex) if is_complex else lines
    return lines.T if axis == 0 else lines


def _second_order(context: ParseContext, constraint: Node) -> DualValues:
    levels, points = constraint.args
    is_complex = context.is_complex(points)
    rows = _points_by_cone(context, points, constraint.axis)
    read_table = _require_norms(context, rows, context.affine(levels), constraint)

    def read(duals: Duals) -> list[Array]:
        table = read_table(duals)
        inner = _dual_of_points(table[:, :-1], is_complex, constraint.axis)
        return [table[:, -1], inner if points.shape else inner[0, 0]]

    return read


def _rotated_second_order(context: ParseContext, constraint: Node) -> DualValues:
    """Require 2 t u >= |x|^2 with t, u >= 0, as |(x, (t - u) / sqrt 2)| <= (t + u) / sqrt 2."""
    # Unreleased versions of CVXPY had x first, which the shapes alone cannot always reveal.
    if next(iter(inspect.signature(type(constraint)).parameters)).lower() == "x":
        raise unsupported(constraint, "this version of CVXPY does not order it as RSOC(t, u, X)")
    first, second, points = constraint.args
    is_complex = context.is_complex(points)
    t, u = (context.affine(side).scaled(np.sqrt(0.5)) for side in (first, second))
    rows = interleaved(t.size, _points_by_cone(context, points, constraint.axis), t.minus(u))
    read_table = _require_norms(context, rows, Affine.total([t, u]), constraint)

    def read(duals: Duals) -> list[Array]:
        table = read_table(duals)
        of_difference, of_sum = np.sqrt(0.5) * table[:, -2:].T
        inner = _dual_of_points(table[:, :-2], is_complex, constraint.axis)
        return [
            (of_sum + of_difference).reshape(first.shape),
            (of_sum - of_difference).reshape(second.shape),
            inner.reshape(points.shape),
        ]

    return read


def _triples(context: ParseContext, constraint: Node, cone: Function) -> DualValues:
    """Require that the constraint's three arguments lie in a cone, entry by entry."""
    rows = interleaved(cone.groups, *map(context.affine, constraint.args))
    term = context.require(cone, rows, constraint)
    shape = constraint.args[0].shape
    return lambda duals: [-duals[term][place::3].reshape(shape) for place in range(3)]


def _exponential(context: ParseContext, constraint: Node) -> DualValues:
    return _triples(context, constraint, ExponentialCone(constraint.args[0].size))


def _exponents(constraint: Node) -> Array:
    exponents = np.asarray(parameter_value(constraint.alpha), dtype=float)
    if kind(constraint) == "PowCone3D":
        is_valid = ((exponents > 0) & (exponents < 1)).all()
    else:
        totals = exponents.sum(axis=constraint.axis)
        is_valid = (exponents > 0).all() and (np.abs(totals - 1) <= constraint._TOL_).all()
    if not is_valid:  # CVXPY checks only the value that a Parameter had at first
        raise ValueError(
            f"The exponents of {shorten(constraint)} must be positive and sum to 1 in each cone. "
            "Change the value of their Parameter."
        )
    return exponents


def _power(context: ParseContext, constraint: Node) -> DualValues:
    return _triples(context, constraint, PowerCone(_exponents(constraint).ravel()))


def _power_of_many(context: ParseContext, constraint: Node) -> DualValues:
    """Require prod_i w_i^alpha_i >= |z|, as a binary tree of power cones in three dimensions.

    The factors are numbered first, then the mean of each pair of consecutive numbers. The last
    mean is z. Each number stands for one row in every cone of the constraint.
    """
    factors, z = constraint.args
    count = z.size
    flip = np.transpose if constraint.axis == 1 else np.asarray
    positions = flip(context.positions(factors.shape)).reshape(-1, count)
    weights = list(flip(_exponents(constraint)).reshape(-1, count))
    copies = 2 if len(positions) == 1 else 1  # a lone factor is the mean of two like itself
    positions = positions.repeat(copies, axis=0)
    weights *= copies
    pairs = len(weights) - 1
    for pair in range(pairs):
        weights.append(weights[2 * pair] + weights[2 * pair + 1])
    leaves = context.affine(factors).take(positions.ravel())
    nodes = Affine.stacked([leaves, context.columns.new((pairs - 1) * count), context.affine(z)])
    table = np.array(weights)
    rows = context.positions(table.shape)
    triples = np.stack([rows[:-1:2], rows[1::2], rows[pairs + 1 :]], axis=-1)
    cone = PowerCone((table[:-1:2] / table[pairs + 1 :]).ravel())
    term = context.require(cone, nodes.take(triples.ravel()), constraint)

    def read(duals: Duals) -> list[Array]:
        of_nodes = np.bincount(triples.ravel(), -duals[term]).reshape(-1, count)
        of_factors = flip(of_nodes[: pairs + 1].reshape(-1, copies, count).sum(axis=1))
        return [of_factors.squeeze() if of_factors.shape[-1] == 1 else of_factors, of_nodes[-1]]

    return read


def require_semidefinite(
    context: ParseContext, matrices: Node, source: Node, sign: float = 1.0
) -> DualValues:
    """Require that the symmetric part of sign * matrices is positive semidefinite.

    A + iB is semidefinite when the real [[A, -B], [B, A]] is.
    """
    order = matrices.shape[-1]
    is_complex = context.is_complex(matrices)
    rows = context.affine(matrices)
    if is_complex:
        imaginary = context.imaginary(matrices)
        at = context.positions(matrices.shape)
        blocks = np.block([[at, at + 2 * at.size], [at + at.size, at]])
        rows = Affine.stacked([rows, imaginary, imaginary.scaled(-1.0)]).take(blocks.ravel())
    real_order = 2 * order if is_complex else order
    cone = SemidefiniteCone(matrices.size // order**2, real_order)
    term = context.require(cone, triangles.packed(rows.scaled(sign), real_order), source)

    def read(duals: Duals) -> list[Array]:
        dual = triangles.unpack(-duals[term], real_order)
        if is_complex:
            top, bottom = dual[:, :order], dual[:, order:]
            real = top[..., :order] + bottom[..., order:]
            dual = real + 1j * (bottom[..., :order] - top[..., order:])
        return [dual.reshape(matrices.shape)]

    return read


def _quadrature(context: ParseContext, constraint: Node) -> DualValues:
    """Require a cone that CVXPY defines by a quadrature. As with stock solvers, it has no dual."""
    if any(map(context.is_complex, constraint.args)):
        context.include(real_form(constraint), constraint)
    else:
        rule = Quadratures.CANON_METHODS[defining_class(type(constraint))]
        first, others = rule(constraint, constraint.args)
        context.include([first, *others], constraint)
    return lambda duals: [None] * len(constraint.args)


CONE_RULES: dict[str, Callable[[ParseContext, Node], DualValues]] = {
    "SOC": _second_order,
    "RSOC": _rotated_second_order,
    "ExpCone": _exponential,
    "PowCone3D": _power,
    "PowConeND": _power_of_many,
    "PSD": lambda context, node: require_semidefinite(context, node.args[0], node),
    "RelEntrConeQuad": _quadrature,
    "OpRelEntrConeQuad": _quadrature,
}
