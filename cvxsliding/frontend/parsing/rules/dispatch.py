"""Which rule parses a node: one of ours where there is one, and otherwise CVXPY's."""

import numpy as np

from cvxsliding.frontend.nodes import Node, is_constraint, kind
from cvxsliding.frontend.parsing.context import ParseContext
from cvxsliding.frontend.parsing.evaluation import is_empty
from cvxsliding.frontend.parsing.rules.affine import AFFINE_RULES, probed_map
from cvxsliding.frontend.parsing.rules.atoms import ATOM_RULES, TAKE_COMPLEX
from cvxsliding.frontend.parsing.rules.complex_values import (
    check_is_real,
    linear_parts,
    through_real_form,
)
from cvxsliding.frontend.parsing.rules.cones import require_semidefinite
from cvxsliding.frontend.parsing.rules.constraints import add_constraint
from cvxsliding.frontend.parsing.rules.domain_atoms import DOMAIN_RULES
from cvxsliding.frontend.parsing.rules.expansion import expand, stock_rule
from cvxsliding.frontend.parsing.rules.transforms import TRANSFORM_RULES
from cvxsliding.operators.affine import Affine


def apply_rule(context: ParseContext, node: Node) -> None:
    """Record in the context what a node stands for, and what it requires."""
    name = kind(node)
    if name == "Variable":
        _require_attributes(context, node)
    elif is_constraint(node):
        context.dual_values[id(node)] = add_constraint(context, node)
    elif name in TRANSFORM_RULES:
        context.affines[id(node)] = TRANSFORM_RULES[name](context, node)
    elif is_empty(node):
        context.affines[id(node)] = Affine.constant(np.zeros(node.size))
    elif name in AFFINE_RULES:
        _apply_linear(context, node)
    else:
        _apply_nonlinear(context, node)


def _require_attributes(context: ParseContext, variable: Node) -> None:
    slot = context.columns.slots[variable.id]
    if slot.definiteness and slot.variable is variable:
        require_semidefinite(context, variable, variable, slot.definiteness)


def _apply_linear(context: ParseContext, node: Node) -> None:
    is_complex = any(map(context.is_complex, node.args))
    if not (is_complex or (kind(node) == "OperatorProduct" and node.is_complex())):
        context.affines[id(node)] = AFFINE_RULES[kind(node)](context, node)
        return
    parts = linear_parts(context, node)
    context.affines[id(node)] = parts.real
    if node.is_complex():
        context.imaginary_parts[id(node)] = parts.imaginary
    else:
        check_is_real(context, node, parts)


def _apply_nonlinear(context: ParseContext, node: Node) -> None:
    output = context.output
    first_constraint = len(output.constraints)
    first_lift = len(output.lifts)
    context.affines[id(node)] = _nonlinear(context, node)
    has_domain = any(lift.term.function.domain() for lift in output.lifts[first_lift:])
    if has_domain or len(output.constraints) > first_constraint:
        output.with_domain.add(id(node))


def _nonlinear(context: ParseContext, node: Node) -> Affine:
    name = kind(node)
    if name not in TAKE_COMPLEX and any(map(context.is_complex, node.args)):
        return through_real_form(context, node)
    # A rule returns None for a case that it leaves to the next.
    for table in (DOMAIN_RULES, ATOM_RULES):
        if name in table and (value := table[name](context, node)):
            return value
    if stock_rule(node) is None and node.is_atom_affine():
        return probed_map(context, node)
    return expand(context, node)
