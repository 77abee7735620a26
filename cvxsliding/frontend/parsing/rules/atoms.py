"""The function behind each nonlinear atom.

A rule returns the atom's value as an affine map of placeholders. Whether a placeholder becomes a
term of the objective or an epigraph variable is decided later, by how it is used.
"""

import math
from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import EPSILON, Array, clip
from cvxsliding.frontend.errors import shorten
from cvxsliding.frontend.nodes import Node, kind
from cvxsliding.frontend.parsing.context import ParseContext
from cvxsliding.frontend.parsing.curvature import CONVEX
from cvxsliding.frontend.parsing.evaluation import scalar_value
from cvxsliding.frontend.parsing.lifts import RunningLift
from cvxsliding.frontend.parsing.rules.affine import Rule, reduced_axes, sum_over_axes
from cvxsliding.frontend.parsing.rules.complex_values import ReIm, parts_of
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.functions.exponential import Exp, LogSumExp
from cvxsliding.functions.logistic import Logistic
from cvxsliding.functions.maximum import Max
from cvxsliding.functions.nuclear import Nuclear, SigmaMax
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.power import PNorm, Power
from cvxsliding.functions.sorted_sum import SortedSum
from cvxsliding.functions.square import Square
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Term

# level + logistic(z - level) rounds z to the level's last digit, so a far lower one stays apart.
_LOWEST_LEVEL = np.log(EPSILON)


def _inside_abs(node: Node) -> tuple[Node, bool]:
    """Return the first argument without an `abs` around it, and whether there was one."""
    arg = node.args[0]
    return (arg.args[0], True) if kind(arg) == "abs" else (arg, False)


def _moduli(context: ParseContext, node: Node, arg: Node) -> Affine:
    return context.lift(Norm2(np.ones(arg.size), 2), parts_of(context, arg).side_by_side(), node)


def _in_groups(context: ParseContext, node: Node, arg: Node, rows: Affine) -> Affine:
    """Reorder the rows of `arg` so that those behind each entry of the node lie side by side."""
    if node.size == 1:
        return rows
    axes = reduced_axes(node)
    return rows.take(np.moveaxis(context.positions(arg.shape), axes, range(-len(axes), 0)).ravel())


def _grouped(context: ParseContext, node: Node, arg: Node) -> tuple[Array, int, Affine]:
    """Return unit weights, the width of a group, and the rows of `arg` in groups.

    A complex entry counts by its modulus.
    """
    rows = _moduli(context, node, arg) if context.is_complex(arg) else context.affine(arg)
    return np.ones(node.size), arg.size // node.size, _in_groups(context, node, arg, rows)


def _grouped_coordinates(context: ParseContext, node: Node, arg: Node) -> tuple[Array, int, Affine]:
    """Return what `_grouped` does, but with a complex entry as two real ones, as in a 2-norm."""
    if not context.is_complex(arg):
        return _grouped(context, node, arg)
    parts = ReIm(*(_in_groups(context, node, arg, part) for part in parts_of(context, arg)))
    return np.ones(node.size), 2 * arg.size // node.size, parts.side_by_side()


def _absolute(context: ParseContext, node: Node) -> Affine:
    arg = node.args[0]
    if context.is_complex(arg):
        return _moduli(context, node, arg)
    if id(arg) in context.curved:  # the DCP rules have shown that its sign is known
        return context.affine(arg).scaled(1.0 if context.curved[id(arg)] == CONVEX else -1.0)
    return context.lift(Piecewise.uniform(arg.size, -1.0, 1.0), context.affine(arg), node)


def _maximum(context: ParseContext, node: Node, sign: float = 1.0) -> Affine:
    """Parse an elementwise maximum or, with sign -1, a minimum. max(a, b) is b + (a - b)_+."""
    args = sorted(node.args, key=context.tree.is_constant)
    pieces = [context.broadcast(arg, node.shape).scaled(sign) for arg in args]
    if len(pieces) == 2:
        hinge = Piecewise.uniform(node.size, 0.0, 1.0)
        excess = context.lift(hinge, pieces[0].minus(pieces[1]), node)
        return Affine.total([excess, pieces[1]]).scaled(sign)
    order = context.positions((len(pieces), node.size)).T.ravel()
    function = Max(np.ones(node.size), len(pieces))
    return context.lift(function, Affine.stacked(pieces).take(order), node).scaled(sign)


