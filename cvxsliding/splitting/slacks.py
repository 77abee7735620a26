"""The presolve pass that folds hand-written slack variables back into the maxima they stand for.

minimise w * t  subject to  t >= a_i'x + b_i   becomes   minimise w * max_i(a_i'x + b_i).
"""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.maximum import Max
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Answer, Program, Term
from cvxsliding.splitting.postsolve import (
    Reduction,
    Remainder,
    linear_constraints,
    marked,
    read_elsewhere,
    value_at,
)

# Writing a maximum as a kink adds a piece and takes it off again. If that piece lies this many
# times farther down than the other, as a limit that never binds does, too many digits are lost.
_MOST_OFFSET_RATIO = 1e4


class _Slacks:
    """Columns that, times their sign, lie above affine pieces: their rows, then their bound."""

    def __init__(self, program: Program, term: Term, own: Entries, sign: Array) -> None:
        self.own = own
        self.sign = sign
        is_slack = marked(program.size, own.columns)
        near = np.where(sign > 0, program.lower, -program.upper)
        self.bounded = np.flatnonzero(is_slack & np.isfinite(near))
        from_rows = term.argument.take(own.rows).without(is_slack).scaled(1 / np.abs(own.values))
        self.pieces = Affine.stacked([from_rows, Affine.constant(near[self.bounded])])
        self.owner = np.concatenate([own.columns, self.bounded])

    def tables(self) -> list[Array]:
        """Return a table for each number of pieces. A row lists the pieces of one slack."""
        order = self.owner.argsort(kind="stable")
        counts = np.bincount(self.owner)[self.owner[order]]
        return [order[counts == count].reshape(-1, count) for count in np.unique(counts)]

    def restore(self, answer: Answer, remainder: Remainder, multipliers: Array) -> None:
        """Set the slacks, and the duals of their pieces."""
        heights = np.full(len(answer.x), -np.inf)
        own = self.own
        np.maximum.at(heights, self.owner, value_at(self.pieces, answer.x))
        answer.x[own.columns] = (self.sign * heights)[own.columns]
        answer.bound_duals[self.bounded] = -self.sign[self.bounded] * multipliers[len(own.rows) :]
        remainder.restore(answer)[own.rows] = multipliers[: len(own.rows)] / np.abs(own.values)


class _MaxFold:
    """The term weight * max(pieces), for each row of a table."""

    def __init__(self, slacks: _Slacks, table: Array, weight: Array, source: Term) -> None:
        self.table = table
        argument = slacks.pieces.take(table.ravel())
        self.term = Term(Max(weight, table.shape[1]), argument, source.sources)
        self.linear = Affine.constant(np.zeros(0))

    def multipliers(self, y: Array) -> Array:
        return y


class _KinkFold:
    """A maximum of two pieces: b + pos(a - b) if b is a bound, else (a + b + |a - b|) / 2."""

    def __init__(self, slacks: _Slacks, table: Array, weight: Array, source: Term) -> None:
        half = np.where(table[:, 1] < len(slacks.own.rows), weight / 2, 0.0)
        first, second = slacks.pieces.take(table[:, 0]), slacks.pieces.take(table[:, 1])
        self.table = table
        self.function = Piecewise(-half, weight - half, np.zeros(len(weight)))
        self.term = Term(self.function, first.minus(second), source.sources)
        self.linear = Affine.total([first.scaled(half), second.scaled(weight - half)]).compact()

    def multipliers(self, y: Array) -> Array:
        return np.column_stack([y - self.function.lower, self.function.upper - y]).ravel()


def _folds(slacks: _Slacks, prices: Array, source: Term) -> list[_MaxFold | _KinkFold]:
    folds: list[_MaxFold | _KinkFold] = []
    for table in slacks.tables():
        is_kink = np.zeros(len(table), dtype=bool)
        if table.shape[1] == 2:
            offsets = slacks.pieces.offset[table]
            is_far_below = offsets < -_MOST_OFFSET_RATIO * np.maximum(np.abs(offsets[:, ::-1]), 1.0)
            has_two_rows = table[:, 1] < len(slacks.own.rows)
            is_kink = ~(is_far_below[:, 1] | (is_far_below[:, 0] & has_two_rows))
        for kind, rows in ((_KinkFold, table[is_kink]), (_MaxFold, table[~is_kink])):
            if len(rows):
                folds.append(kind(slacks, rows, prices[slacks.owner[rows[:, 0]]], source))
    return folds


def _one_slack_to_a_row(entries: Entries, is_slack: Array, row_counts: Array) -> Entries:
    """Return the entries of the slacks left if each row keeps the one with the fewest rows."""
    own = entries.where(is_slack[entries.columns])
    rank = row_counts[own.columns] * len(is_slack) + own.columns
    best = np.full(entries.height, rank.max())
    np.minimum.at(best, own.rows, rank)
    return own.where(~marked(len(is_slack), own.columns[rank > best[own.rows]])[own.columns])


def fold_slacks(program: Program) -> Reduction:
    """Replace a variable that only pays for being above some affine pieces by their maximum."""
    if (found := linear_constraints(program)) is None or not program.cost.any():
        return None
    term, is_equality = found
    entries = term.argument.entries
    sign = np.sign(program.cost)
    near, far = np.where(sign > 0, (program.lower, program.upper), (-program.upper, -program.lower))
    row_counts = np.bincount(entries.columns, minlength=program.size)
    is_slack = (row_counts + np.isfinite(near) >= 2) & np.isinf(far)
    obstructs = is_equality[entries.rows] | (entries.values * sign[entries.columns] >= 0)
    is_slack[entries.columns[obstructs]] = False
    if is_slack.any():
        is_slack &= ~read_elsewhere(program, term)
    if not is_slack.any():
        return None
    slacks = _Slacks(program, term, _one_slack_to_a_row(entries, is_slack, row_counts), sign)
    folds = _folds(slacks, np.abs(program.cost), term)
    remainder = Remainder(program, term, marked(entries.height, slacks.own.rows))

    def postsolve(answer: Answer) -> None:
        multipliers = np.zeros(slacks.pieces.size)
        for fold in folds:
            multipliers[fold.table.ravel()] = fold.multipliers(answer.duals[fold.term])
        slacks.restore(answer, remainder, multipliers)

    linear = Affine.stacked([fold.linear for fold in folds]).summed()
    cost = np.where(marked(program.size, slacks.owner), 0.0, program.cost)
    cost += linear.operator(program.size).adjoint(np.ones(1))
    terms = remainder.others + remainder.own + [fold.term for fold in folds]
    constant = program.constant + linear.offset[0]
    return replace(program, cost=cost, constant=constant, terms=terms), postsolve
