"""One pass over a problem's expressions: their order, their values and their curvature.

CVXPY's own traversals recurse, revisit shared subtrees, and test the matrix of a quadratic form
with an eigensolver that is slow and rejects valid singular matrices. These do none of that.
"""

from collections.abc import Callable, Iterable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.error import ParameterError

from cvxsliding.arrays import Array, Matrix, dense
from cvxsliding.frontend.errors import Node, kind, shorten, unsupported

# What a subtree contains, as bits.
VARIABLES, PARAMETERS = 1, 2
# What it is.
CONVEX, CONCAVE, AFFINE = 1, 2, 3


def post_order(roots: Iterable[Node]) -> list[Node]:
    """Every node once, after its arguments."""
    order, seen = [], set()
    pending = [(None, iter(roots))]
    while pending:
        for node in pending[-1][1]:
            if id(node) in seen:
                continue
            seen.add(id(node))
            if node.args:
                pending.append((node, iter(node.args)))
                break
            order.append(node)
        else:
            order.append(pending.pop()[0])
    return order[:-1]


def parameter_value(node: Node) -> Matrix:
    """The value of an expression without variables."""
    value = node.value
    if value is None:
        raise ParameterError(
            f"The Parameter in {shorten(node)} has no value. Set its .value before solving."
        )
    return value


def evaluate(
    nodes: Iterable[Node], known: dict[int, Matrix], keep_sparse: bool = False
) -> dict[int, Matrix]:
    """Add the values of nodes in post order to `known`, which holds those of the variables."""
    for node in nodes:
        if id(node) in known:
            continue
        if not node.args:
            value = parameter_value(node)
        elif 0 in node.shape:
            value = np.zeros(node.shape)
        else:
            args = [known[id(arg)] for arg in node.args]
            takes_sparse = keep_sparse or kind(node) in ("MulExpression", "QuadForm")
            value = node.numeric(args if takes_sparse else [dense(arg) for arg in args])
        # Some atoms, and sparse operands, give a shape or a type that the next atom misreads.
        if not (keep_sparse and sp.issparse(value) and len(node.shape) == 2):
            value = dense(value).reshape(node.shape)
        known[id(node)] = value
    return known


class Tree:
    """The expressions of one problem, with the current values of its constant parts."""

    def __init__(self, problem: cp.Problem) -> None:
        self.objective = problem.objective.args[0]
        self.sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self.constraints = list({id(c): c for c in problem.constraints}.values())
        sides = (side for constraint in self.constraints for side in constraint.args)
        self.nodes = post_order([self.objective, *sides])
        self.variables: list[Node] = []
        self.varying: list[Node] = []
        self.contents: dict[int, int] = {}
        for node in self.nodes:
            self.contents[id(node)] = self._contents(node)
        self.constants = evaluate(filter(self.is_constant, self.nodes), {}, keep_sparse=True)

    def _contents(self, node: Node) -> int:
        if isinstance(node, cp.Constant):
            return 0
        if isinstance(node, cp.Parameter):
            return PARAMETERS
        if isinstance(node, cp.Variable):
            self.variables.append(node)
            return VARIABLES
        if not isinstance(node, Atom):
            raise unsupported(node, "it is a transform, not an atom")
        # Like a Parameter, a user's operator may change between solves.
        contents = PARAMETERS if kind(node) == "OperatorProduct" else 0
        for arg in node.args:
            contents |= self.contents[id(arg)]
        if contents & VARIABLES:
            self.varying.append(node)
        return contents

    def is_constant(self, node: Node) -> bool:
        return not self.contents[id(node)] & VARIABLES

    def has_parameters(self, node: Node) -> bool:
        return bool(self.contents[id(node)] & PARAMETERS)

    def matrix(self, node: Node) -> Matrix:
        """The value of a constant, dense or sparse, uncopied."""
        value = self.constants[id(node)]
        if value.dtype.kind == "c":
            raise unsupported(node, "its data is complex")
        return value if value.dtype == float else value.astype(float)

    def array(self, node: Node) -> Array:
        return dense(self.matrix(node)).reshape(node.shape)

    def curvatures(self, of_form: Callable[[Node], int]) -> dict[int, int]:
        """The nodes that are not affine, by the DCP rules. `of_form` judges a quadratic form."""
        curved: dict[int, int] = {}
        for node in self.varying:
            name = kind(node)
            if name in ("MulExpression", "multiply", "DivExpression", "kron", "convolve", "conv"):
                linear = any(map(self.is_constant, node.args[name == "DivExpression" :]))
                own = AFFINE if linear else 0
            elif name == "QuadForm":
                own = of_form(node)
            else:
                own = CONVEX * node.is_atom_convex() | CONCAVE * node.is_atom_concave()
            for position, arg in enumerate(node.args):
                if id(arg) in curved:
                    inner = curved[id(arg)]
                    own &= inner * node.is_incr(position) | (AFFINE - inner) * node.is_decr(
                        position
                    )
            if not own:
                raise cp.DCPError(
                    f"Problem does not follow DCP rules: {shorten(node)} is neither convex nor "
                    "concave by those rules. Rewrite it, or declare the signs of its Parameters."
                )
            if own != AFFINE:
                curved[id(node)] = own
        return curved

    def reject_non_finite(self, root: Node) -> ValueError:
        """The error for an expression whose numbers turned out not to be finite."""
        culprit = root
        for node in post_order(root.args):
            value = self.constants.get(id(node))
            if value is not None and not np.isfinite(value.sum()):
                culprit = node
                break
        inside = "" if culprit is root else f", in {shorten(culprit)}"
        return ValueError(
            f"{shorten(root)} has NaN or infinite data, or a division by zero{inside}. Remove "
            "or replace those entries; only the bound of an inequality may be infinite."
        )
