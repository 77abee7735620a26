"""A problem's expressions: their order, the values of their constants and their curvature.

CVXPY's own traversals recurse, revisit shared subtrees, and test the matrix of a quadratic form
with an eigensolver that is slow and rejects valid singular matrices. These do none of that.
"""

import copy
from collections.abc import Callable, Iterable

import cvxpy as cp
import numpy as np
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from cvxsliding.arrays import Array, Matrix, dense
from cvxsliding.frontend.errors import shorten, unsupported
from cvxsliding.frontend.nodes import Node, arguments, is_constraint, kind
from cvxsliding.frontend.parsing.evaluation import Formula, evaluate, post_order

# What a subtree contains, as bits.
VARIABLES, PARAMETERS = 1, 2
# What it is.
CONVEX, CONCAVE, AFFINE = 1, 2, 3

_PRODUCTS = ("MulExpression", "multiply", "DivExpression", "kron", "convolve", "conv")
# These have a value only as part of a solve, even where their arguments are constant.
_NEVER_CONSTANT = ("indicator", "PartialProblem", "SuppFuncAtom")
# The nodes of which loops make thousands. They hold no expression beside their arguments.
_WITHOUT_DATA = {"index", "AddExpression", "NegExpression", "Equality", "Inequality", *_PRODUCTS}


class Tree:
    """The expressions of one problem, and those that rules add for it."""

    def __init__(self, problem: cp.Problem) -> None:
        self.objective = problem.objective.args[0]
        self.sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self.constraints = list({id(c): c for c in problem.constraints}.values())
        self.contents: dict[int, int] = {}
        self.constants: dict[int, Matrix] = {}
        self._leaves: dict[int, Node] = {}
        self._held: list[Node] = []  # so that no other object gets the id of one of them
        in_objective = self.add([self.objective])
        self.nodes = in_objective + self.add(self.constraints)
        self.objective_variables = [node for node in in_objective if kind(node) == "Variable"]
        self.objective_formulas = [
            Formula(node)
            for node in in_objective
            if not (self.is_constant(node) or is_constraint(node) or kind(node) == "Variable")
        ]
        self.fixed = [node for node in self.nodes if not self.has_parameters(node)]
        self.changing = [node for node in self.nodes if self.has_parameters(node)]
        self.variables = [node for node in self.nodes if kind(node) == "Variable"]
        reserve_ids(self._leaves.values())

    def fork(self) -> "Tree":
        """A copy that can take the values of Parameters, and more nodes."""
        twin = copy.copy(self)
        twin.contents, twin.constants = dict(self.contents), dict(self.constants)
        twin._leaves, twin._held = dict(self._leaves), [self._held]
        return twin

    def add(self, roots: Iterable[Node], temporary: bool = False) -> list[Node]:
        """The nodes that are new, in post order. Nothing is kept for `temporary` ones."""
        nodes = post_order(roots, self.contents)
        for node in nodes:
            self.contents[id(node)] = self._contents(node) | PARAMETERS * temporary
        self._held += nodes
        return nodes

    def _contents(self, node: Node) -> int:
        name = kind(node)
        if name == "Constant":
            return 0
        if name in ("Variable", "Parameter"):
            self._check_identity(node)
            return VARIABLES if name == "Variable" else PARAMETERS
        contents = VARIABLES if name in _NEVER_CONSTANT or is_constraint(node) else 0
        if not (contents or hasattr(node, "numeric")):
            raise unsupported(node, "it is no atom, and none of the transforms that we know")
        for arg in arguments(node):
            contents |= self.contents[id(arg)]
        if name in _WITHOUT_DATA:
            return contents
        # Like a Parameter, a user's operator may change between solves.
        return contents | PARAMETERS * (name == "OperatorProduct" or _holds_parameters(node))

    def _check_identity(self, leaf: Node) -> None:
        """CVXPY knows a leaf by its `id`, which its unpickled copies share."""
        first: Node = self._leaves.setdefault(leaf.id, leaf)
        if first.shape != leaf.shape or kind(first) != kind(leaf):
            raise ValueError(
                f"{shorten(first)} and {shorten(leaf)} differ but have the same id, as happens to "
                "objects made in different processes. Make all variables and Parameters in one."
            )

    def evaluate_constants(self, nodes: list[Node]) -> None:
        for node in filter(self.is_constant, nodes):
            first = self._leaves[node.id] if kind(node) == "Parameter" else node
            self.constants[id(node)] = evaluate([first], self.constants, True)[id(first)]

    def is_constant(self, node: Node) -> bool:
        return not self.contents[id(node)] & VARIABLES

    def has_parameters(self, node: Node) -> bool:
        return bool(self.contents[id(node)] & PARAMETERS)

    def matrix(self, node: Node) -> Matrix:
        """The value of a constant, dense or sparse, real or complex, uncopied."""
        value = self.constants[id(node)]
        return value.astype(complex if value.dtype.kind == "c" else float, copy=False)

    def array(self, node: Node) -> Array:
        return dense(self.matrix(node)).reshape(node.shape)

    def curvature(self, node: Node, curved: dict[int, int], of_form: Callable[[Node], int]) -> int:
        """By the DCP rules, given the arguments that are `curved`. `of_form` judges a quad_form."""
        name = kind(node)
        if name == "indicator":
            return CONVEX
        if name == "PartialProblem":
            (problem,) = node.args
            own = CONCAVE if isinstance(problem.objective, cp.Maximize) else CONVEX
            return own & curved.get(id(problem.objective.args[0]), AFFINE)
        if name in _PRODUCTS:
            is_linear = any(map(self.is_constant, node.args[name == "DivExpression" :]))
            own = AFFINE if is_linear else 0
        elif name == "QuadForm":
            own = of_form(node)
        else:
            own = CONVEX * node.is_atom_convex() | CONCAVE * node.is_atom_concave()
        for position, arg in enumerate(node.args):
            if inner := curved.get(id(arg)):
                own &= inner * node.is_incr(position) | (AFFINE - inner) * node.is_decr(position)
        return own

    def reject_non_finite(self, root: Node) -> ValueError:
        """The error for an expression whose numbers turned out not to be finite."""
        culprit = root
        for node in post_order(arguments(root)):
            value = self.constants.get(id(node))
            if value is not None and not np.isfinite(value.sum()):
                culprit = node
                break
        inside = "" if culprit is root else f", in {shorten(culprit)}"
        return ValueError(
            f"{shorten(root)} has NaN or infinite data, or a division by zero{inside}. Remove "
            "or replace those entries; only the bound of an inequality may be infinite."
        )


def reserve_ids(nodes: Iterable[Node]) -> None:
    """A problem from another process may hold ids that CVXPY would give to our new variables."""
    first_free = max((node.id + 1 for node in nodes), default=0)
    # No call lies between reading and writing, so no other thread can draw an id in between.
    if ID_COUNTER.count < first_free:
        ID_COUNTER.count = first_free


def _holds_parameters(node: Node) -> bool:
    """Whether there are any beside the arguments, as in an exponent or a threshold."""
    data = [node.f] if kind(node) == "perspective" else node.get_data() or ()
    return any(hasattr(datum, "args") and datum.parameters() for datum in data)
