"""Presolve: the passes that simplify a merged program, and the stack of their postsolve steps."""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.program import Answer, Postsolve, Program, Term
from cvxsliding.splitting.bounds import extract_bounds
from cvxsliding.splitting.chordal import decompose_sparse_cones
from cvxsliding.splitting.domain_boundary import remove_fixed_boundary_rows
from cvxsliding.splitting.frobenius import frobenius_factors, scale_columns
from cvxsliding.splitting.merging import merge
from cvxsliding.splitting.postsolve import Reduction, copy_duals
from cvxsliding.splitting.slacks import fold_slacks
from cvxsliding.splitting.split_variables import fold_split_residuals, join_split_variables
from cvxsliding.splitting.squared_slacks import fold_squared_slacks
from cvxsliding.splitting.substitution import remove_fixed_columns, substitute_aliases
from cvxsliding.splitting.symmetry import tie_mirrored_columns

# An earlier pass can clear the way for a later one.
_PASSES = (
    tie_mirrored_columns,
    remove_fixed_boundary_rows,
    remove_fixed_columns,
    fold_slacks,
    fold_squared_slacks,
    fold_split_residuals,
    join_split_variables,
    substitute_aliases,
)


class Presolve:
    """A simplified program, with the steps that lead back from its answers."""

    def __init__(self, merged: Program, shifts: dict[Term, Array], as_published: bool) -> None:
        """`shifts` are added to the constants of some terms first, to relax them."""
        self.program = merged
        self.steps: list[Postsolve] = []
        """The postsolve steps, which run from last to first."""
        self.crossings: list[tuple[Postsolve, dict[Term, Array]]] = []
        """The step of each pass that relaxed crossed bounds, with duals that show the crossing."""
        self._apply(_shifted(merged, shifts))
        self._extract_bounds()
        for reduce in _PASSES:
            if self._apply(reduce(self.program)):
                self._apply(merge(self.program))
                self._extract_bounds()
        if not as_published and self._apply(decompose_sparse_cones(self.program)):
            self._apply(merge(self.program))
        self.live = _live_columns(self.program)
        self._apply(_only_columns(self.program, self.live))
        self.factors = frobenius_factors(self.program) if as_published else np.ones(len(self.live))
        """The new variables are the live columns times these."""
        self._apply(scale_columns(self.program, self.factors))

    def postsolve(self, answer: Answer) -> Answer:
        """Turn an answer to the simplified program into one to the merged program, in place."""
        for step in reversed(self.steps):
            step(answer)
        return answer

    def _apply(self, reduction: Reduction) -> bool:
        if reduction:
            self.program, step = reduction
            self.steps.append(step)
        return bool(reduction)

    def _extract_bounds(self) -> None:
        if reduction := extract_bounds(self.program):
            self.program, step, crossings = reduction
            self.steps.append(step)
            self.crossings += [(step, duals) for duals in crossings]


def _shifted(program: Program, shifts: dict[Term, Array]) -> Reduction:
    moved = {t: replace(t, argument=t.argument.shifted(by)) for t, by in shifts.items()}
    if not moved:
        return None
    terms = [moved.get(term, term) for term in program.terms]
    return replace(program, terms=terms), lambda answer: copy_duals(answer, moved)


def _live_columns(program: Program) -> Array:
    """Return the columns that the cost or a term reads."""
    is_live = program.cost != 0
    for term in program.terms:
        is_live[term.argument.columns()] = True
    # The methods never see an empty vector.
    is_live[:1] |= not is_live.any()
    return np.flatnonzero(is_live)


def _only_columns(old: Program, live: Array) -> Reduction:
    """Remove the other columns. Postsolve puts them at the feasible value nearest to zero."""
    number = np.full(old.size, -1)
    number[live] = np.arange(len(live))
    # Placeholders come last, so mostly no column moves.
    is_prefix = live[-1] == len(live) - 1
    terms = {
        t: replace(t, argument=t.argument if is_prefix else t.argument.renumbered(number))
        for t in old.terms
    }

    def postsolve(answer: Answer) -> None:
        x = clip(np.zeros(old.size), old.lower, old.upper)
        bound_duals = np.zeros(old.size)
        x[live], bound_duals[live] = answer.x, answer.bound_duals
        answer.x, answer.bound_duals = x, bound_duals
        copy_duals(answer, terms)

    lower, upper = old.lower[live], old.upper[live]
    return Program(old.cost[live], old.constant, lower, upper, list(terms.values())), postsolve
