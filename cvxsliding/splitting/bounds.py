"""Rows with one variable become bounds, and rows that no point can break are dropped.

Limits that cross, and constant rows that fail, are relaxed here and not judged: they may differ by
rounding alone. The pass only names the duals that would show the conflict.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.program import Answer, Program, Term, Undo
from cvxsliding.splitting.postsolve import Remainder, first_of_each, linear_constraints


@dataclass
class Bounded:
    program: Program
    undo: Undo
    crossings: list[dict[Term, Array]] = field(default_factory=list)
    """Duals for the program before the pass, each of which may prove it infeasible."""


def extract_bounds(program: Program) -> Bounded | None:
    if (found := linear_constraints(program)) is None:
        return _uncrossed(program)
    term, is_equality = found
    counts, offset = term.argument.entry_counts(), term.argument.offset
    is_simple = (counts == 0) | (counts == 1) | np.isinf(offset)
    if (program.lower > -np.inf).any() or (program.upper < np.inf).any():
        is_simple |= (counts > 1) & ~is_equality & (_highest(term, program) <= 0)
    if not is_simple.any():
        return _uncrossed(program)
    limits = _Limits(program, term, is_equality, counts)
    lower, upper = _relaxed(limits.lower, limits.upper, program)
    remainder = Remainder(program, term, is_simple)

    def undo(answer: Answer) -> None:
        limits.assign(answer.bound_duals, remainder.restore(answer), lower, upper)

    excess = np.where(is_equality, offset, np.maximum(offset, 0.0))
    excess = np.where((counts == 0) | np.isinf(offset), excess, 0.0)
    crossings = limits.crossings()
    if excess.any():
        crossings.append(np.sign(excess) * (np.arange(len(excess)) == np.abs(excess).argmax()))
    bounded = replace(program, lower=lower, upper=upper, terms=remainder.others + remainder.own)
    return Bounded(bounded, undo, [{term: dual} for dual in crossings])


def _highest(term: Term, program: Program) -> Array:
    """The largest value of each row's explicit entries and offset, within the program's bounds."""
    entries = term.argument.entries
    ends = np.where(
        entries.values > 0, program.upper[entries.columns], program.lower[entries.columns]
    )
    return np.bincount(entries.rows, entries.values * ends, entries.height) + term.argument.offset


def _uncrossed(program: Program) -> Bounded | None:
    """For the variables' own bounds, which the judge can see to cross without any dual."""
    if not _cross(program.lower, program.upper).any():
        return None
    lower, upper = _relaxed(program.lower, program.upper, program)
    return Bounded(replace(program, lower=lower, upper=upper), lambda answer: None, [{}])


def _cross(lower: Array, upper: Array) -> Array:
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf)


def _relaxed(lower: Array, upper: Array, program: Program) -> tuple[Array, Array]:
    """Crossed limits meet at one point. A variable's own bounds prevail: CVXPY checks them."""
    if not (crossed := _cross(lower, upper)).any():
        return lower, upper
    meeting = np.nan_to_num(clip(upper, program.lower, program.upper), posinf=0.0, neginf=0.0)
    return np.where(crossed, meeting, lower), np.where(crossed, meeting, upper)


class _Limits:
    """The rows with one variable, and the bounds that they and the program's own make."""

    def __init__(self, program: Program, term: Term, is_equality: Array, counts: Array) -> None:
        entries, offset = term.argument.entries, term.argument.offset
        self.single = single = entries.where(((counts == 1) & np.isfinite(offset))[entries.rows])
        self.at = -offset[single.rows] / single.values + 0.0  # the sum turns -0.0 into 0.0
        self.from_above = is_equality[single.rows] | (single.values > 0)
        self.from_below = is_equality[single.rows] | (single.values < 0)
        self.lower, self.upper = program.lower.copy(), program.upper.copy()
        np.minimum.at(self.upper, single.columns[self.from_above], self.at[self.from_above])
        np.maximum.at(self.lower, single.columns[self.from_below], self.at[self.from_below])

    def assign(self, pushes: Array, dual: Array, lower: Array, upper: Array) -> None:
        """Move each bound's dual, in place, to the first row that sets that bound."""
        single, push = self.single, pushes[self.single.columns]
        is_tight = self.from_above & (push > 0) & (self.at <= upper[single.columns])
        is_tight |= self.from_below & (push < 0) & (self.at >= lower[single.columns])
        tight = np.flatnonzero(is_tight)
        first = tight[first_of_each(single.columns[tight])]
        dual[single.rows[first]] += push[first] / single.values[first]
        pushes[single.columns[first]] = 0.0

    def crossings(self) -> list[Array]:
        """Duals for the widest crossing, and for the widest against its own limits."""
        crossed = np.flatnonzero(_cross(self.lower, self.upper))
        if not len(crossed):
            return []
        lower, upper, duals = self.lower[crossed], self.upper[crossed], []
        widths = lower - upper, (lower - upper) / (np.abs(lower) + np.abs(upper))
        for column in sorted({crossed[width.argmax()] for width in widths}):
            duals.append(np.zeros(self.single.height))
            for sign in (1.0, -1.0):
                push = sign * (np.arange(len(self.lower)) == column)
                self.assign(push, duals[-1], self.lower, self.upper)
        return duals
