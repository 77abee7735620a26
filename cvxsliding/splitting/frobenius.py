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
from cvxsliding.splitting.postsolve import Reduction, copy_duals


def frobenius_factors(program: Program) -> Array:
    """Return each column's factor: sqrt(2) off the diagonal of a matrix that could go to chi."""
    factors = np.ones(program.size)
    for term in program.terms:
        function, entries = term.function, term.argument.entries
        if isinstance(function, Spectral) and (function.is_constraint or function.domain()):
            is_alone = function.everywhere(term.argument.entry_counts() == 1)
            single = entries.where(is_alone[entries.rows])
            factors[single.columns] = triangle(function.order)[2][single.rows % function.width]
    return factors


def scale_columns(old: Program, factors: Array) -> Reduction:
    """Return the program in the variables factors * x."""
    if (factors == 1).all():
        return None
    x = Affine.selecting(np.arange(old.size)).scaled(1 / factors)
    terms = {term: replace(term, argument=term.argument.after(x).compact()) for term in old.terms}

    def postsolve(answer: Answer) -> None:
        answer.x = np.clip(answer.x / factors, old.lower, old.upper)
        answer.bound_duals = answer.bound_duals * factors
        copy_duals(answer, terms)

    lower, upper = factors * old.lower, factors * old.upper
    return Program(old.cost / factors, old.constant, lower, upper, list(terms.values())), postsolve
