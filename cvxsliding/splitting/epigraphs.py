"""The lowering of a constraint function(argument) <= bound to terms, group by group."""

from collections.abc import Callable, Mapping

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.balls import Ball
from cvxsliding.functions.eigenvalues import LambdaMax
from cvxsliding.functions.epigraph import Epigraph
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.functions.maximum import Max
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.sorted_sum import SortedSum
from cvxsliding.functions.square import Square
from cvxsliding.functions.triangles import positions
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.explicit import explicit
from cvxsliding.program import Term

DualReader = Callable[[Mapping[Term, Array]], Array]
Lowered = tuple[list[Term], DualReader]
"""A lowered constraint is some terms, and the map from their duals to the constraint's."""


def bound_above(term: Term, bound: Affine, new_columns: Callable[[int], Affine]) -> Lowered:
    """Return linear rows for a polyhedral function, else a ball or cone, else an epigraph."""
    function, argument = term.function, term.argument
    if isinstance(function, Piecewise) and function.is_kink:
        pieces = [argument.scaled(function.upper), argument.scaled(function.lower)]
        return _pieces_below(term, pieces, bound)
    if isinstance(function, Max):
        scaled = argument.scaled(function.spread(function.weight))
        pieces = [scaled, scaled.scaled(-1.0)] if function.absolute else [scaled]
        return _pieces_below(term, pieces, bound)
    if isinstance(function, SortedSum) and function.groups == 1 and not function.absolute:
        count = function.count_of_largest()
        if count:
            return _largest_below(term, function.levels[0, 0], count, bound, new_columns)
    if isinstance(function, LambdaMax):
        slack = Term(*function.below(argument, bound.scaled(1 / function.weight)), term.sources)
        diagonal = positions(function.order).diagonal()
        weight = function.weight
        return [slack], lambda duals: -function.grouped(duals[slack])[:, diagonal].sum(1) / weight
    if isinstance(function, QuadraticForm):
        root = as_squares(term)
        squares = Term(Square(np.ones(1), root.size), root, term.sources)
        return bound_above(squares, bound, new_columns)
    if isinstance(function, Norm2 | Square) and bound.is_constant and (bound.offset > 0).all():
        degree = 2 if isinstance(function, Square) else 1
        ball = Ball((bound.offset / function.weight) ** (1 / degree), function.width, 2)
        inside = Term(ball, argument, term.sources)
        rate = ball.radius / (degree * bound.offset)
        return [inside], lambda duals: rate * ball.multipliers(duals[inside])
    general = epigraph_term(term, bound)
    return [general], lambda duals: -general.function.grouped(duals[general])[:, -1]


def epigraph_term(term: Term, bound: Affine) -> Term:
    """Return the indicator of function(argument) <= bound, with each bound after its group."""
    function = term.function
    levels = function.size + np.arange(function.groups)
    order = np.column_stack([function.grouped(np.arange(function.size)), levels]).ravel()
    argument = Affine.stacked([term.argument, bound]).take(order)
    return Term(Epigraph(function), argument, term.sources)


def as_squares(term: Term) -> Affine:
    """Return the vector whose squared norm is the value of a quadratic term."""
    function = term.function
    if isinstance(function, QuadraticForm):
        return term.argument.through(explicit(function.root()))
    return term.argument.scaled(np.sqrt(function.smoothness() / 2))


def _pieces_below(term: Term, pieces: list[Affine], bound: Affine) -> Lowered:
    """Lower max(pieces) <= bound to one row for each piece."""
    function = term.function
    level = bound.take(function.spread(np.arange(bound.size)))
    rows = Affine.stacked([piece.minus(level) for piece in pieces])
    below = Term(Piecewise.nonpositive(rows.size), rows, term.sources)
    shape = (len(pieces), function.groups, function.width)
    return [below], lambda duals: duals[below].reshape(shape).sum(axis=(0, 2))


def _largest_below(
    term: Term, weight: float, count: float, bound: Affine, new_columns: Callable[[int], Affine]
) -> Lowered:
    """Lower sum_largest(z, k) <= bound, as the least k t + sum(pos(z - t)) over all t."""
    size = term.argument.size
    threshold = new_columns(1)
    excess = new_columns(size)
    total = Affine.total([threshold.scaled(count), excess.summed()]).scaled(weight).minus(bound)
    covered = term.argument.minus(excess).minus(threshold.take(np.zeros(size, dtype=np.intp)))
    rows = Affine.stacked([total, covered, excess.scaled(-1.0)])
    below = Term(Piecewise.nonpositive(rows.size), rows, term.sources)
    return [below], lambda duals: duals[below][:1]
