"""The merging of all terms of one kind of function into one vectorised term."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, consecutive_slices
from cvxsliding.functions.base import Function
from cvxsliding.functions.maximum import Max
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.functions.sorted_sum import SortedSum
from cvxsliding.functions.square import Square
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Answer, Postsolve, Program, Term


def merge(program: Program) -> tuple[Program, Postsolve]:
    """Return the merged program, whose arguments are all compact, and its postsolve step."""
    kinds: dict[Hashable, list[Term]] = {}
    for term in program.terms:
        function = term.function
        if isinstance(function, Square) and function.width > 1:
            function = Square(function.spread(function.weight))
            term = Term(function, term.argument, term.sources)
        # A loss keeps its data matrix to itself, so that its gradient can be taken in one pass.
        data = tuple(id(chain.core) for chain in term.argument.chains if function.is_smooth)
        kinds.setdefault((function.kind(), data), []).append(term)
    merged = {_joined(terms): terms for terms in kinds.values()}

    def postsolve(answer: Answer) -> None:
        for whole, terms in merged.items():
            if whole in answer.duals:
                slices = consecutive_slices([term.argument.size for term in terms])
                dual = answer.duals[whole]
                answer.duals.update((t, dual[rows]) for t, rows in zip(terms, slices, strict=True))

    return replace(program, terms=list(merged)), postsolve


def _joined(terms: list[Term]) -> Term:
    first = terms[0]
    argument = Affine.stacked([term.argument for term in terms])
    # Presolve reads the entries of constraints, row by row.
    argument = (argument.inlined() if first.function.is_constraint else argument).compact()
    if len(terms) == 1:
        return Term(first.function, argument, first.sources, first.source_of_group)
    function = first.function.joined([term.function for term in terms[1:]])
    sources = [source for term in terms for source in term.sources]
    if isinstance(function, QuadraticForm) or len(sources) > len(terms):
        return Term(function, argument, sources)
    owners = np.arange(len(terms)).repeat([term.function.groups for term in terms])
    return Term(function, argument, sources, owners)


def add_sorted_sums(terms: list[Term]) -> list[Term]:
    """Add sum_largest, norm1 and norm_inf of one argument up to one SLOPE penalty."""
    if not any(isinstance(term.function, SortedSum) for term in terms):
        return terms
    result: list[Term] = []
    totals: dict[Hashable, list[int]] = {}
    for term in sorted(terms, key=lambda one: not isinstance(one.function, SortedSum)):
        levels = _levels(term.function)
        argument = term.argument
        if levels is not None:
            absolute = term.function.is_sign_symmetric or isinstance(term.function, Piecewise)
            key = absolute, argument.offset.tobytes(), argument.entries.columns.tobytes()
            candidates = totals.get(key, [])
            same = [i for i in candidates if result[i].argument.has_linear_part_of(argument)]
            if same:
                earlier = result[same[0]]
                total = SortedSum(levels + _levels(earlier.function), argument.size, absolute)
                result[same[0]] = Term(total, argument, earlier.sources + term.sources)
                continue
            if isinstance(term.function, SortedSum):
                totals.setdefault(key, []).append(len(result))
        result.append(term)
    return result


def _levels(function: Function) -> Array | None:
    """Return the function's weights as one sorted sum of all its entries, if it is one."""
    if isinstance(function, SortedSum) and function.groups == 1:
        return function.levels
    if isinstance(function, Max) and function.groups == 1:
        return np.eye(1, function.width) * function.weight
    if isinstance(function, Piecewise) and function.is_absolute_value:
        return None if np.ptp(function.upper) else function.upper[None]
    return None
