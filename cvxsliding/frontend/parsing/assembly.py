"""The last step of a parse, which resolves the placeholders and builds the program.

A placeholder t = g(Kx + c) that only the objective reads, with cost w, becomes the term
w g(Kx + c). One that another term reads is nested. It stays as an epigraph variable, under the
constraint g(Kx + c) <= t.
"""

import cvxpy as cp
import numpy as np

from cvxsliding.arrays import Array, join
from cvxsliding.frontend.errors import shorten
from cvxsliding.frontend.parsing.context import ParseContext, constraint_term
from cvxsliding.frontend.parsing.curvature import CONCAVE, CONVEX
from cvxsliding.frontend.parsing.lifts import Lift, RunningLift
from cvxsliding.frontend.parsing.rules.expansion import affine_values
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Definition, Program, Term
from cvxsliding.splitting.epigraphs import bound_above


def assemble(context: ParseContext) -> Program:
    """Return the program of a context in which every node is parsed."""
    tree = context.tree
    if context.curved.get(id(tree.objective)) == (CONCAVE if tree.sense > 0 else CONVEX):
        raise cp.DCPError(
            f"Problem does not follow DCP rules: the objective {shorten(tree.objective)} must be "
            "convex to be minimised, or concave to be maximised. Check its signs."
        )
    objective = context.affine(tree.objective).scaled(tree.sense)
    cost = objective.operator(context.columns.width).adjoint(np.ones(1)).copy()
    if not (np.isfinite(cost).all() and np.isfinite(objective.offset).all()):
        raise tree.non_finite_error(tree.objective)
    terms = list(context.output.constraints)
    definitions = context.output.definitions + _resolve_lifts(context, cost, terms)
    definitions.sort(key=lambda definition: definition.columns[0])  # inner atoms came first

    width = max(context.columns.width, 1)  # a problem without variables gets a dummy column
    lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
    for slot in context.columns.slots.values():
        slot.tighten_bounds(lower, upper)
    cost = np.concatenate([cost, np.zeros(width - len(cost))])
    return Program(cost, float(objective.offset[0]), lower, upper, terms, definitions)


def _resolve_lifts(context: ParseContext, cost: Array, terms: list[Term]) -> list[Definition]:
    """Turn each lift into a term or an epigraph, outermost first, and define the latter.

    `cost` and `terms` are changed in place.
    """
    lifts: list[Lift | RunningLift] = [*context.output.lifts, *context.output.running_lifts]
    if not lifts:
        return []
    definitions: list[Definition] = []
    is_nested = np.zeros(context.columns.width, dtype=bool)
    is_nested[join([term.argument.columns() for term in terms]).astype(np.intp)] = True
    is_unused = cost <= 0
    is_unused[join(context.output.eliminated).astype(np.intp)] = False
    for lift in sorted(lifts, key=lambda lift: -lift.start):
        if isinstance(lift, RunningLift):
            definitions += _resolve_running_lift(lift, cost, terms, is_nested)
            continue
        columns = lift.columns
        groups = np.flatnonzero(is_nested[columns])
        weights = cost[columns].copy()
        # An epigraph variable keeps its cost. Any other weight that is not positive is rounding.
        cost[columns] = np.where(is_nested[columns], weights, 0.0)
        weights[groups] = 0.0
        if weighted := lift.weighted(weights):
            terms.append(weighted)
        if len(groups):
            inner = lift.term.restricted(groups)
            bound = Affine.selecting(lift.start + groups)
            terms += bound_above(inner, bound, context.columns.new)[0]
            definitions.append(_definition(inner, lift.start + groups))
        if domain := _domain_constraint(lift, is_unused[columns] & ~is_nested[columns]):
            terms.append(domain)
        if weighted or domain or len(groups):
            is_nested[lift.term.argument.columns()] = True
    return definitions


def _resolve_running_lift(
    lift: RunningLift, cost: Array, terms: list[Term], is_nested: Array
) -> list[Definition]:
    """Resolve a `cummax`. If one entry is nested, all become epigraph variables."""
    at = lift.columns
    if not is_nested[at].any():
        if term := lift.weighted(cost[at]):
            terms.append(term)
            is_nested[lift.argument.columns()] = True
        cost[at] = 0.0
        return []
    columns = np.arange(at.start, at.stop)
    function = lift.function
    argument = affine_values(lift.argument)
    terms.append(Term(*function.below(lift.argument, Affine.selecting(columns)), lift.sources))
    is_nested[lift.argument.columns()] = True
    return [Definition(columns, lambda x: function.peaks(argument(x)).ravel())]


def _domain_constraint(lift: Lift, is_unused: Array) -> Term | None:
    """Return the domain of the unused groups. As in CVXPY, 0 * log(z) still means z > 0."""
    if lift.term.function.domain() is None or not is_unused.any():
        return None
    unused = lift.term.restricted(np.flatnonzero(is_unused))
    domain = unused.function.domain()
    return constraint_term(domain, unused.argument, unused.sources) if domain else None


def _definition(term: Term, columns: Array) -> Definition:
    argument = affine_values(term.argument)
    return Definition(columns, lambda x: term.function.values(argument(x)))
