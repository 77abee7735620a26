"""The presolve pass that folds slack variables under a square, as in a semivariance.

minimise s^2  subject to  s >= a'x + b   becomes   minimise pos(a'x + b)^2.
"""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.square import Square
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Answer, Program, Term
from cvxsliding.splitting.postsolve import (
    WORTHWHILE_FRACTION,
    Reduction,
    Remainder,
    first_of_each,
    linear_constraints,
    marked,
    read_elsewhere,
    value_at,
)


def fold_squared_slacks(program: Program) -> Reduction:
    """Replace a variable that only pays its square for being above a row by a squared hinge."""
    found = linear_constraints(program)
    plain = (t for t in program.terms if isinstance(t.function, Square) and not t.argument.chains)
    square = next(plain, None)
    if found is None or found[1].all() or square is None:
        return None
    term, is_equality = found
    if (slacks := _slacks(program, term, is_equality, square)) is None:
        return None
    own, squared = slacks
    rows, columns, values = own.rows, own.columns, own.values
    centres = _centres(square, squared)
    excess = term.argument.take(rows).without(marked(program.size, columns))
    excess = excess.shifted(values * centres)
    softness = (values / squared.values) ** 2 / square.function.smoothness()[squared.rows]
    function = Piecewise(np.zeros(len(rows)), np.full(len(rows), np.inf), softness)
    hinge = Term(function, excess, square.sources + term.sources)
    other_rows = Remainder(program, term, marked(own.height, rows))
    other_squares = Remainder(program, square, marked(squared.height, squared.rows))

    def postsolve(answer: Answer) -> None:
        z = value_at(excess, answer.x)
        y = answer.duals[hinge] if hinge in answer.duals else function.subgradient(z)
        answer.x[columns] = centres - np.maximum(z, 0.0) / values
        other_rows.restore(answer)[rows] = y
        other_squares.restore(answer)[squared.rows] = -y * values / squared.values

    terms = [other for other in other_rows.others if other is not square]
    return replace(program, terms=[*terms, *other_rows.own, *other_squares.own, hinge]), postsolve


def _slacks(
    program: Program, term: Term, is_equality: Array, square: Term
) -> tuple[Entries, Entries] | None:
    """Return each slack's entry in the constraints and in the squares, if there are enough."""
    entries, squared = term.argument.entries, square.argument.entries
    size = program.size
    is_slack = (np.bincount(entries.columns, minlength=size) == 1) & (program.cost == 0)
    fewest = WORTHWHILE_FRACTION * np.count_nonzero(~is_equality)
    if np.count_nonzero(is_slack) < fewest:
        return None
    is_slack &= np.bincount(squared.columns, minlength=size) == 1
    is_slack &= ~read_elsewhere(program, term, square)
    is_slack[squared.columns[square.argument.entry_counts()[squared.rows] != 1]] = False
    place = np.zeros(size, dtype=np.intp)
    place[squared.columns] = np.arange(len(squared.columns))
    own = entries.where(is_slack[entries.columns] & ~is_equality[entries.rows])
    squared = squared.where(place[own.columns])

    # The row pushes the slack away from the centre of its square, and no bound may interfere.
    lower, upper = program.lower[own.columns], program.upper[own.columns]
    is_unbounded = np.isinf(np.where(own.values < 0, upper, lower))
    centres = _centres(square, squared)
    fitting = np.flatnonzero(is_unbounded & (lower <= centres) & (centres <= upper))
    chosen = fitting[first_of_each(own.rows[fitting])]
    return (own.where(chosen), squared.where(chosen)) if len(chosen) >= fewest else None


def _centres(square: Term, entries: Entries) -> Array:
    """Return the value of its variable at which each of these squares is zero."""
    return -square.argument.offset[entries.rows] / entries.values + 0.0
