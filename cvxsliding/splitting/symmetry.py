"""A matrix variable that is not declared symmetric, but of which only the symmetric part counts.

Nothing would hold its skew part at zero, where users expect it and `log_det` needs it.
"""

from collections.abc import Iterator

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.operators.affine import Affine
from cvxsliding.precision import RESOLUTION
from cvxsliding.program import Answer, Program, Term
from cvxsliding.splitting.postsolve import Pass
from cvxsliding.splitting.substitution import Substitution


def tie_mirrored_columns(program: Program) -> Pass:
    """Two free columns that everything reads alike, up to a sign, become one."""
    spectral = [
        term
        for term in program.terms
        if getattr(term.function, "inner", term.function).is_spectral
        and (term.argument.chains or (term.argument.entry_counts() > 1).any())
    ]
    if not spectral:
        return None
    keys = np.sum([mark[0] for mark in _marks(spectral, program.size)], axis=0)
    free = np.flatnonzero((program.lower == -np.inf) & (program.upper == np.inf) & (keys != 0))
    free = free[np.abs(keys[free]).argsort(kind="stable")]
    first, second = free[:-1], free[1:]
    signs = np.sign(keys[first]) * np.sign(keys[second])

    def agree(mark: Array) -> Array:
        differences = np.abs(mark[:, first] - signs * mark[:, second]).sum(axis=0)
        return differences <= RESOLUTION * np.abs(mark[:, first]).sum(axis=0)

    is_pair = agree(keys[None]) & agree(program.cost[None])
    for mark in _marks(program.terms if is_pair.any() else [], program.size):
        is_pair &= agree(mark)
    is_pair[1:] &= ~is_pair[:-1]
    if not is_pair.any():
        return None
    images = Affine.selecting(first[is_pair]).scaled(signs[is_pair])
    substitution = Substitution(program, program.terms, second[is_pair], images)

    def undo(answer: Answer) -> None:
        substitution.restore(answer)

    return substitution.program, undo


def _marks(terms: list[Term], size: int) -> Iterator[Array]:
    """For each term, two random combinations of its rows."""
    rng = np.random.default_rng(0)
    for term in terms:
        operator = term.argument.operator(size)
        yield np.array([operator.adjoint(y) for y in rng.standard_normal((2, term.argument.size))])
