"""A problem's expressions: their order, what they depend on, and the values of their constants.

CVXPY's own traversals recurse, revisit shared subtrees, and test the matrix of a quadratic form
with an eigensolver that is slow and rejects valid singular matrices. These do none of that.
"""

import copy
from collections.abc import Iterable

import cvxpy as cp
import numpy as np
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from cvxsliding.arrays import Array, Matrix, dense
from cvxsliding.frontend.errors import shorten, unsupported
from cvxsliding.frontend.nodes import PRODUCTS, Node, arguments, is_constraint, kind
from cvxsliding.frontend.parsing.evaluation import Evaluator, evaluate, post_order

# These bits say what a subtree contains.
VARIABLES, PARAMETERS = 1, 2

# These have a value only as part of a solve, even where their arguments are constant.
_NEVER_CONSTANT = ("indicator", "PartialProblem", "SuppFuncAtom")
# The nodes of which loops make thousands. They hold no expression beside their arguments.
_ARITHMETIC = ("AddExpression", "NegExpression", "DivExpression", *PRODUCTS)
_WITHOUT_DATA = {"index", "Equality", "Inequality", *_ARITHMETIC}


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
        self.objective_evaluators = [
            Evaluator(node)
            for node in in_objective
            if not (self.is_constant(node) or is_constraint(node) or kind(node) == "Variable")
        ]
        self.fixed = [node for node in self.nodes if not self.has_parameters(node)]
        self.changing = [node for node in self.nodes if self.has_parameters(node)]
        self.variables = [node for node in self.nodes if kind(node) == "Variable"]
        reserve_ids(self._leaves.values())

    def fork(self) -> "Tree":
        """Return a copy that can take the values of Parameters, and more nodes."""
        twin = copy.copy(self)
        twin.contents = dict(self.contents)
        twin.constants = dict(self.constants)
        twin._leaves = dict(self._leaves)
        twin._held = [self._held]
        return twin

    def add(self, roots: Iterable[Node], temporary: bool = False) -> list[Node]:
        """Return the new nodes in post order. Nothing is cached for `temporary` ones."""
        nodes = post_order(roots, self.contents)
        for node in nodes:
            self.contents[id(node)] = self._contents(node) | (PARAMETERS if temporary else 0)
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
        may_change = name == "OperatorProduct" or _holds_parameters(node)
        return contents | PARAMETERS if may_change else contents

    def _check_identity(self, leaf: Node) -> None:
        """Refuse two leaves that differ but share CVXPY's `id`, as unpickled ones can."""
        first: Node = self._leaves.setdefault(leaf.id, leaf)
        if first.shape != leaf.shape or kind(first) != kind(leaf):
            raise ValueError(
                f"{shorten(first)} and {shorten(leaf)} differ but have the same id, as happens to "
                "objects made in different processes. Make all variables and Parameters in one."
            )

    def evaluate_constants(self, nodes: list[Node]) -> None:
        for node in filter(self.is_constant, nodes):
            first = self._leaves[node.id] if kind(node) == "Parameter" else node
            self.constants[id(node)] = evaluate([first], self.constants, keep_sparse=True)[
                id(first)
            ]

    def is_constant(self, node: Node) -> bool:
        return not self.contents[id(node)] & VARIABLES

    def has_parameters(self, node: Node) -> bool:
        return bool(self.contents[id(node)] & PARAMETERS)

    def matrix(self, node: Node) -> Matrix:
        """Return the value of a constant, dense or sparse, real or complex, without a copy."""
        value = self.constants[id(node)]
        return value.astype(complex if value.dtype.kind == "c" else float, copy=False)

    def array(self, node: Node) -> Array:
        return dense(self.matrix(node)).reshape(node.shape)

    def non_finite_error(self, root: Node) -> ValueError:
        """Return the error for an expression whose numbers turned out not to be finite."""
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
    """Keep CVXPY from giving our new variables the ids of a problem from another process."""
    first_free = max((node.id + 1 for node in nodes), default=0)
    # No call lies between reading and writing, so no other thread can draw an id in between.
    if ID_COUNTER.count < first_free:
        ID_COUNTER.count = first_free


def _holds_parameters(node: Node) -> bool:
    """Return whether a node has Parameters beside its arguments, as in an exponent."""
    data = [node.f] if kind(node) == "perspective" else node.get_data() or ()
    return any(hasattr(datum, "args") and datum.parameters() for datum in data)
