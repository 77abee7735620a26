"""The tools of all presolve passes: finding the linear constraints, and postsolving the duals.

A pass returns a simpler program and its postsolve step. That step turns an answer to the simpler
program into one to the program before, in place. The steps run in the reverse order of the passes.
"""

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Answer, Postsolve, Program, Term

Reduction = tuple[Program, Postsolve] | None
"""A pass returns a simpler program with its postsolve step, or None where it does not apply."""

# Removing a smaller fraction of the rows or columns of a kind changes no method's work.
WORTHWHILE_FRACTION = 0.2


def linear_constraints(program: Program) -> tuple[Term, Array] | None:
    """Return the merged term that holds all linear constraints, and a mask of its equalities."""
    for term in program.terms:
        function = term.function
        if isinstance(function, Piecewise) and function.is_constraint and function.upper[0] > 0:
            return term, function.lower < 0
    return None


class Remainder:
    """The rows of an entrywise term that a pass leaves in place, and the program's other terms."""

    def __init__(self, program: Program, whole: Term, removed: Array) -> None:
        self.whole = whole
        self.kept = np.flatnonzero(~removed)
        self.own = [whole.restricted(self.kept)] if len(self.kept) else []
        self.others = [term for term in program.terms if term is not whole]

    def restore(self, answer: Answer) -> Array:
        """Return the dual of all the rows, for the pass to fill in. Restore x before this."""
        dual = np.zeros(self.whole.argument.size)
        for term in self.own:
            dual[self.kept] = dual_of(term, answer)
        answer.duals[self.whole] = dual
        return dual


def dual_of(term: Term, answer: Answer) -> Array:
    """Return the dual that the answer holds, or else the gradient of a smooth term."""
    if term in answer.duals:
        return answer.duals[term]
    return term.function.subgradient(value_at(term.argument, answer.x))


def value_at(affine: Affine, x: Array) -> Array:
    return affine.operator(len(x)).apply(x) + affine.offset


def copy_duals(answer: Answer, successors: dict[Term, Term]) -> None:
    """Give each term the dual of the term that a pass has put in its place, if that has one."""
    for old, new in successors.items():
        if new in answer.duals:
            answer.duals[old] = answer.duals[new]


def marked(size: int, positions: Array) -> Array:
    """Return a mask that is true at these positions."""
    mask = np.zeros(size, dtype=bool)
    mask[positions] = True
    return mask


def first_of_each(keys: Array) -> Array:
    """Return the position at which each key first occurs, in the order of the keys."""
    return np.unique(keys, return_index=True)[1]


def read_elsewhere(program: Program, *inspected: Term) -> Array:
    """Mark the columns that other terms read, or that these read through a large operator."""
    read = np.zeros(program.size, dtype=bool)
    for term in program.terms:
        chains = [chain.right for chain in term.argument.chains]
        for argument in chains if term in inspected else [term.argument]:
            read[argument.columns()] = True
    return read
