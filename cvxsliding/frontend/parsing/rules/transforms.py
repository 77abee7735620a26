"""Expressions that hold constraints or a whole function: indicator, partial_optimize, perspective.

The constraints below the first two are nodes of the tree, and are parsed before them.
"""

import cvxpy as cp
import numpy as np

from cvxsliding.frontend.nodes import Node, arguments
from cvxsliding.frontend.parsing.assembly import assemble
from cvxsliding.frontend.parsing.context import ParseContext
from cvxsliding.frontend.parsing.curvature import CONCAVE
from cvxsliding.frontend.parsing.rules.affine import Rule
from cvxsliding.frontend.parsing.rules.expansion import placeholder
from cvxsliding.frontend.parsing.tree import Tree
from cvxsliding.functions.graph import repeated
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Program


def _perspective(context: ParseContext, node: Node) -> Affine:
    """Parse s f(x / s), which has the cones of f with every constant multiplied by s."""
    is_concave = context.curved.get(id(node)) == CONCAVE
    program, point = _embedded(context, -node.f if is_concave else node.f)
    scale = context.affine(node.args[0])

    def homogeneous(rows: Affine) -> Affine:
        constants = repeated(scale, rows.size).scaled(rows.offset)
        return Affine.total([rows.shifted(-rows.offset), constants])

    levels = [point.scaled(program.cost).summed().shifted(program.constant)]
    for term in program.terms:
        graph = term.function.graph(term.argument.after(point), context.columns.new)
        levels.append(graph.level.summed())
        for cone, rows in graph.cones:
            context.require(cone, homogeneous(rows), node)
    for sign, limits in ((1.0, program.upper), (-1.0, program.lower)):
        limited = np.flatnonzero(np.isfinite(limits))
        if len(limited):
            rows = point.take(limited).shifted(-limits[limited]).scaled(sign)
            context.require(Piecewise.nonpositive(rows.size), homogeneous(rows), node)
    level = homogeneous(Affine.total(levels))
    return placeholder(context, node, level.scaled(-1.0) if is_concave else level)


def _embedded(context: ParseContext, function: Node) -> tuple[Program, Affine]:
    """Return the program that minimises a function, and its unknowns as columns of our x."""
    inner = ParseContext(Tree(cp.Problem(cp.Minimize(function))), context.apply_rule)
    inner.parse(inner.tree.nodes)
    program = assemble(inner)
    outer = [context.columns.slots[slot.variable.id] for slot in inner.columns.user_slots]
    shared = [Affine.selecting(np.arange(slot.start, slot.stop)) for slot in outer]
    added = context.columns.new(program.size - inner.columns.user_width)
    return program, Affine.stacked([*shared, added])


TRANSFORM_RULES: dict[str, Rule] = {
    "indicator": lambda context, node: Affine.constant(np.zeros(1)),
    "PartialProblem": lambda context, node: context.affine(arguments(node)[0]),
    "perspective": _perspective,
}
