"""From the parsed expressions to a flat list of terms."""

import cvxpy as cp
import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.frontend.context import Context
from cvxsliding.frontend.errors import shorten
from cvxsliding.frontend.expansion import affine_values
from cvxsliding.frontend.tree import CONCAVE, CONVEX
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Definition, Program, Term
from cvxsliding.splitting.epigraphs import bound_above


def assemble(context: Context) -> Program:
    """The program of a context in which every node is parsed."""
    tree = context.tree
    if context.curved.get(id(tree.objective)) == (CONCAVE if tree.sense > 0 else CONVEX):
        raise cp.DCPError(
            f"Problem does not follow DCP rules: the objective {shorten(tree.objective)} must be "
            "convex to be minimised, or concave to be maximised. Check its signs."
        )
    objective = context.affine(tree.objective).scaled(tree.sense)
    cost = objective.operator(context.width).adjoint(np.ones(1)).copy()
    if not (np.isfinite(cost).all() and np.isfinite(objective.offset).all()):
        raise tree.reject_non_finite(tree.objective)
    terms = list(context.domains)
    definitions = context.definitions + _settle_lifts(context, cost, terms)
    definitions.sort(key=lambda definition: definition.columns[0])  # inner atoms came first

    width = max(context.width, 1)  # a problem without variables gets an idle one
    lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
    for slot in context.slots.values():
        slot.restrict(lower, upper)
    cost = np.concatenate([cost, np.zeros(width - len(cost))])
    return Program(cost, float(objective.offset[0]), lower, upper, terms, definitions)


def _settle_lifts(context: Context, cost: Array, terms: list[Term]) -> list[Definition]:
    """Turn each lift into a term or an epigraph, outermost first, and define the latter."""
    definitions: list[Definition] = []
    if not context.lifts:
        return definitions
    nested = np.zeros(len(cost), dtype=bool)
    for term in terms:
        columns = term.argument.columns()
        nested[columns[columns < len(cost)]] = True
    for lift in reversed(context.lifts):
        term, columns = lift.term, np.arange(lift.columns.start, lift.columns.stop)
        is_nested, weights = nested[lift.columns], cost[lift.columns]
        any_nested = is_nested.any()
        weighted = np.flatnonzero((weights > 0) & ~is_nested)
        if len(weighted):
            plain = term.restricted(weighted)
            terms.append(
                Term(plain.function.scaled(weights[weighted]), plain.argument, term.sources)
            )
            weights[weighted] = 0.0
        if any_nested:
            groups = np.flatnonzero(is_nested)
            inner, bound = term.restricted(groups), Affine.selecting(columns[groups])
            terms += bound_above(inner, bound, context.new_columns)[0]
            definitions.append(_definition(inner, columns[groups]))
        else:
            weights[:] = 0.0  # what is left is the rounding of weights that cancel
        if any_nested or len(weighted):
            nested[term.argument.columns()] = True
    return definitions


def _definition(term: Term, columns: Array) -> Definition:
    argument = affine_values(term.argument)
    return Definition(columns, lambda x: term.function.values(argument(x)))
