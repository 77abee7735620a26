"""The terms of one CVXPY constraint, and the map from their duals back to its dual."""

import bisect

import cvxpy as cp
import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.frontend.errors import not_continuous, shorten, unsupported
from cvxsliding.frontend.nodes import Node, kind
from cvxsliding.frontend.parsing.context import DualValues, ParseContext
from cvxsliding.frontend.parsing.curvature import CONCAVE, CONVEX
from cvxsliding.frontend.parsing.lifts import Lift
from cvxsliding.frontend.parsing.rules.cancellation import may_cancel, without_rounding
from cvxsliding.frontend.parsing.rules.complex_values import ReIm
from cvxsliding.frontend.parsing.rules.cones import CONE_RULES
from cvxsliding.functions.balls import Ball
from cvxsliding.functions.maximum import Max
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.square import Square
from cvxsliding.functions.summed import Summed
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Term
from cvxsliding.splitting.epigraphs import Lowered, as_squares, bound_above

# For each side: its sign in `expression <= 0` or `expression == 0`, and the curvature it may have.
_SIDES = {
    "Inequality": ((1.0, CONVEX), (-1.0, CONCAVE)),
    "NonPos": ((1.0, CONVEX),),
    "NonNeg": ((-1.0, CONCAVE),),
    "Equality": ((1.0, None), (-1.0, None)),
    "Zero": ((1.0, None),),
}
_TAKE_COMPLEX = ("Equality", "Zero", "SOC", "RSOC", "PSD", "OpRelEntrConeQuad")


def add_constraint(context: ParseContext, constraint: Node) -> DualValues:
    """Add the constraint's terms to the context, and return the map to its dual values."""
    name = kind(constraint)
    if name == "FiniteSet":
        raise not_continuous(constraint)
    if name not in _SIDES and name not in CONE_RULES:
        raise unsupported(constraint, f"{name} constraints are not supported")
    if name not in _TAKE_COMPLEX and any(map(context.is_complex, constraint.args)):
        raise unsupported(constraint, "it compares complex values, which have no order")
    _check_curvature(context, constraint)
    if name in CONE_RULES:
        if any(side.size for side in constraint.args):
            return CONE_RULES[name](context, constraint)
        return lambda duals: [np.zeros(side.shape) for side in constraint.args]
    terms, read = _equality_or_inequality(context, constraint)
    context.output.constraints.extend(terms)
    shape = constraint.shape
    return lambda duals: [np.array(read(duals)).reshape(shape) if shape else read(duals).item()]


def _check_curvature(context: ParseContext, constraint: Node) -> None:
    sides = _SIDES.get(kind(constraint))
    for place, side in enumerate(constraint.args):
        allowed = sides[place][1] if sides else None
        if context.curved.get(id(side), allowed) != allowed:
            form = "as convex <= concave, or as affine == affine" if sides else "with affine sides"
            raise cp.DCPError(
                f"Problem does not follow DCP rules: the constraint {shorten(constraint)} is not "
                f"convex. Write it {form}."
            )


def _difference(context: ParseContext, constraint: Node) -> Affine:
    """Return the rows r of the constraint in the form r <= 0 or r == 0."""
    sides = []
    for (sign, _), side in zip(_SIDES[kind(constraint)], constraint.args, strict=True):
        rows = context.broadcast(side, constraint.shape)
        sides.append(rows if sign > 0 else rows.scaled(sign))
    return Affine.total(sides)


def _equations(context: ParseContext, constraint: Node, is_complex: bool) -> Affine:
    """Return an equality's rows. A complex one has each real part, then its imaginary part."""
    if not is_complex:
        rows = _difference(context, constraint)
        if not may_cancel(rows):
            return rows
    sides = constraint.args
    views = [context]
    summands = [node for s in sides for node in (s.args if kind(s) == "AddExpression" else [s])]
    if is_complex:
        views.append(context.view({id(n): context.imaginary(n) for n in (*sides, *summands)}))
    summand_maps = [view.broadcast(node, constraint.shape) for view in views for node in summands]
    differences = [_difference(view, constraint) for view in views]
    parts = [without_rounding(context.columns, rows, summand_maps) for rows in differences]
    return ReIm(*parts).side_by_side() if is_complex else parts[0]


def _equality_or_inequality(context: ParseContext, constraint: Node) -> Lowered:
    """Return the constraint's terms, and the map from their duals to its multipliers."""
    is_equality = kind(constraint) in ("Equality", "Zero")
    is_complex = any(map(context.is_complex, constraint.args))
    if is_equality:
        rows = _equations(context, constraint, is_complex)
    else:
        rows = _difference(context, constraint)
    valid = np.isfinite(rows.offset) if is_equality else ~np.isnan(rows.offset)
    if not (rows.is_finite() and valid.all()):
        raise context.tree.non_finite_error(constraint)
    if not rows.size:
        return [], lambda duals: np.zeros(0)
    is_curved = any(id(side) in context.curved for side in constraint.args)
    if is_curved and (lowered := _sublevel_constraint(context, rows.compact(), constraint)):
        return lowered
    function = Piecewise.uniform(rows.size, -np.inf if is_equality else 0.0, np.inf)
    term = Term(function, rows, [constraint])
    return [term], lambda duals: duals[term].copy().view(complex) if is_complex else duals[term]


