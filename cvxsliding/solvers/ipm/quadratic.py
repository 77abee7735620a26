"""The part of the objective that is not written as rows."""

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array
from cvxsliding.functions.quadratic_form import QuadraticForm
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries

# A dense form up to this width is as cheap among the sparse entries.
_WIDEST_INLINED = 100


class QuadraticObjective:
    """The function cost'x + sum(ridge (x - centre)^2) / 2, plus the quadratic forms.

    Its Hessian is the sum of `sparse_diagonal`, the off-diagonal `edges` and the dense `blocks`.
    """

    def __init__(
        self, f: Smooth, levels: list[Affine], forms: list[tuple[QuadraticForm, Affine]], size: int
    ) -> None:
        self.cost, self.ridge, self.centre = np.zeros((3, size))
        own = slice(len(f.cost))
        self.cost[own], self.ridge[own], self.centre[own] = f.cost, f.ridge, f.centre
        self.constant = f.constant + sum(level.offset[0] for level in levels)
        for level in levels:
            self.cost += level.operator(size).adjoint(np.ones(1))
        self._forms = [(form, rows.operator(size), rows.offset) for form, rows in forms]
        self.is_linear = not (forms or f.ridge.any())
        self.blocks: list[tuple[Array, Array]] = []
        parts = [Entries.empty(size)]
        for form, rows in forms:
            columns, hessian = _hessian(form, rows.entries.compact())
            if sp.issparse(hessian) or len(columns) <= _WIDEST_INLINED:
                own_entries = Entries.of(hessian)
                places = columns[own_entries.rows], columns[own_entries.columns]
                parts.append(Entries(*places, own_entries.values, size))
            else:
                self.blocks.append((columns, hessian))
        entries = Entries.total(parts).compact()
        self.edges = entries.where(entries.rows < entries.columns)
        on_diagonal = entries.where(entries.rows == entries.columns)
        self.sparse_diagonal = self.ridge + on_diagonal.apply(np.ones(size))
        self.diagonal = self.sparse_diagonal.copy()
        for columns, hessian in self.blocks:
            self.diagonal[columns] += hessian.diagonal()

    def linearised(self, x: Array) -> tuple[float, Array]:
        """Return the value without the constant, and the gradient."""
        if self.is_linear:
            return float(self.cost @ x), self.cost
        ridge_gradient = self.ridge * (x - self.centre)
        value = self.cost @ x + ridge_gradient @ (x - self.centre) / 2
        gradient = self.cost + ridge_gradient
        for form, operator, offset in self._forms:
            own, slope = form.linearised(operator.apply(x) + offset)
            value, gradient = value + own, gradient + operator.adjoint(slope)
        return float(value), gradient

    def hessian_product(self, direction: Array) -> Array:
        product = self.ridge * direction
        for form, operator, _ in self._forms:
            product += operator.adjoint(form.subgradient(operator.apply(direction)))
        return product


def _hessian(form: QuadraticForm, entries: Entries) -> tuple[Array, Array]:
    """Return the columns that a form reads, and its Hessian on those."""
    hessian = 2 * form.weight[0] * form.matrix
    columns, places = np.unique(entries.columns, return_inverse=True)
    if entries.one_per_row and len(columns) == entries.height and (entries.values == 1).all():
        return entries.columns, hessian
    mixing = Entries(entries.rows, places, entries.values, entries.height).csr(len(columns))
    return columns, mixing.T @ (mixing.T @ hessian).T
