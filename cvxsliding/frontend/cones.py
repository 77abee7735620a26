"""CVXPY's cone constraints as terms. The dual of a term lies in the polar cone, so signs flip."""

from collections.abc import Callable, Mapping

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.frontend.complex_rules import parts_of, real_form
from cvxsliding.frontend.context import Context, DualValues
from cvxsliding.frontend.errors import shorten
from cvxsliding.frontend.evaluation import parameter_value
from cvxsliding.frontend.kinds import Node, defining_class, kind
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

Duals = Mapping[Term, Array]


def _second_order(context: Context, constraint: Node) -> DualValues:
    levels, points = constraint.args
    level, is_complex = context.affine(levels), context.is_complex(points)
    positions = context.positions(points.shape)
    order = (positions.T if constraint.axis == 0 else positions).ravel()
    if is_complex:
        rows = parts_of(context, points).side_by_side()
        rows = rows.take((2 * order[:, None] + np.arange(2)).ravel())
    else:
        rows = context.affine(points).take(order)
    if rows.size:
        norms = Term(Norm2(np.ones(level.size), rows.size // level.size), rows, [])
        cone = epigraph_term(norms, level)
        term = context.require(cone.function, cone.argument, constraint)
    else:
        term = context.require(Piecewise.nonpositive(level.size), level.scaled(-1.0), constraint)

    def read(duals: Duals) -> list[Array]:
        table = (-1.0 if rows.size else 1.0) * duals[term].reshape(level.size, -1)
        inner = table[:, :-1].copy().view(complex) if is_complex else table[:, :-1]
        shaped = inner[0, 0] if not points.shape else inner.T if constraint.axis == 0 else inner
        return [table[:, -1], shaped]

    return read


def _triples(context: Context, constraint: Node, cone: Function) -> DualValues:
    rows = interleaved(cone.groups, *map(context.affine, constraint.args))
    term, shape = context.require(cone, rows, constraint), constraint.args[0].shape
    return lambda duals: [-duals[term][place::3].reshape(shape) for place in range(3)]


def _exponential(context: Context, constraint: Node) -> DualValues:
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


def _power(context: Context, constraint: Node) -> DualValues:
    return _triples(context, constraint, PowerCone(_exponents(constraint).ravel()))


def _power_of_many(context: Context, constraint: Node) -> DualValues:
    """A binary tree of cones in three dimensions.

    The factors are numbered first, then the mean of each pair of consecutive numbers. The last
    mean is z. Each number stands for one row in every cone of the constraint.
    """
    factors, z = constraint.args
    count, flip = z.size, np.transpose if constraint.axis == 1 else np.asarray
    positions = flip(context.positions(factors.shape)).reshape(-1, count)
    weights = list(flip(_exponents(constraint)).reshape(-1, count))
    copies = 2 if len(positions) == 1 else 1  # a lone factor is the mean of two like itself
    positions, weights = positions.repeat(copies, axis=0), weights * copies
    pairs = len(weights) - 1
    for pair in range(pairs):
        weights.append(weights[2 * pair] + weights[2 * pair + 1])
    leaves = context.affine(factors).take(positions.ravel())
    nodes = Affine.stacked([leaves, context.new_columns((pairs - 1) * count), context.affine(z)])
    rows, table = context.positions((len(weights), count)), np.array(weights)
    triples = np.stack([rows[:-1:2], rows[1::2], rows[pairs + 1 :]], axis=-1)
    cone = PowerCone((table[:-1:2] / table[pairs + 1 :]).ravel())
    term = context.require(cone, nodes.take(triples.ravel()), constraint)

    def read(duals: Duals) -> list[Array]:
        of_nodes = np.bincount(triples.ravel(), -duals[term]).reshape(-1, count)
        of_factors = flip(of_nodes[: pairs + 1].reshape(-1, copies, count).sum(axis=1))
        return [of_factors.squeeze() if of_factors.shape[-1] == 1 else of_factors, of_nodes[-1]]

    return read


def require_semidefinite(
    context: Context, matrices: Node, source: Node, sign: float = 1.0
) -> DualValues:
    """Of the symmetric part. A + iB is semidefinite when the real [[A, -B], [B, A]] is."""
    order, is_complex = matrices.shape[-1], context.is_complex(matrices)
    rows = context.affine(matrices)
    if is_complex:
        imaginary, size = context.imaginary(matrices), matrices.size
        at = context.positions(matrices.shape)
        blocks = np.block([[at, at + 2 * size], [at + size, at]])
        rows = Affine.stacked([rows, imaginary, imaginary.scaled(-1.0)]).take(blocks.ravel())
    real_order = order * (1 + is_complex)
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


def _quadrature(context: Context, constraint: Node) -> DualValues:
    """A cone that is defined by CVXPY's approximation of it. As with stock solvers, no dual."""
    if any(map(context.is_complex, constraint.args)):
        context.include(real_form(constraint), constraint)
    else:
        rule = Quadratures.CANON_METHODS[defining_class(type(constraint))]
        first, others = rule(constraint, constraint.args)
        context.include([first, *others], constraint)
    return lambda duals: [None] * len(constraint.args)


CONE_RULES: dict[str, Callable[[Context, Node], DualValues]] = {
    "SOC": _second_order,
    "ExpCone": _exponential,
    "PowCone3D": _power,
    "PowConeND": _power_of_many,
    "PSD": lambda context, node: require_semidefinite(context, node.args[0], node),
    "RelEntrConeQuad": _quadrature,
    "OpRelEntrConeQuad": _quadrature,
}
