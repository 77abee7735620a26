"""The state of one parse, which the rules for atoms and constraints read and extend."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

from cvxsliding.arrays import Array, Matrix
from cvxsliding.frontend.nodes import Node, is_constraint, kind
from cvxsliding.frontend.parsing.curvature import AFFINE, dcp_curvature
from cvxsliding.frontend.parsing.lifts import Lift, RunningLift
from cvxsliding.frontend.parsing.matrices import MatrixCache
from cvxsliding.frontend.parsing.tree import Tree
from cvxsliding.frontend.parsing.variables import ColumnLayout
from cvxsliding.functions.base import Function
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.operators.affine import Affine
from cvxsliding.program import Definition, Term

Duals = Mapping[Term, Array]
DualValues = Callable[[Duals], list[Matrix]]
"""The map from the duals of the terms to the value of each of a constraint's dual variables."""
ApplyRule = Callable[["ParseContext", Node], None]
"""A function that parses a node whose arguments are parsed."""


@dataclass
class ParseOutput:
    """What the rules have produced so far, from which `assemble` makes the program."""

    constraints: list[Term] = field(default_factory=list)
    """The terms of all constraints, whether written or implied."""
    lifts: list[Lift] = field(default_factory=list)
    running_lifts: list[RunningLift] = field(default_factory=list)
    eliminated: list[Array] = field(default_factory=list)
    """The placeholders that a constraint has replaced by their functions."""
    definitions: list[Definition] = field(default_factory=list)
    with_domain: set[int] = field(default_factory=set)
    """The `id()` of each atom that has a value only on a domain."""
    approximated: list[Node] = field(default_factory=list)
    """The atoms whose terms may differ from their values on purpose."""


class ParseContext:
    """The affine map of each parsed node, by its `id()`, and the terms collected on the way."""

    def __init__(self, tree: Tree, apply_rule: ApplyRule) -> None:
        self.tree = tree
        self.apply_rule = apply_rule
        self.columns = ColumnLayout(tree.variables)
        self.matrices = MatrixCache(tree, {})
        self.output = ParseOutput()
        self.affines: dict[int, Affine] = {}
        self.imaginary_parts: dict[int, Affine] = {}
        self.curved: dict[int, int] = {}
        """The curvature, CONVEX or CONCAVE, of each node that is not affine."""
        self.dual_values: dict[int, DualValues] = {}
        self._positions: dict[tuple[int, ...], Array] = {}

    def fork(self, apply_rule: ApplyRule | None = None) -> "ParseContext":
        """Return a copy that can parse more, and leaves this one as it is."""
        twin = copy.copy(self)
        twin.tree = self.tree.fork()
        twin.apply_rule = apply_rule or self.apply_rule
        twin.columns = self.columns.fork()
        twin.matrices = self.matrices.fork(twin.tree)
        twin.output = ParseOutput(*map(copy.copy, vars(self.output).values()))
        for table in ("affines", "imaginary_parts", "curved", "dual_values"):
            setattr(twin, table, getattr(self, table).copy())
        return twin

    def parse(self, nodes: list[Node]) -> None:
        """Parse nodes of the tree, which come after their arguments."""
        self.tree.evaluate_constants(nodes)
        varying = [node for node in nodes if not self.tree.is_constant(node)]
        for node in varying:
            if kind(node) == "Variable":
                slot = self.columns.place(node)
                self.affines[id(node)] = slot.affine
                if slot.imaginary:
                    self.imaginary_parts[id(node)] = slot.imaginary
            elif not is_constraint(node):
                curvature = dcp_curvature(node, self.tree, self.curved, self.matrices)
                if curvature != AFFINE:
                    self.curved[id(node)] = curvature
        for node in varying:
            self.apply_rule(self, node)

    def include(self, roots: list[Node], source: Node) -> None:
        """Parse expressions and constraints that a rule has made up for the user's `source`."""
        first_lift = len(self.output.lifts)
        first_constraint = len(self.output.constraints)
        self.parse(self.tree.add(roots, temporary=True))
        lifted = [lift.term for lift in self.output.lifts[first_lift:]]
        for term in self.output.constraints[first_constraint:] + lifted:
            term.sources = [source]

    def alias(self, node: Node) -> Node:
        """Return a variable that stands for a parsed expression, and hides its curvature."""
        variable = cp.Variable(node.shape, nonneg=node.is_nonneg())
        self.tree.add([variable], temporary=True)
        self.affines[id(variable)] = self.affine(node)
        return variable

    def affine(self, node: Node) -> Affine:
        """Return the entries of a parsed expression, or their real parts, in row-major order."""
        if id(node) not in self.affines:
            self.affines[id(node)] = Affine.constant(self.tree.array(node).real.ravel())
        return self.affines[id(node)]

    def imaginary(self, node: Node) -> Affine:
        if self.tree.is_constant(node):
            return Affine.constant(self.tree.array(node).imag.ravel())
        return self.imaginary_parts.get(id(node)) or Affine.constant(np.zeros(node.size))

    def is_complex(self, node: Node) -> bool:
        constant = self.tree.constants.get(id(node))
        return id(node) in self.imaginary_parts if constant is None else constant.dtype.kind == "c"

    def positions(self, shape: tuple[int, ...]) -> Array:
        """Return the array of that shape which holds each entry's row-major position."""
        if shape not in self._positions:
            self._positions[shape] = np.arange(math.prod(shape)).reshape(shape)
        return self._positions[shape]

    def broadcast(self, node: Node, shape: tuple[int, ...]) -> Affine:
        if node.shape == shape:
            return self.affine(node)
        index = self.positions(node.shape) + np.zeros(shape, dtype=np.intp)
        return self.affine(node).take(index.ravel())

    def view(self, affines: dict[int, Affine]) -> "ParseContext":
        """Return a context for a linear rule, in which the nodes have these affine maps."""
        view = copy.copy(self)
        view.affines = affines
        return view

    def finite(self, rows: Affine, node: Node) -> Affine:
        """Return the rows, or raise an error that names the node if their data is not finite."""
        if not (rows.is_finite() and np.isfinite(rows.offset).all()):
            raise self.tree.non_finite_error(node)
        return rows

    def lift(self, function: Function, argument: Affine, node: Node) -> Affine:
        """Return new placeholder columns, one for each group of function(argument)."""
        term = Term(function, self.finite(argument, node), [node])
        self.output.lifts.append(Lift(term, self.columns.width))
        return self.columns.new(function.groups)

    def require(self, indicator: Function, argument: Affine, node: Node) -> Term:
        """Add the constraint that the argument lies in the indicator's set, and return its term."""
        term = constraint_term(indicator, self.finite(argument, node), [node])
        self.output.constraints.append(term)
        return term


def constraint_term(indicator: Function, rows: Affine, sources: list[object]) -> Term:
    """Return the term of a constraint. A program has no row >= 0, so that becomes -row <= 0."""
    if isinstance(indicator, Piecewise) and (indicator.upper < np.inf).any():
        is_negated = indicator.upper < np.inf
        lower = np.where(is_negated, 0.0, indicator.lower)
        indicator = replace(Piecewise.nonpositive(rows.size), lower=lower)
        rows = rows.scaled(np.where(is_negated, -1.0, 1.0))
    return Term(indicator, rows, sources)
