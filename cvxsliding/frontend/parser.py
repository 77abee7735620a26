"""From a CVXPY problem to a flat list of terms."""

import functools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxsliding.arrays import Array
from cvxsliding.frontend.affine_rules import AFFINE_RULES
from cvxsliding.frontend.atom_rules import ATOM_RULES
from cvxsliding.frontend.constraints import lower_constraint
from cvxsliding.frontend.context import Context, Reusable
from cvxsliding.frontend.errors import Node, kind, shorten, unsupported
from cvxsliding.frontend.tree import CONCAVE, CONVEX, Tree
from cvxsliding.frontend.variables import Slot
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Definition, Program, Term
from cvxsliding.splitting.epigraphs import DualReader, bound_above


@dataclass
class Parsed:
    tree: Tree
    slots: list[Slot]
    program: Program
    dual_readers: list[DualReader]
    """One for each of the tree's constraints."""
    has_epigraph_variables: bool


def parse(problem: cp.Problem, reusable: Reusable) -> Parsed:
    tree = Tree(problem)
    context = Context(tree, reusable)
    if context.curved.get(id(tree.objective)) == (CONCAVE if tree.sense > 0 else CONVEX):
        raise cp.DCPError(
            f"Problem does not follow DCP rules: the objective {shorten(tree.objective)} must be "
            "convex to be minimised, or concave to be maximised. Check its signs."
        )
    _apply_rules(context)
    lowered = [lower_constraint(context, constraint) for constraint in tree.constraints]
    terms = context.domains + [term for own, _ in lowered for term in own]
    objective = context.affine(tree.objective).scaled(tree.sense)
    cost = objective.operator(context.width).adjoint(np.ones(1)).copy()
    if not (np.isfinite(cost).all() and np.isfinite(objective.offset).all()):
        raise tree.reject_non_finite(tree.objective)
    definitions = _settle_lifts(context, cost, terms)

    context.width = max(context.width, 1)  # a problem without variables gets an idle one
    lower, upper = np.full(context.width, -np.inf), np.full(context.width, np.inf)
    for slot in reusable.slots:
        slot.restrict(lower, upper)
    cost = np.concatenate([cost, np.zeros(context.width - len(cost))])
    program = Program(cost, float(objective.offset[0]), lower, upper, terms, definitions)
    readers = [reader for _, reader in lowered]
    return Parsed(tree, reusable.slots, program, readers, bool(definitions))


def _apply_rules(context: Context) -> None:
    kept = context.reusable.affines
    fixed_maps = {id(slot.variable) for slot in context.reusable.slots}
    for node in context.tree.varying:
        context.affines[id(node)] = kept.get(id(node)) or _apply_rule(context, node)
        if kind(node) in AFFINE_RULES and not context.tree.has_parameters(node):
            is_constant = context.tree.is_constant
            if all(id(arg) in fixed_maps or is_constant(arg) for arg in node.args):
                fixed_maps.add(id(node))
                kept[id(node)] = context.affines[id(node)]


def _apply_rule(context: Context, node: Node) -> Affine:
    rule = AFFINE_RULES.get(kind(node)) or ATOM_RULES.get(kind(node))
    if rule is None:
        hint = ' (norm(X) of a matrix; norm(X, "fro") works)' * (kind(node) == "sigma_max")
        raise unsupported(node, f"the atom {kind(node)}{hint} is not supported")
    if node.size == 0 or (node.args[0].size == 0 and kind(node) in ATOM_RULES):
        return Affine.constant(np.zeros(node.size))
    return rule(context, node)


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
    return definitions[::-1]


def _definition(term: Term, columns: Array) -> Definition:
    operator = functools.cache(term.argument.operator)
    return Definition(
        columns, lambda x: term.function.values(operator(len(x)).apply(x) + term.argument.offset)
    )