def _max(context: ParseContext, node: Node) -> Affine:
    arg, absolute = _inside_abs(node)
    weight, width, affine = _grouped(context, node, arg)
    absolute = absolute or kind(node) == "norm_inf"
    if width == 1 and not absolute:
        return affine
    return context.lift(Max(weight, width, absolute), affine, node)


def _min(context: ParseContext, node: Node) -> Affine:
    weight, width, affine = _grouped(context, node, node.args[0])
    if width == 1:
        return affine
    return context.lift(Max(weight, width), affine.scaled(-1.0), node).scaled(-1.0)


def _cummax(context: ParseContext, node: Node) -> Affine:
    positions = context.positions(node.args[0].shape)
    axes = reduced_axes(node)
    lines = np.moveaxis(positions, axes[0], -1) if len(axes) == 1 else positions.ravel()
    rows = context.finite(context.affine(node.args[0]), node)
    if lines.shape[-1] == 1:
        return rows
    order = lines.ravel()
    lift = RunningLift(rows.take(order), lines.shape[-1], context.columns.width, [node])
    context.output.running_lifts.append(lift)
    return context.columns.new(rows.size).take(order.argsort())


def _sorted_sum(context: ParseContext, node: Node) -> Affine:
    arg, absolute = _inside_abs(node)
    weight, width, affine = _grouped(context, node, arg)
    if kind(node) == "sum_largest":
        levels = clip(float(node.k) - np.arange(width), 0.0, 1.0)
    else:
        given = context.finite(context.affine(node.args[1]), node).offset
        levels = np.sort(np.concatenate([given, np.zeros(width - len(given))]))[::-1]
    return context.lift(SortedSum(np.outer(weight, levels), width, absolute), affine, node)


def _p_norm(context: ParseContext, node: Node) -> Affine | None:
    if node.p < 1:
        return None
    group = _grouped_coordinates if node.p == 2 else _grouped
    weight, width, affine = group(context, node, _inside_abs(node)[0])
    if width == 1:
        return context.lift(Piecewise.uniform(node.size, -1.0, 1.0), affine, node)
    function = Norm2(weight, width) if node.p == 2 else PNorm(weight, width, float(node.p))
    return context.lift(function, affine, node)


def _squares(context: ParseContext, node: Node, arg: Node) -> Affine:
    """Return the square of each entry of `arg`, looking through atoms that it makes smooth."""
    name = kind(arg)
    if context.tree.is_constant(arg):
        return Affine.constant(np.abs(context.tree.array(arg)).ravel() ** 2)
    if context.is_complex(arg):
        pairs = parts_of(context, arg).side_by_side()
        return context.lift(Square(np.ones(arg.size), 2), pairs, node)
    if name in ("abs", "NegExpression"):
        return _squares(context, node, arg.args[0])
    if name == "Pnorm" and arg.p == 2:
        weight, width, affine = _grouped_coordinates(context, arg, _inside_abs(arg)[0])
        return context.lift(Square(weight, width), affine, node)
    if name in ("maximum", "minimum") and len(arg.args) == 2:
        varying, level = sorted(arg.args, key=context.tree.is_constant)
        if context.tree.is_constant(level) and not context.affine(level).offset.any():
            affine = context.broadcast(varying, arg.shape).scaled(1 if name == "maximum" else -1)
            return context.lift(Piecewise.uniform(arg.size, 0.0, np.inf, 0.5), affine, node)
    return context.lift(Square(np.ones(arg.size)), context.affine(arg), node)


def _quad_over_lin(context: ParseContext, node: Node) -> Affine | None:
    arg, denominator = node.args
    if not context.tree.is_constant(denominator):
        return None
    divisor = context.affine(denominator).offset[0]
    if not 0 < divisor < np.inf:
        raise ValueError(f"The denominator of {shorten(node)} must be positive, but is {divisor}.")
    if not arg.size:
        return Affine.constant(np.zeros(node.size))
    if id(arg) in context.curved:
        return sum_over_axes(_squares(context, node, arg), node).scaled(1 / divisor)
    weight, width, affine = _grouped_coordinates(context, node, arg)
    return context.lift(Square(weight / divisor, width), affine, node)


