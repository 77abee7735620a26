"""Coordinates in which the Euclidean norm of a symmetric matrix is its Frobenius norm.

Mirrored entries share one column, and so count only once. The published algorithms take plain
Euclidean steps, in which a function of eigenvalues has a prox only if they count twice.
"""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.functions.spectral import Spectral
from cvxsliding.functions.triangles import triangle
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Answer, Program
from cvxsliding.splitting.postsolve import Pass


def frobenius_units(program: Program) -> Array:
    """The factor for each column: sqrt(2) off the diagonal of a matrix that could go to chi."""
    units = np.ones(program.size)
    for term in program.terms:
        function, entries = term.function, term.argument.entries
        if isinstance(function, Spectral) and (function.is_constraint or function.domain()):
            is_alone = function.everywhere(term.argument.entry_counts() == 1)
            single = entries.where(is_alone[entries.rows])
            units[single.columns] = triangle(function.order)[2][single.rows % function.width]
    return units


def in_units(old: Program, units: Array) -> Pass:
    """The program in the variables units * x."""
    if (units == 1).all():
        return None
    x = Affine.selecting(np.arange(old.size)).scaled(1 / units)
    terms = [replace(term, argument=term.argument.after(x).compact()) for term in old.terms]

    def undo(answer: Answer) -> None:
        answer.x = np.clip(answer.x / units, old.lower, old.upper)
        answer.bound_duals = answer.bound_duals * units
        for before, after in zip(old.terms, terms, strict=True):
            if after in answer.duals:
                answer.duals[before] = answer.duals[after]

    lower, upper = units * old.lower, units * old.upper
    return Program(old.cost / units, old.constant, lower, upper, terms), undo
