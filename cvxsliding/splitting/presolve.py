"""The passes that simplify a merged program. Each comes with its undoing."""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import EPSILON
from cvxsliding.errors import InfeasibleError
from cvxsliding.program import Answer, Program
from cvxsliding.splitting.rows import Pass, Remainder, linear_constraints
from cvxsliding.splitting.signs import fold_split_residuals, join_split_variables
from cvxsliding.splitting.slacks import fold_slacks, fold_squared_slacks
from cvxsliding.splitting.substitution import remove_fixed_columns, substitute_aliases

# An earlier pass can clear the way for a later one.
PASSES = (
    remove_fixed_columns,
    fold_slacks,
    fold_squared_slacks,
    fold_split_residuals,
    join_split_variables,
    substitute_aliases,
)


def extract_bounds(program: Program) -> Pass:
    """Rows with one variable become bounds. Rows that nothing can break are dropped."""
    if (found := linear_constraints(program)) is None:
        return None
    term, is_equality = found
    entries, offset = term.argument.entries, term.argument.offset
    counts = term.argument.entry_counts()
    broken = np.where(is_equality, np.abs(offset), offset) > np.where(counts == 0, 1e-14, 1e308)
    if broken.any():
        raise InfeasibleError
    single = entries.where((counts == 1)[entries.rows] & (offset > -np.inf)[entries.rows])
    limits = -offset[single.rows] / single.values + 0.0  # the sum turns -0.0 into 0.0
    from_above = is_equality[single.rows] | (single.values > 0)
    from_below = is_equality[single.rows] | (single.values < 0)
    lower, upper = program.lower.copy(), program.upper.copy()
    np.minimum.at(upper, single.columns[from_above], limits[from_above])
    np.maximum.at(lower, single.columns[from_below], limits[from_below])
    remainder = Remainder(program, term, (counts == 0) | (counts == 1) | (offset == -np.inf))

    def undo(answer: Answer) -> None:
        dual, push = remainder.restore(answer), answer.bound_duals[single.columns]
        tight = (from_above & (push > 0) & (limits <= upper[single.columns])) | (
            from_below & (push < 0) & (limits >= lower[single.columns])
        )
        candidates = np.flatnonzero(tight)
        first = candidates[np.unique(single.columns[candidates], return_index=True)[1]]
        dual[single.rows[first]] = push[first] / single.values[first]

    return replace(program, lower=lower, upper=upper, terms=remainder.others + remainder.own), undo


def check_bounds(program: Program) -> Pass:
    """Bounds that cross are infeasible, unless only by rounding."""
    lower, upper = program.lower, program.upper
    crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if not crossed.any():
        return None
    if not ((lower - upper) / np.abs(lower) <= 8 * EPSILON)[crossed].all():
        raise InfeasibleError
    return replace(program, lower=np.minimum(lower, upper)), lambda answer: None