def _power(context: ParseContext, node: Node) -> Affine | None:
    p = scalar_value(node.p)
    if p == 0:
        return Affine.constant(np.ones(node.size))
    if p == 1:
        return context.affine(node.args[0])
    if p == 2:
        return _squares(context, node, node.args[0])
    if p < 1:
        return None
    arg, absolute = _inside_abs(node)
    if context.is_complex(arg):  # `Power` reads real entries, so the modulus stays
        arg = node.args[0]
    exact_cone = hasattr(node, "p_used") and not hasattr(node, "approx_error")
    whole_line = p % 2 == 0 if exact_cone else math.log2(p).is_integer()
    if not (absolute or whole_line or id(arg) in context.curved):
        negated = context.affine(arg).scaled(-1.0)
        context.output.constraints.append(Term(Piecewise.nonpositive(arg.size), negated, [node]))
    return context.lift(Power(np.ones(node.size), 1, p), context.affine(arg), node)


def _quad_form(context: ParseContext, node: Node) -> Affine:
    form = context.matrices.form(node)
    if form is None:
        return Affine.constant(np.zeros(1))
    if not form.diagonal_fraction:  # it may have been shifted to be semidefinite
        context.output.approximated.append(node)
    arg = node.args[0]
    rows = parts_of(context, arg).side_by_side() if arg.is_complex() else context.affine(arg)
    return context.lift(form, rows, node).scaled(form.weight[0])


def _huber(context: ParseContext, node: Node) -> Affine | None:
    arg = node.args[0]
    if not node.M.is_constant():
        return None
    slope = 2 * scalar_value(node.M)
    if not 0 <= slope < np.inf:
        raise ValueError(f"The threshold M of {shorten(node)} must be finite and not negative.")
    return context.lift(Piecewise.uniform(arg.size, -slope, slope, 0.5), context.affine(arg), node)


def _elementwise(function: type[Exp | Logistic]) -> Rule:
    return lambda context, node: context.lift(
        function(np.ones(node.size)), context.affine(node.args[0]), node
    )


def _log_sum_exp(context: ParseContext, node: Node) -> Affine:
    weight, width, affine = _grouped(context, node, node.args[0])
    if width == 2:  # beside a constant it is the logistic loss, which has a floor
        pair = [affine.take(np.arange(first, affine.size, 2)).compact() for first in (0, 1)]
        varying, level = sorted(pair, key=lambda rows: rows.is_constant)
        if level.is_constant and level.offset.min() >= _LOWEST_LEVEL:
            return context.lift(Logistic(weight), varying.minus(level), node).shifted(level.offset)
    return affine if width == 1 else context.lift(LogSumExp(weight, width), affine, node)


def _of_singular_values(function: type[Nuclear | SigmaMax]) -> Rule:
    def rule(context: ParseContext, node: Node) -> Affine:
        arg = node.args[0]
        positions = np.atleast_2d(context.positions(arg.shape))
        positions = positions.T if positions.shape[0] > positions.shape[1] else positions
        norm = function(np.ones(1), arg.size, len(positions))
        return context.lift(norm, context.affine(arg).take(positions.ravel()), node)

    return rule


TAKE_COMPLEX = ("abs", "norm1", "norm_inf", "Pnorm", "quad_over_lin", "QuadForm")

ATOM_RULES: dict[str, Callable[[ParseContext, Node], Affine | None]] = {
    "abs": _absolute,
    "norm1": lambda context, node: sum_over_axes(_absolute(context, node), node),
    "maximum": _maximum,
    "minimum": lambda context, node: _maximum(context, node, -1.0),
    "max": _max,
    "norm_inf": _max,
    "min": _min,
    "cummax": _cummax,
    "sum_largest": _sorted_sum,
    "dotsort": _sorted_sum,
    "Pnorm": _p_norm,
    "quad_over_lin": _quad_over_lin,
    "power": _power,
    "QuadForm": _quad_form,
    "huber": _huber,
    "logistic": _elementwise(Logistic),
    "exp": _elementwise(Exp),
    "log_sum_exp": _log_sum_exp,
    "normNuc": _of_singular_values(Nuclear),
    "sigma_max": _of_singular_values(SigmaMax),
}
