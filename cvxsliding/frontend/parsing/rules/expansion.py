"""An atom that has no function of ours, rewritten into cones by CVXPY's own rule for it."""

import functools
from collections.abc import Callable

import numpy as np
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from cvxsliding.arrays import Array, Matrix, dense
from cvxsliding.frontend.errors import unsupported
from cvxsliding.frontend.nodes import Node, defining_class, kind
from cvxsliding.frontend.parsing.context import ParseContext
from cvxsliding.frontend.parsing.curvature import CONCAVE
from cvxsliding.frontend.parsing.evaluation import Evaluator
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Definition

StockRule = Callable[[Node, list[Node]], tuple[Node, list[Node]]]


def stock_rule(node: Node) -> StockRule | None:
    """Return CVXPY's canonicalisation of the atom, if it has one.

    The rule of the defining class comes first: it has power cones where the other has trees of
    second-order cones, for the same rational exponents.
    """
    return CANON_METHODS.get(defining_class(type(node))) or CANON_METHODS.get(type(node))


def expand(context: ParseContext, node: Node) -> Affine:
    """Apply CVXPY's rule to this node alone, so that its arguments stay as they were parsed."""
    rule = stock_rule(node)
    if rule is None:
        raise unsupported(node, f"CVXPY has no rule that turns the atom {kind(node)} into cones")
    for arg in node.args:  # so that an error names this atom, and not one of its cones
        context.finite(context.affine(arg), node)
    args = [
        arg if id(arg) not in context.curved and arg.is_affine() else context.alias(arg)
        for arg in node.args
    ]
    level, constraints = rule(node, args)
    context.include([level, *constraints], node)
    if constraints:
        _add_domain_bounds(context, node)
    if kind(node) == "quad_over_lin":
        _keep_denominator_positive(context, node)
    return placeholder(context, node, context.affine(level))


def placeholder(context: ParseContext, node: Node, level: Affine) -> Affine:
    """Return epigraph variables t >= level for a convex atom, or t <= level for a concave one."""
    if id(node) not in context.curved:  # it is affine here, so `level` is its value
        return level
    sign = -1.0 if context.curved[id(node)] == CONCAVE else 1.0
    columns = context.columns.new(node.size)
    context.require(Piecewise.nonpositive(node.size), level.scaled(sign).minus(columns), node)
    if getattr(node, "quad_approx", None):
        context.output.approximated.append(node)
    elif kind(node) != "SuppFuncAtom":  # which has no formula
        context.output.definitions.append(_definition(context, node, columns.entries.columns, sign))
    return columns.scaled(sign)


def _definition(context: ParseContext, node: Node, columns: Array, sign: float) -> Definition:
    """Return the definition that gives the columns their least value, sign * atom(x)."""
    arguments = [_value_function(context, arg) for arg in node.args]
    evaluator = Evaluator(node)

    def least(x: Array) -> Array:
        values = sign * evaluator([argument(x) for argument in arguments]).real.ravel()
        # A perspective at s = 0 is a limit, which only its cones know.
        return np.where(np.isnan(values) & (kind(node) == "perspective"), -np.inf, values)

    return Definition(columns, least)


def _value_function(context: ParseContext, node: Node) -> Callable[[Array], Matrix]:
    """Return the function from x to the value of a parsed expression."""
    if context.tree.is_constant(node):
        constant = context.tree.matrix(node)
        return lambda x: constant
    real = affine_values(context.affine(node))
    if not context.is_complex(node):
        return lambda x: real(x).reshape(node.shape)
    imaginary = affine_values(context.imaginary(node))
    return lambda x: (real(x) + 1j * imaginary(x)).reshape(node.shape)


def affine_values(rows: Affine) -> Callable[[Array], Array]:
    """Return the map as a function of x, whose length is not known until the parse ends."""
    operator = functools.cache(rows.operator)
    return lambda x: operator(len(x)).apply(x) + rows.offset


def _add_domain_bounds(context: ParseContext, node: Node) -> None:
    """Add the bounds of the atom's domain, which its cones imply only to a tolerance.

    A bound on a variable is met exactly.
    """
    if any(id(arg) in context.curved for arg in node.args):
        return
    constraints = context.output.constraints
    first = len(constraints)
    context.include([limit for limit in node._domain() if kind(limit) == "Inequality"], node)
    implied = constraints[first:]
    del constraints[first:]
    for term in implied:
        is_bound = term.argument.compact().entry_counts() == 1
        if is_bound.any():
            constraints.append(term.restricted(np.flatnonzero(is_bound)))


def _keep_denominator_positive(context: ParseContext, node: Node) -> None:
    """Keep a denominator that is one variable from being zero under a nonzero numerator.

    At an optimum of 0 / 0, the variable can be exactly zero where the numerator is only tiny. It
    then rises to the size of the numerator, which makes the quotient as tiny.
    """
    rows = context.affine(node.args[1]).compact()
    entries = rows.entries
    numerator = _value_function(context, node.args[0])
    if rows.entry_counts()[0] != 1 or entries.values[0] < 0:
        return

    def least(x: Array) -> Array:
        if entries.values @ x[entries.columns] + rows.offset[0] > 0:
            return x[entries.columns]
        return (np.linalg.norm(dense(numerator(x))) - rows.offset) / entries.values

    context.output.definitions.append(Definition(entries.columns, least))
