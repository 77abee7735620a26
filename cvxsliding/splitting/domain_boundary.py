"""Entries that are fixed on the edge of a domain, as under a root with a capacity of zero."""

from dataclasses import replace

import numpy as np

from cvxsliding.program import Answer, Program
from cvxsliding.splitting.postsolve import Pass, Remainder


def remove_fixed_edges(program: Program) -> Pass:
    """The slope there is infinite, so a method's duals would only creep after it."""
    if not (is_fixed := program.lower == program.upper).any():
        return None
    x, removals = np.where(is_fixed, program.lower, np.nan), []
    for term in program.terms:
        function, argument = term.function, term.argument
        if function.width == 1 and function.domain() is not None and not argument.chains:
            z = argument.entries.apply(x) + argument.offset
            if (is_on_edge := (z == 0) & (function.values(z) == 0)).any():
                removals.append((Remainder(program, term, is_on_edge), is_on_edge))
    if not removals:
        return None

    def undo(answer: Answer) -> None:
        for remainder, is_on_edge in removals:
            term = remainder.whole
            slopes = is_on_edge * term.function.subgradient(np.zeros(len(is_on_edge)))
            dual = remainder.restore(answer)
            dual += slopes
            answer.bound_duals -= term.argument.operator(program.size).adjoint(slopes)

    left = {remainder.whole: remainder.own for remainder, _ in removals}
    terms = [kept for term in program.terms for kept in left.get(term, [term])]
    return replace(program, terms=terms), undo