def _are_lifted(context: ParseContext, columns: Array) -> Array:
    """Return which of the columns are placeholders of our own functions."""
    is_lifted = columns >= context.columns.user_width
    later = np.flatnonzero(is_lifted)
    if len(later):
        lifts = context.output.lifts
        first = max(_lift_at(lifts, columns[later].min()), 0)
        near = lifts[first : _lift_at(lifts, columns[later].max()) + 1]
        edges = [edge for lift in near for edge in (lift.start, lift.columns.stop)]
        is_lifted[later] = np.searchsorted(edges, columns[later], side="right") % 2 == 1
    return is_lifted


def _lift_at(lifts: list[Lift], column: int) -> int:
    """Return the index of the last lift that starts at or before the column."""
    return bisect.bisect_right(lifts, column, key=lambda lift: lift.start) - 1


def _sublevel_constraint(context: ParseContext, rows: Affine, constraint: Node) -> Lowered | None:
    """Return the constraint without placeholders, if it has the form g(Kx + c) <= affine."""
    entries = rows.entries
    is_lifted = _are_lifted(context, entries.columns)
    in_chains = any(_are_lifted(context, chain.right.columns()).any() for chain in rows.chains)
    if in_chains or not is_lifted.any() or not np.isfinite(rows.offset).all():
        return None
    lifted = entries.where(is_lifted)
    if (lifted.values < 0).any():
        return None
    bound = Affine(entries.where(~is_lifted), rows.offset, rows.chains).scaled(-1.0)
    parts = _weighted_parts(context.output.lifts, lifted.columns, lifted.values, constraint)
    lowered = _sublevel_of_sum(context, parts, bound) if rows.size == 1 else None
    if not lowered and len(parts) == 1 and np.array_equal(lifted.rows, np.arange(rows.size)):
        lowered = bound_above(parts[0], bound, context.columns.new)
    if lowered:
        context.output.eliminated.append(lifted.columns)
    return lowered


def _weighted_parts(lifts: list[Lift], columns: Array, weights: Array, source: Node) -> list[Term]:
    """Return the terms that some placeholders stand for, one for each run from one lift."""
    parts = []
    done = 0
    while done < len(columns):
        lift = lifts[_lift_at(lifts, columns[done])]
        ahead = columns[done : done + lift.term.function.groups]
        outside = np.flatnonzero((ahead < lift.start) | (ahead >= lift.columns.stop))
        count = outside[0] if len(outside) else len(ahead)
        term = lift.term.restricted(ahead[:count] - lift.start)
        scaled = term.function.scaled(weights[done : done + count])
        parts.append(Term(scaled, term.argument, [source]))
        done += count
    return parts


def _sublevel_of_sum(context: ParseContext, parts: list[Term], bound: Affine) -> Lowered | None:
    """Return sum(parts) <= bound as one set, if the parts are of one kind.

    Polyhedra stay linear rows, except for an l1 ball in the variables themselves.
    """
    sources = parts[0].sources
    if all(isinstance(part.function, Square | QuadraticForm) for part in parts):
        argument = Affine.stacked([as_squares(part) for part in parts])
        whole = Term(Square(np.ones(1), argument.size), argument, sources)
        return bound_above(whole, bound, context.columns.new)
    if len({part.function.kind() for part in parts}) == 1 and not _is_polyhedral(parts[0]):
        function = parts[0].function.joined([part.function for part in parts[1:]])
        if function.groups > 1:
            argument = Affine.stacked([part.argument for part in parts])
            whole = Term(Summed(function), argument, sources)
            return bound_above(whole, bound, context.columns.new)
    scaled = []
    for part in parts:
        function = part.function
        if not (isinstance(function, Piecewise) and function.is_absolute_value):
            return None
        scaled.append(part.argument.scaled(function.upper))
    argument = Affine.stacked(scaled).compact()
    if not (bound.is_constant and bound.offset[0] > 0 and (argument.entry_counts() == 1).all()):
        return None
    ball = Ball(bound.offset, argument.size, 1)
    term = Term(ball, argument, sources)
    return [term], lambda duals: ball.multipliers(duals[term])


def _is_polyhedral(term: Term) -> bool:
    function = term.function
    return isinstance(function, Max) or (isinstance(function, Piecewise) and function.is_kink)
