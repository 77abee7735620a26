"""What the passes of presolve share: the linear constraints, and the way back to their duals."""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.program import Answer, Program, Term, Undo

Pass = tuple[Program, Undo] | None
"""A simpler program with its undoing, or None where a pass does not apply."""

# Removing a smaller share of the rows or columns of a kind changes no method's work.
WORTHWHILE_SHARE = 0.2


def linear_constraints(program: Program) -> tuple[Term, Array] | None:
    """The term of a merged program that holds them all, and which of its rows are equalities."""
    for term in program.terms:
        function = term.function
        if isinstance(function, Piecewise) and function.is_constraint and function.upper[0] > 0:
            return term, function.lower < 0
    return None


class Remainder:
    """The rows of an entrywise term that a pass leaves in place, and the other terms."""

    def __init__(self, program: Program, whole: Term, removed: Array) -> None:
        self.whole, self.kept = whole, np.flatnonzero(~removed)
        self.own = [whole.restricted(self.kept)] if len(self.kept) else []
        self.others = [term for term in program.terms if term is not whole]

    def restore(self, answer: Answer) -> Array:
        """The dual of all the rows, for the pass to fill in. x must be restored already."""
        dual = np.zeros(self.whole.argument.size)
        for term in self.own:
            dual[self.kept] = dual_of(term, answer)
        answer.duals[self.whole] = dual
        return dual


def dual_of(term: Term, answer: Answer) -> Array:
    """The dual that the answer holds, or else the gradient of a smooth term."""
    if term in answer.duals:
        return answer.duals[term]
    argument = term.argument
    image = argument.operator(len(answer.x)).apply(answer.x) + argument.offset
    return term.function.subgradient(image)


def marked(size: int, positions: Array) -> Array:
    mask = np.zeros(size, dtype=bool)
    mask[positions] = True
    return mask


def first_of_each(keys: Array) -> Array:
    """The position at which each key first occurs."""
    return np.unique(keys, return_index=True)[1]


def read_elsewhere(program: Program, *inspected: Term) -> Array:
    """The columns that other terms read, or that these terms read through a large operator."""
    read = np.zeros(program.size, dtype=bool)
    for term in program.terms:
        chains = [chain.right for chain in term.argument.chains]
        for argument in chains if term in inspected else [term.argument]:
            read[argument.columns()] = True
    return read


def sole_bounds(program: Program) -> tuple[Array, Array]:
    """1 for a column bounded only below, -1 only above and else 0, and that bound or zero."""
    side = np.isfinite(program.lower).astype(float) - np.isfinite(program.upper)
    return side, np.where(side > 0, program.lower, np.where(side < 0, program.upper, 0.0))


def without_costs(program: Program, columns: Array, values: Array) -> Program:
    """With what some columns cost at the given values moved into the constant."""
    cost = program.cost.copy()
    cost[columns] = 0.0
    return replace(program, cost=cost, constant=program.constant + program.cost[columns] @ values)
