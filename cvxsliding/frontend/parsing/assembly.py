"""From the parsed expressions to a flat list of terms."""

import cvxpy as cp
import numpy as np

from cvxsliding.arrays import Array, join
from cvxsliding.frontend.errors import shorten
from cvxsliding.frontend.parsing.context import Context, Lift, confining
from cvxsliding.frontend.parsing.lifts import RunningLift
from cvxsliding.frontend.parsing.rules.expansion import affine_values
from cvxsliding.frontend.parsing.tree import CONCAVE, CONVEX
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
    lifts: list[Lift | RunningLift] = [*context.lifts, *context.running_lifts]
    if not lifts:
        return definitions
    nested = np.zeros(context.width, dtype=bool)
    nested[join([term.argument.columns() for term in terms]).astype(np.intp)] = True
    is_idle = cost <= 0
    is_idle[join(context.bounded).astype(np.intp)] = False
    for lift in sorted(lifts, key=lambda lift: -lift.start):
        if isinstance(lift, RunningLift):
            definitions += _settle_running(lift, cost, terms, nested)
            continue
        columns = lift.columns
        groups, weights = nested[columns].nonzero()[0], cost[columns].copy()
        # An epigraph variable keeps its cost. Any other weight that is not positive is rounding.
        cost[columns] = 0.0
        if len(groups):
            cost[columns][groups], weights[groups] = weights[groups], 0.0
        if plain := lift.weighted(weights):
            terms.append(plain)
        if len(groups):
            inner, bound = lift.term.restricted(groups), Affine.selecting(lift.start + groups)
            terms += bound_above(inner, bound, context.new_columns)[0]
            definitions.append(_definition(inner, lift.start + groups))
        has_domain = lift.term.function.domain() is not None
        if domain := has_domain and _domain_of_idle(lift, is_idle[columns] & ~nested[columns]):
            terms.append(domain)
        if plain or domain or len(groups):
            nested[lift.term.argument.columns()] = True
    return definitions


def _settle_running(
    lift: RunningLift, cost: Array, terms: list[Term], nested: Array
) -> list[Definition]:
    """One entry that is nested makes variables of them all."""
    at, function, argument = lift.columns, lift.function, affine_values(lift.argument)
    if not nested[at].any():
        if term := lift.weighted(cost[at]):
            terms.append(term)
            nested[lift.argument.columns()] = True
        cost[at] = 0.0
        return []
    columns = np.arange(at.start, at.stop)
    terms.append(Term(*function.below(lift.argument, Affine.selecting(columns)), lift.sources))
    nested[lift.argument.columns()] = True
    return [Definition(columns, lambda x: function.peaks(argument(x)).ravel())]


def _domain_of_idle(lift: Lift, is_idle: Array) -> Term | None:
    """As in CVXPY, 0 * log(z) still means that z > 0."""
    if not is_idle.any():
        return None
    idle = lift.term.restricted(np.flatnonzero(is_idle))
    domain = idle.function.domain()
    return confining(domain, idle.argument, idle.sources) if domain else None


def _definition(term: Term, columns: Array) -> Definition:
    argument = affine_values(term.argument)
    return Definition(columns, lambda x: term.function.values(argument(x)))
