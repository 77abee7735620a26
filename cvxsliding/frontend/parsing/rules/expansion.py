"""An atom that has no function of ours, rewritten into cones by CVXPY's own rule for it."""

import functools
from collections.abc import Callable

import numpy as np
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from cvxsliding.arrays import Array, Matrix, dense
from cvxsliding.frontend.errors import unsupported
from cvxsliding.frontend.nodes import Node, defining_class, kind
from cvxsliding.frontend.parsing.context import Context
from cvxsliding.frontend.parsing.evaluation import Formula
from cvxsliding.frontend.parsing.tree import CONCAVE
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Definition

StockRule = Callable[[Node, list[Node]], tuple[Node, list[Node]]]


def stock_rule(node: Node) -> StockRule | None:
    """The rule of the defining class comes first: it has power cones where the other has trees
    of second-order cones, for the same rational exponents."""
    return CANON_METHODS.get(defining_class(type(node))) or CANON_METHODS.get(type(node))


def expand(context: Context, node: Node) -> Affine:
    """The rule sees only this node. Its arguments stay as they were parsed."""
    rule = stock_rule(node)
    if rule is None:
        raise unsupported(node, f"CVXPY has no rule that turns the atom {kind(node)} into cones")
    for arg in node.args:  # so that an error names this atom, and not one of its cones
        context.finite(context.affine(arg), node)
    args = [
        arg if id(arg) not in context.curved and arg.is_affine() else context.stand_in(arg)
        for arg in node.args
    ]
    level, constraints = rule(node, args)
    context.include([level, *constraints], node)
    if constraints:
        _keep_bounds(context, node)
    if kind(node) == "quad_over_lin":
        _keep_denominator_positive(context, node)
    return placeholder(context, node, context.affine(level))


def placeholder(context: Context, node: Node, level: Affine) -> Affine:
    """Columns for an atom, where `level` can be anything on the safe side of its value."""
    if id(node) not in context.curved:  # it is affine here, so `level` is its value
        return level
    sign = -1.0 if context.curved[id(node)] == CONCAVE else 1.0
    columns = context.new_columns(node.size)
    context.require(Piecewise.nonpositive(node.size), level.scaled(sign).minus(columns), node)
    if getattr(node, "quad_approx", None):
        context.approximated.append(node)
    elif kind(node) != "SuppFuncAtom":  # which has no formula
        context.definitions.append(_definition(context, node, columns.entries.columns, sign))
    return columns.scaled(sign)


def _definition(context: Context, node: Node, columns: Array, sign: float) -> Definition:
    readers, formula = [_reader(context, arg) for arg in node.args], Formula(node)

    def least(x: Array) -> Array:
        values = sign * formula([read(x) for read in readers]).real.ravel()
        # A perspective at s = 0 is a limit, which only its cones know.
        return np.where(np.isnan(values) & (kind(node) == "perspective"), -np.inf, values)

    return Definition(columns, least)


def _reader(context: Context, node: Node) -> Callable[[Array], Matrix]:
    """From x to the value of a parsed expression."""
    if context.tree.is_constant(node):
        constant = context.tree.matrix(node)
        return lambda x: constant
    real = affine_values(context.affine(node))
    if not context.is_complex(node):
        return lambda x: real(x).reshape(node.shape)
    imaginary = affine_values(context.imaginary(node))
    return lambda x: (real(x) + 1j * imaginary(x)).reshape(node.shape)


def affine_values(rows: Affine) -> Callable[[Array], Array]:
    """The map as a function of x, whose length is not known until the parse ends."""
    operator = functools.cache(rows.operator)
    return lambda x: operator(len(x)).apply(x) + rows.offset


def _keep_bounds(context: Context, node: Node) -> None:
    """The cones imply the atom's domain, but only to a tolerance. A bound is met exactly."""
    if any(id(arg) in context.curved for arg in node.args):
        return
    first = len(context.domains)
    context.include([limit for limit in node._domain() if kind(limit) == "Inequality"], node)
    implied, context.domains = context.domains[first:], context.domains[:first]
    for term in implied:
        is_bound = term.argument.compact().entry_counts() == 1
        if is_bound.any():
            context.domains.append(term.restricted(np.flatnonzero(is_bound)))


def _keep_denominator_positive(context: Context, node: Node) -> None:
    """At an optimum of 0 / 0, a variable can be exactly zero where a residual is only tiny.

    The variable then rises to the size of the residual, which makes the quotient as tiny.
    """
    rows = context.affine(node.args[1]).compact()
    entries, numerator = rows.entries, _reader(context, node.args[0])
    if rows.entry_counts()[0] != 1 or entries.values[0] < 0:
        return

    def least(x: Array) -> Array:
        if entries.values @ x[entries.columns] + rows.offset[0] > 0:
            return x[entries.columns]
        return (np.linalg.norm(dense(numerator(x))) - rows.offset) / entries.values

    context.definitions.append(Definition(entries.columns, least))
