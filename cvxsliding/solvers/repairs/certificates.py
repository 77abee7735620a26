"""Pruning of certificates, and the relaxation of a conflict that is too narrow to count."""

import numpy as np

from cvxsliding.arrays import TINY, Array, join
from cvxsliding.judge.certificates import FarkasTest, recession_terms, within_polar_cones
from cvxsliding.judge.judge import Judge
from cvxsliding.judge.stacked import StackedProgram
from cvxsliding.program import Answer, Term

# Noise shows as a sum that keeps more than this fraction of its summands.
_UNCANCELLED = 1e-3
# Dropping it can expose more, once for each level of nested atoms.
_MOST_PRUNINGS = 4


def pruned_certificate(judge: Judge, certificate: Answer) -> Answer:
    """Drop the rows that read a column in which next to nothing cancels.

    If the duals are a Farkas certificate at all, such a column has only noise for summands.
    """
    stacked, program = judge.stacked, judge.program
    y = within_polar_cones(stacked, judge.stacked_duals(certificate))[0]
    for _ in range(_MOST_PRUNINGS):
        residual = stacked.adjoint(y)
        is_open = np.isinf(np.where(residual > 0, program.lower, program.upper))
        is_noise = is_open & (np.abs(residual) > _UNCANCELLED * stacked.column_scales(y))
        if not is_noise.any():
            break
        y = within_polar_cones(stacked, y * (stacked.row_scales(1.0 * is_noise) == 0))[0]
    duals = {term: y[rows] for term, rows in stacked.rows.items()}
    return Answer(certificate.x, duals, certificate.bound_duals)


def pruned_ray(stacked: StackedProgram, direction: Array) -> Array:
    """Drop the entries that a bound stops, or that break a row in which little else moves."""
    program = stacked.program
    direction = direction * np.isinf(np.where(direction > 0, program.upper, program.lower))
    for _ in range(_MOST_PRUNINGS):
        terms = recession_terms(stacked, direction)
        is_broken = (
            join([g.spread(g.violation(z, scales)) for g, z, scales in terms]) > _UNCANCELLED
        )
        if not is_broken.any():
            break
        direction = direction * (stacked.column_scales(1.0 * is_broken) == 0)
    return direction


def relaxation(stacked: StackedProgram, test: FarkasTest) -> dict[Term, Array]:
    """Return changes of the right-hand sides, within their allowances, that end a narrow conflict.

    Only inequalities give way. Bounds, which users expect to hold exactly, do so last.
    """
    if not 0 < test.ratio <= 1:
        return {}
    least, most = stacked.intervals
    is_inequality = (test.y != 0) & stacked.is_constraint & ((least == 0) | (most == 0))
    for gives in (is_inequality & (stacked.counts != 1), is_inequality):
        needed = test.margin / (np.abs(test.y[gives]) @ test.allowances[gives] + TINY)
        if needed < 1:
            # More than the conflict itself is given, so that there is an interior again.
            given = min(2 * needed + 0.01, (1 + needed) / 2)
            shifts = -given * np.sign(test.y) * np.where(gives, test.allowances, 0.0)
            return {term: shifts[rows] for term, rows in stacked.rows.items() if shifts[rows].any()}
    return {}
