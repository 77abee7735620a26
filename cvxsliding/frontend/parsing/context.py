"""The state of one parse, which the rules for atoms and constraints read and extend."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix
from cvxsliding.frontend.errors import shorten
from cvxsliding.frontend.nodes import Node, is_constraint, kind
from cvxsliding.frontend.parsing.lifts import RunningLift
from cvxsliding.frontend.parsing.quad_form import checked_form
from cvxsliding.frontend.parsing.tree import AFFINE, CONCAVE, CONVEX, Tree
from cvxsliding.frontend.parsing.variables import Slot
from cvxsliding.functions.base import Function
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.base import Operator
from cvxsliding.operators.explicit import Dense, explicit
from cvxsliding.program import Definition, Term

DualValues = Callable[[Mapping[Term, Array]], list[Matrix]]
"""From the duals of the terms to the value of each of a constraint's dual variables."""


@dataclass
class Lift:
    """A nonlinear atom, which the expressions above it see as placeholder columns of x."""

    term: Term
    start: int
    _last: tuple[bytes, Term | None] | None = None

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.term.function.groups)

    def weighted(self, weights: Array) -> Term | None:
        """The sum of the groups whose weight is positive. The same weights give the same term."""
        key, last = weights.tobytes(), self._last
        if last is None or last[0] != key:
            groups, term = np.flatnonzero(weights > 0), None
            if len(groups):
                part = self.term.restricted(groups)
                term = Term(part.function.scaled(weights[groups]), part.argument, part.sources)
            self._last = last = key, term
        return last[1]


