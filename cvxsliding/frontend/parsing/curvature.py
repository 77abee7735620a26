"""The composition rules of disciplined convex programming (DCP).

f(g_1, ..., g_k) is convex if f is, and each g_i is affine, or convex where f increases in it, or
concave where f decreases in it. Concavity is the mirror image.
"""

import cvxpy as cp

from cvxsliding.frontend.errors import shorten
from cvxsliding.frontend.nodes import PRODUCTS, Node, kind
from cvxsliding.frontend.parsing.matrices import MatrixCache
from cvxsliding.frontend.parsing.tree import Tree

# These are bits: an affine expression is both convex and concave.
NEITHER, CONVEX, CONCAVE, AFFINE = range(4)


def dcp_curvature(node: Node, tree: Tree, curved: dict[int, int], matrices: MatrixCache) -> int:
    """Return a node's curvature, given that of its `curved` arguments, or raise a `DCPError`."""
    if kind(node) == "indicator":
        return CONVEX
    curvature = _own_curvature(node, tree, matrices)
    if kind(node) == "PartialProblem":
        curvature &= curved.get(id(node.args[0].objective.args[0]), AFFINE)
    for position, arg in enumerate(node.args):
        if inner := curved.get(id(arg)):
            if_increasing = inner if node.is_incr(position) else NEITHER
            if_decreasing = AFFINE - inner if node.is_decr(position) else NEITHER
            curvature &= if_increasing | if_decreasing
    if curvature == NEITHER:
        raise cp.DCPError(
            f"Problem does not follow DCP rules: {shorten(node)} is neither convex nor "
            "concave by those rules. Rewrite it, or declare the signs of its Parameters."
        )
    return curvature


def _own_curvature(node: Node, tree: Tree, matrices: MatrixCache) -> int:
    """Return the curvature that the node would have if its arguments were affine."""
    name = kind(node)
    if name == "PartialProblem":
        return CONCAVE if isinstance(node.args[0].objective, cp.Maximize) else CONVEX
    if name in PRODUCTS:
        return AFFINE if any(map(tree.is_constant, node.args)) else NEITHER
    if name == "DivExpression":
        return AFFINE if tree.is_constant(node.args[1]) else NEITHER
    if name == "QuadForm":
        form = matrices.form(node)
        return AFFINE if form is None else CONVEX if form.weight[0] > 0 else CONCAVE
    convex = CONVEX if node.is_atom_convex() else NEITHER
    return convex | CONCAVE if node.is_atom_concave() else convex
