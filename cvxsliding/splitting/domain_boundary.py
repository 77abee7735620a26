"""The presolve pass for rows fixed on a domain's boundary, as in sqrt(x) with 0 <= x <= 0."""

from dataclasses import replace

import numpy as np

from cvxsliding.program import Answer, Program
from cvxsliding.splitting.postsolve import Reduction, Remainder


def remove_fixed_boundary_rows(program: Program) -> Reduction:
    """Remove such rows. Their slope is infinite, so a method's duals would never converge."""
    is_fixed = program.lower == program.upper
    if not is_fixed.any():
        return None
    x = np.where(is_fixed, program.lower, np.nan)
    removals = []
    for term in program.terms:
        function, argument = term.function, term.argument
        if function.width == 1 and function.domain() is not None and not argument.chains:
            z = argument.entries.apply(x) + argument.offset
            on_boundary = (z == 0) & (function.values(z) == 0)
            if on_boundary.any():
                removals.append((Remainder(program, term, on_boundary), on_boundary))
    if not removals:
        return None

    def postsolve(answer: Answer) -> None:
        for remainder, on_boundary in removals:
            term = remainder.whole
            slopes = on_boundary * term.function.subgradient(np.zeros(len(on_boundary)))
            dual = remainder.restore(answer)
            dual += slopes
            answer.bound_duals -= term.argument.operator(program.size).adjoint(slopes)

    left = {remainder.whole: remainder.own for remainder, _ in removals}
    terms = [kept for term in program.terms for kept in left.get(term, [term])]
    return replace(program, terms=terms), postsolve
