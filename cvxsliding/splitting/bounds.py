"""The presolve pass that turns singleton rows into bounds, and drops redundant rows.

Bounds that cross, and constant rows that fail, are relaxed here and not judged: they may differ by
rounding alone. The pass only names the duals that would be a Farkas certificate.
"""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.program import Answer, Postsolve, Program, Term
from cvxsliding.splitting.postsolve import Remainder, first_of_each, linear_constraints

BoundsReduction = tuple[Program, Postsolve, list[dict[Term, Array]]]
"""The pass also returns duals, each of which may prove that its input is infeasible."""


def extract_bounds(program: Program) -> BoundsReduction | None:
    if (found := linear_constraints(program)) is None:
        return _uncrossed(program)
    term, is_equality = found
    counts = term.argument.entry_counts()
    offset = term.argument.offset
    is_simple = (counts == 0) | (counts == 1) | np.isinf(offset)
    if (program.lower > -np.inf).any() or (program.upper < np.inf).any():
        is_simple |= (counts > 1) & ~is_equality & (_largest_activity(term, program) <= 0)
    if not is_simple.any():
        return _uncrossed(program)
    singletons = _SingletonRows(program, term, is_equality, counts)
    lower, upper = _relaxed(singletons.lower, singletons.upper, program)
    remainder = Remainder(program, term, is_simple)

    def postsolve(answer: Answer) -> None:
        singletons.assign(answer.bound_duals, remainder.restore(answer), lower, upper)

    excess = np.where(is_equality, offset, np.maximum(offset, 0.0))
    excess = np.where((counts == 0) | np.isinf(offset), excess, 0.0)
    crossings = singletons.crossings()
    if excess.any():
        crossings.append(np.sign(excess) * (np.arange(len(excess)) == np.abs(excess).argmax()))
    bounded = replace(program, lower=lower, upper=upper, terms=remainder.others + remainder.own)
    return bounded, postsolve, [{term: dual} for dual in crossings]


def _largest_activity(term: Term, program: Program) -> Array:
    """Return the largest value of each row's explicit entries and offset, within the bounds."""
    entries = term.argument.entries
    columns = entries.columns
    ends = np.where(entries.values > 0, program.upper[columns], program.lower[columns])
    return np.bincount(entries.rows, entries.values * ends, entries.height) + term.argument.offset


def _uncrossed(program: Program) -> BoundsReduction | None:
    """Relax the variables' own bounds if they cross, which the judge can see without any dual."""
    if not _cross(program.lower, program.upper).any():
        return None
    lower, upper = _relaxed(program.lower, program.upper, program)
    return replace(program, lower=lower, upper=upper), lambda answer: None, [{}]


def _cross(lower: Array, upper: Array) -> Array:
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf)


def _relaxed(lower: Array, upper: Array, program: Program) -> tuple[Array, Array]:
    """Make crossed bounds meet at one point. A variable's own prevail, as CVXPY checks them."""
    crossed = _cross(lower, upper)
    if not crossed.any():
        return lower, upper
    meeting = np.nan_to_num(clip(upper, program.lower, program.upper), posinf=0.0, neginf=0.0)
    return np.where(crossed, meeting, lower), np.where(crossed, meeting, upper)


class _SingletonRows:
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

    def assign(self, bound_duals: Array, dual: Array, lower: Array, upper: Array) -> None:
        """Move each bound's dual, in place, to the first row that sets that bound."""
        single = self.single
        bound_dual = bound_duals[single.columns]
        is_active = self.from_above & (bound_dual > 0) & (self.at <= upper[single.columns])
        is_active |= self.from_below & (bound_dual < 0) & (self.at >= lower[single.columns])
        active = np.flatnonzero(is_active)
        first = active[first_of_each(single.columns[active])]
        dual[single.rows[first]] += bound_dual[first] / single.values[first]
        bound_duals[single.columns[first]] = 0.0

    def crossings(self) -> list[Array]:
        """Return duals for the bounds that cross the most, in absolute and in relative terms."""
        crossed = np.flatnonzero(_cross(self.lower, self.upper))
        if not len(crossed):
            return []
        lower, upper = self.lower[crossed], self.upper[crossed]
        duals = []
        widths = lower - upper, (lower - upper) / (np.abs(lower) + np.abs(upper))
        for column in sorted({crossed[width.argmax()] for width in widths}):
            duals.append(np.zeros(self.single.height))
            for sign in (1.0, -1.0):
                bound_dual = sign * (np.arange(len(self.lower)) == column)
                self.assign(bound_dual, duals[-1], self.lower, self.upper)
        return duals
