"""The pass that folds slack variables under a square, as in a semivariance."""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.square import Square
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Answer, Program, Term
from cvxsliding.splitting.postsolve import (
    WORTHWHILE_SHARE,
    Pass,
    Remainder,
    first_of_each,
    linear_constraints,
    marked,
    read_elsewhere,
)


def fold_squared_slacks(program: Program) -> Pass:
    """A variable that only pays its square for being above one row is that row's squared hinge."""
    found, size = linear_constraints(program), program.size
    plain = (t for t in program.terms if isinstance(t.function, Square) and not t.argument.chains)
    if found is None or found[1].all() or (square := next(plain, None)) is None:
        return None
    term, is_equality = found
    if (slacks := _slacks(program, term, is_equality, square)) is None:
        return None
    own, squared = slacks
    rows, columns, values = own.rows, own.columns, own.values
    centres = _centres(square, squared)
    excess = term.argument.take(rows).without(marked(size, columns)).shifted(values * centres)
    softness = (values / squared.values) ** 2 / square.function.smoothness()[squared.rows]
    function = Piecewise(np.zeros(len(rows)), np.full(len(rows), np.inf), softness)
    hinge = Term(function, excess, square.sources + term.sources)
    other_rows = Remainder(program, term, marked(own.height, rows))
    other_squares = Remainder(program, square, marked(squared.height, squared.rows))

    def undo(answer: Answer) -> None:
        z = excess.operator(size).apply(answer.x) + excess.offset
        y = answer.duals[hinge] if hinge in answer.duals else function.subgradient(z)
        answer.x[columns] = centres - np.maximum(z, 0.0) / values
        other_rows.restore(answer)[rows] = y
        other_squares.restore(answer)[squared.rows] = -y * values / squared.values

    terms = [other for other in other_rows.others if other is not square]
    return replace(program, terms=[*terms, *other_rows.own, *other_squares.own, hinge]), undo


def _slacks(
    program: Program, term: Term, is_equality: Array, square: Term
) -> tuple[Entries, Entries] | None:
    """Each slack's entry in the constraints and in the squares, if there are enough of them."""
    entries, squared, size = term.argument.entries, square.argument.entries, program.size
    is_slack = (np.bincount(entries.columns, minlength=size) == 1) & (program.cost == 0)
    fewest = WORTHWHILE_SHARE * np.count_nonzero(~is_equality)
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
    has_room, centres = np.isinf(np.where(own.values < 0, upper, lower)), _centres(square, squared)
    fitting = np.flatnonzero(has_room & (lower <= centres) & (centres <= upper))
    chosen = fitting[first_of_each(own.rows[fitting])]
    return (own.where(chosen), squared.where(chosen)) if len(chosen) >= fewest else None


def _centres(square: Term, entries: Entries) -> Array:
    """Where each of these squares is zero."""
    return -square.argument.offset[entries.rows] / entries.values + 0.0