class Context:
    """Nodes are known by their `id()`. `apply_rule` parses one whose arguments are parsed."""

    def __init__(self, tree: Tree, apply_rule: Callable[["Context", Node], None]) -> None:
        self.tree, self.apply_rule = tree, apply_rule
        self.width = 0
        self.slots: dict[int, Slot] = {}
        """By CVXPY's `id` of the variable."""
        self.affines: dict[int, Affine] = {}
        self.imaginary_parts: dict[int, Affine] = {}
        self.curved: dict[int, int] = {}
        self.lifts: list[Lift] = []
        self.running_lifts: list[RunningLift] = []
        self.bounded: list[Array] = []
        """The placeholders that a constraint has replaced by their functions."""
        self.domains: list[Term] = []
        """The terms of all constraints, whether written or implied."""
        self.confined: set[int] = set()
        """The atoms that have a value only on a domain."""
        self.approximated: list[Node] = []
        """The atoms whose terms may differ from their values on purpose."""
        self.definitions: list[Definition] = []
        self.dual_values: dict[int, DualValues] = {}
        self._positions: dict[tuple[int, ...], Array] = {}
        self._kept: dict[tuple[object, ...], Operator | QuadraticForm | None] = {}
        self._transient = dict(self._kept)
        for variable in tree.variables:
            self._place(variable)
        self.user_slots, self.user_width = list(self.slots.values()), self.width
        self._ends = np.array([slot.stop for slot in self.user_slots])

    def fork(self) -> "Context":
        """A copy that can parse more, and leaves this one as it is."""
        twin = copy.copy(self)
        for name, value in vars(self).items():
            if not name.startswith("_") and isinstance(value, dict | list | set):
                setattr(twin, name, value.copy())
        twin.tree, twin._transient = self.tree.fork(), {}
        return twin

    def parse(self, nodes: list[Node]) -> None:
        """Parse nodes of the tree, which come after their arguments."""
        tree = self.tree
        tree.evaluate_constants(nodes)
        varying = [node for node in nodes if not tree.is_constant(node)]
        for node in varying:
            if kind(node) == "Variable":
                self._place(node)
            elif not is_constraint(node):
                self._find_curvature(node)
        for node in varying:
            self.apply_rule(self, node)

    def include(self, roots: list[Node], source: Node) -> None:
        """Parse expressions and constraints that a rule has made up for the user's `source`."""
        lifts, domains = len(self.lifts), len(self.domains)
        self.parse(self.tree.add(roots, temporary=True))
        for term in self.domains[domains:] + [lift.term for lift in self.lifts[lifts:]]:
            term.sources = [source]

    def stand_in(self, node: Node) -> Node:
        """A variable that is another name for a parsed expression, and hides its curvature."""
        is_nonneg = node.is_nonneg()
        variable = cp.Variable(node.shape, nonneg=is_nonneg)
        self.tree.add([variable], temporary=True)
        self.affines[id(variable)] = self.affine(node)
        return variable

    def _place(self, variable: Node) -> None:
        if variable.id not in self.slots:
            self.slots[variable.id] = Slot(variable, self.width)
            self.width = self.slots[variable.id].stop
        slot = self.slots[variable.id]
        self.affines[id(variable)] = slot.affine
        if slot.imaginary:
            self.imaginary_parts[id(variable)] = slot.imaginary

    def _find_curvature(self, node: Node) -> None:
        curvature = self.tree.curvature(node, self.curved, self._curvature_of_form)
        if not curvature:
            raise cp.DCPError(
                f"Problem does not follow DCP rules: {shorten(node)} is neither convex nor "
                "concave by those rules. Rewrite it, or declare the signs of its Parameters."
            )
        if curvature != AFFINE:
            self.curved[id(node)] = curvature

    def _curvature_of_form(self, node: Node) -> int:
        form = self.form(node)
        return AFFINE if form is None else CONVEX if form.weight[0] > 0 else CONCAVE

    def affine(self, node: Node) -> Affine:
        """The entries of a parsed expression, or their real parts, in row-major order."""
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

    def variable_numbers(self, columns: Array) -> Array:
        """For each column, the place of the user's variable that it belongs to, or one beyond."""
        return np.searchsorted(self._ends, columns, side="right")

    def positions(self, shape: tuple[int, ...]) -> Array:
        if shape not in self._positions:
            self._positions[shape] = np.arange(math.prod(shape)).reshape(shape)
        return self._positions[shape]

    def broadcast(self, node: Node, shape: tuple[int, ...]) -> Affine:
        if node.shape == shape:
            return self.affine(node)
        index = self.positions(node.shape) + np.zeros(shape, dtype=np.intp)
        return self.affine(node).take(index.ravel())

    def reading(self, replacements: dict[int, Affine]) -> "Context":
        """A view for a linear rule, in which some nodes have other entries."""
        view = copy.copy(self)
        view.affines = replacements
        return view

    def new_columns(self, count: int) -> Affine:
        self.width += count
        return Affine.selecting(np.arange(self.width - count, self.width))

    def finite(self, rows: Affine, node: Node) -> Affine:
        if not (rows.is_finite() and np.isfinite(rows.offset).all()):
            raise self.tree.reject_non_finite(node)
        return rows

    def lift(self, function: Function, argument: Affine, node: Node) -> Affine:
        """Placeholders for the value of each group of function(argument)."""
        self.lifts.append(Lift(Term(function, self.finite(argument, node), [node]), self.width))
        return self.new_columns(function.groups)

    def require(self, constraint: Function, argument: Affine, node: Node) -> Term:
        """Add the constraint that the argument lies in a set."""
        self.domains.append(confining(constraint, self.finite(argument, node), [node]))
        return self.domains[-1]

    def _remembered(self, constant: Node, purpose: object, make: Callable[[], Matrix]) -> Matrix:
        store = self._transient if self.tree.has_parameters(constant) else self._kept
        if (id(constant), purpose) not in store:
            store[id(constant), purpose] = make()
        return store[id(constant), purpose]

    def operator(self, constant: Node, transposed: bool, user: Node) -> Operator:
        """A constant vector or matrix as a real linear map, where a vector is a row."""

        def make() -> Operator:
            matrix = self.tree.matrix(constant)
            matrix = (
                matrix.reshape(1, -1) if matrix.ndim == 1 else matrix.T if transposed else matrix
            )
            operator = explicit(side_by_side(matrix) if self.is_complex(constant) else matrix)
            # Scaling needs the column norms anyway, so this check costs no pass of its own.
            if isinstance(operator, Dense) and not np.isfinite(operator.column_squares).all():
                raise self.tree.reject_non_finite(user)
            return operator

        return self._remembered(constant, transposed, make)

    def form(self, node: Node) -> QuadraticForm | None:
        """The function z'Pz of a `quad_form`, with weight -1 if that is concave; None for zero."""
        purpose = "complex form" if node.args[0].is_complex() else "form"
        return self._remembered(node.args[1], purpose, lambda: checked_form(self.tree, node))


def confining(constraint: Function, rows: Affine, sources: list[object]) -> Term:
    """A program's linear constraints say row <= 0 or row == 0, so row >= 0 is turned round."""
    if isinstance(constraint, Piecewise) and (is_turned := constraint.upper < np.inf).any():
        lower = np.where(is_turned, 0.0, constraint.lower)
        constraint = replace(Piecewise.nonpositive(rows.size), lower=lower)
        rows = rows.scaled(np.where(is_turned, -1.0, 1.0))
    return Term(constraint, rows, sources)


def side_by_side(matrix: Matrix) -> Matrix:
    """A complex matrix with each column, or else each row, followed by its imaginary part.

    For a dense one this is how it lies in memory, so nothing is copied.
    """
    if sp.issparse(matrix):
        return sp.kron(matrix.real, [[1, 0]], "csr") + sp.kron(matrix.imag, [[0, 1]], "csr")
    if matrix.flags.f_contiguous and not matrix.flags.c_contiguous:
        return matrix.T.view(float).T
    return np.ascontiguousarray(matrix).view(float)
