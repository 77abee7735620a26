"""The presolve pass for a matrix variable of which only the symmetric part counts.

If it is not declared symmetric, nothing holds its skew part at zero, where users expect it and
`log_det` needs it.
"""

from collections.abc import Iterator

import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.operators.affine import Affine
from cvxsliding.precision import RESOLUTION
from cvxsliding.program import Answer, Program, Term
from cvxsliding.splitting.postsolve import Reduction
from cvxsliding.splitting.substitution import Substitution


def tie_mirrored_columns(program: Program) -> Reduction:
    """Make one column of two free ones that everything reads alike, up to a sign."""
    spectral = [
        term
        for term in program.terms
        if getattr(term.function, "inner", term.function).is_spectral
        and (term.argument.chains or (term.argument.entry_counts() > 1).any())
    ]
    if not spectral:
        return None
    keys = np.sum([fingerprint[0] for fingerprint in _fingerprints(spectral, program.size)], axis=0)
    free = np.flatnonzero((program.lower == -np.inf) & (program.upper == np.inf) & (keys != 0))
    free = free[np.abs(keys[free]).argsort(kind="stable")]
    first, second = free[:-1], free[1:]
    signs = np.sign(keys[first]) * np.sign(keys[second])

    def agree(fingerprint: Array) -> Array:
        differences = np.abs(fingerprint[:, first] - signs * fingerprint[:, second]).sum(axis=0)
        return differences <= RESOLUTION * np.abs(fingerprint[:, first]).sum(axis=0)

    is_pair = agree(keys[None]) & agree(program.cost[None])
    for fingerprint in _fingerprints(program.terms if is_pair.any() else [], program.size):
        is_pair &= agree(fingerprint)
    is_pair[1:] &= ~is_pair[:-1]
    if not is_pair.any():
        return None
    images = Affine.selecting(first[is_pair]).scaled(signs[is_pair])
    substitution = Substitution(program, program.terms, second[is_pair], images)

    def postsolve(answer: Answer) -> None:
        substitution.restore(answer)

    return substitution.program, postsolve


def _fingerprints(terms: list[Term], size: int) -> Iterator[Array]:
    """Yield two random combinations of each term's rows. Equal columns have equal entries there."""
    rng = np.random.default_rng(0)
    for term in terms:
        operator = term.argument.operator(size)
        yield np.array([operator.adjoint(y) for y in rng.standard_normal((2, term.argument.size))])
