"""The state of one parse, which the rules for atoms read and extend."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array
from cvxsliding.frontend.errors import Node, kind, shorten
from cvxsliding.frontend.tree import CONCAVE, CONVEX, Tree
from cvxsliding.frontend.variables import Slot, lay_out
from cvxsliding.functions.base import Function
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.base import Operator
from cvxsliding.operators.definiteness import diagonal_share, symmetric_part
from cvxsliding.operators.explicit import Dense, Sparse
from cvxsliding.program import Term


@dataclass
class Reusable:
    """What no Parameter can change, by the id of its node, kept from one solve to the next."""

    slots: list[Slot] = field(default_factory=list)
    affines: dict[int, Affine] = field(default_factory=dict)
    operators: dict[tuple[int, bool], Operator] = field(default_factory=dict)
    forms: dict[int, QuadraticForm] = field(default_factory=dict)


@dataclass
class Lift:
    """A nonlinear atom, which the expressions above it see as placeholder columns of x."""

    term: Term
    start: int

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.term.function.groups)


class Context:
    def __init__(self, tree: Tree, reusable: Reusable) -> None:
        if not reusable.slots:
            reusable.slots = lay_out(tree.variables)
        self.tree, self.reusable = tree, reusable
        self._transient = Reusable()
        self.width = self.user_width = reusable.slots[-1].stop if reusable.slots else 0
        self.affines = {id(slot.variable): slot.affine for slot in reusable.slots}
        self.lifts: list[Lift] = []
        self.domains: list[Term] = []
        self._positions: dict[tuple[int, ...], Array] = {}
        self.curved = tree.curvatures(
            lambda node: CONVEX if self.form(node).weight[0] > 0 else CONCAVE
        )

    def _store(self, node: Node) -> Reusable:
        return self._transient if self.tree.has_parameters(node) else self.reusable

    def affine(self, node: Node) -> Affine:
        """The entries of an expression that is parsed already, in row-major order."""
        if id(node) not in self.affines:
            self.affines[id(node)] = Affine.constant(self.tree.array(node).ravel())
        return self.affines[id(node)]

    def positions(self, shape: tuple[int, ...]) -> Array:
        if shape not in self._positions:
            self._positions[shape] = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        return self._positions[shape]

    def broadcast(self, node: Node, shape: tuple[int, ...]) -> Affine:
        if node.shape == shape:
            return self.affine(node)
        index = self.positions(node.shape) + np.zeros(shape, dtype=np.intp)
        return self.affine(node).take(index.ravel())

    def new_columns(self, count: int) -> Affine:
        self.width += count
        return Affine.selecting(np.arange(self.width - count, self.width))

    def lift(self, function: Function, argument: Affine, node: Node) -> Affine:
        """Placeholders for the value of each group of function(argument)."""
        if not (argument.is_finite() and np.isfinite(argument.offset).all()):
            raise self.tree.reject_non_finite(node)
        self.lifts.append(Lift(Term(function, argument, [node]), self.width))
        return self.new_columns(function.groups)

    def operator(self, constant: Node, transposed: bool, user: Node) -> Operator:
        """A constant vector or matrix as a linear map, where a vector is a row."""
        operators, key = self._store(constant).operators, (id(constant), transposed)
        if key not in operators:
            matrix = self.tree.matrix(constant)
            matrix = (
                matrix.reshape(1, -1) if matrix.ndim == 1 else matrix.T if transposed else matrix
            )
            operator = Sparse(matrix) if sp.issparse(matrix) else Dense(matrix)
            # Scaling needs the column norms anyway, so this check costs no pass of its own.
            if isinstance(operator, Dense) and not np.isfinite(operator.column_squares).all():
                raise self.tree.reject_non_finite(user)
            operators[key] = operator
        return operators[key]

    def form(self, node: Node) -> QuadraticForm:
        """The function z'Pz of a `quad_form`, with weight -1 if that is concave."""
        constant = node.args[1]
        forms = self._store(constant).forms
        if id(constant) not in forms:
            forms[id(constant)] = self._checked_form(node)
        return forms[id(constant)]

    def _checked_form(self, node: Node) -> QuadraticForm:
        constant = node.args[1]
        if not self.tree.is_constant(constant):
            raise cp.DCPError(f"Problem does not follow DCP rules: {shorten(node)} is cubic.")
        matrix = self.tree.matrix(constant)
        if not np.isfinite(matrix @ np.ones(matrix.shape[1])).all():
            raise self.tree.reject_non_finite(node)
        matrix = symmetric_part(matrix)
        sign = -1.0 if matrix.diagonal().sum() < 0 and kind(constant) != "psd_wrap" else 1.0
        share = diagonal_share(matrix, sign)
        if share is None:
            raise cp.DCPError(
                f"The matrix of {shorten(node)} is not positive semidefinite: it has a negative "
                "eigenvalue beyond rounding, so the problem is not convex. Clip its eigenvalues "
                "at zero or add a multiple of the identity."
            )
        return QuadraticForm(np.array([sign]), matrix.shape[0], matrix, share)
