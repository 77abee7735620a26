"""Rules for the atoms that have a domain, and for those of eigenvalues."""

from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.frontend.nodes import Node, kind
from cvxsliding.frontend.parsing.context import ParseContext
from cvxsliding.frontend.parsing.evaluation import scalar_value
from cvxsliding.functions.base import Function
from cvxsliding.functions.eigenvalues import LambdaMax, NegativeLogDet
from cvxsliding.functions.graph import interleaved
from cvxsliding.functions.half_line import Entropy, LowPower, NegativeLog
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.relative_entropy import RelativeEntropy
from cvxsliding.functions.triangles import packed, packed_size
from cvxsliding.operators.affine import Affine

# Mirrored entries that agree to this fraction of their rows' sizes differ only by rounding.
_ASYMMETRY = 1e-11


def _require(context: ParseContext, function: Piecewise, rows: Affine, node: Node) -> None:
    if rows.size:
        context.require(function, rows, node)


def _require_nonnegative(context: ParseContext, rows: Affine, node: Node) -> None:
    _require(context, Piecewise.nonpositive(rows.size), rows.scaled(-1.0), node)


def _lift(context: ParseContext, function: Function, argument: Affine, node: Node) -> Affine:
    """Lift a function of entries >= 0. An entry that reads one variable gives it an exact bound."""
    argument = argument.compact()
    counts = argument.entry_counts()
    rows = argument.take(np.flatnonzero((counts == 0) | (counts == 1)))
    # A bound that is itself rounded moves inwards, so that the entry cannot come out below zero.
    is_rounded = np.zeros(rows.size, dtype=bool)
    is_rounded[rows.entries.rows] = np.abs(np.frexp(rows.entries.values)[0]) != 0.5
    margin = 2 * EPSILON * np.abs(rows.offset) * is_rounded
    placeholders = context.lift(function, argument, node)
    _require_nonnegative(context, rows.shifted(-margin), node)
    return placeholders


def _log(context: ParseContext, node: Node) -> Affine:
    argument = context.affine(node.args[0]).shifted(1.0 if kind(node) == "log1p" else 0.0)
    return _lift(context, NegativeLog(np.ones(node.size)), argument, node).scaled(-1.0)


def _entr(context: ParseContext, node: Node) -> Affine:
    function = Entropy(np.ones(node.size))
    return _lift(context, function, context.affine(node.args[0]), node).scaled(-1.0)


def _low_power(context: ParseContext, node: Node) -> Affine | None:
    p = scalar_value(node.p)
    if p >= 1 or p == 0:
        return None
    function = LowPower(np.ones(node.size), 1, p)
    return _lift(context, function, context.affine(node.args[0]), node).scaled(-np.sign(p))


def _rel_entr(context: ParseContext, node: Node) -> Affine:
    """Parse a log(a / b), which is a function of one entry where the other is a constant."""
    a, b = (context.finite(context.broadcast(arg, node.shape), node) for arg in node.args)
    if not (a.is_constant or b.is_constant):
        function = RelativeEntropy(np.ones(node.size), 2)
        return _lift(context, function, interleaved(node.size, a, b), node)
    given = (a if a.is_constant else b).offset
    rows, others = np.flatnonzero(given > 0), np.flatnonzero(given <= 0)
    _require_nonnegative(context, Affine.constant(given[given < 0]), node)
    if not a.is_constant:
        _require(context, Piecewise.zero(len(others)), a.take(others), node)
    elif len(others):
        _require_nonnegative(context, b.take(others), node)
    if not len(rows):
        return Affine.constant(np.zeros(node.size))
    given = given[rows]
    ones = np.ones(len(rows))
    if a.is_constant:
        value = _lift(context, NegativeLog(ones), b.take(rows), node).shifted(np.log(given))
        return value.scaled(given).moved(rows, node.size)
    value = _lift(context, Entropy(ones), a.take(rows), node)
    return value.minus(a.take(rows).scaled(np.log(given))).moved(rows, node.size)


def _kl_div(context: ParseContext, node: Node) -> Affine:
    a, b = (context.broadcast(arg, node.shape) for arg in node.args)
    return Affine.total([_rel_entr(context, node), b]).minus(a)


def _log_det(context: ParseContext, node: Node) -> Affine:
    """Parse log det of the matrix's symmetric part, as CVXPY does."""
    order = node.args[0].shape[-1]
    function = NegativeLogDet(np.ones(node.size), packed_size(order), order)
    return context.lift(function, packed(context.affine(node.args[0]), order), node).scaled(-1.0)


def _lambda_max(context: ParseContext, node: Node) -> Affine:
    """Parse the largest eigenvalue. As in CVXPY, the matrix is constrained to be symmetric."""
    entries = context.affine(node.args[0])
    order = node.args[0].shape[-1]
    function = LambdaMax(np.ones(node.size), packed_size(order), order)
    placeholders = context.lift(function, packed(entries, order), node)
    places = context.positions((node.size, order, order))
    probe = np.random.default_rng(0).standard_normal(context.columns.width)
    parts = entries.operator(len(probe)).apply(probe), entries.offset
    differ = np.triu(np.any([_asymmetric(part[places]) for part in parts], axis=0))
    rows = entries.take(places[differ]).minus(entries.take(places.swapaxes(1, 2)[differ]))
    _require(context, Piecewise.zero(rows.size), rows, node)
    return placeholders


def _asymmetric(matrices: Array) -> Array:
    """Return which entries differ from their mirror images by more than rounding."""
    sizes = np.sqrt(np.abs(matrices).max(axis=2))
    allowed = _ASYMMETRY * sizes[:, :, None] * sizes[:, None, :]
    return np.abs(matrices - matrices.swapaxes(1, 2)) > allowed


DOMAIN_RULES: dict[str, Callable[[ParseContext, Node], Affine | None]] = {
    "log": _log,
    "log1p": _log,
    "entr": _entr,
    "power": _low_power,
    "rel_entr": _rel_entr,
    "kl_div": _kl_div,
    "log_det": _log_det,
    "lambda_max": _lambda_max,
}
