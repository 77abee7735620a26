"""Where each CVXPY variable sits in the stacked vector x."""

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix, dense
from cvxsliding.frontend.errors import Node, shorten, unsupported
from cvxsliding.frontend.tree import parameter_value
from cvxsliding.operators.affine import Affine

_REFUSED = {
    "boolean": "it is boolean, and only continuous variables are supported",
    "integer": "it is integer, and only continuous variables are supported",
    "complex": "it is complex",
    "imag": "it is complex",
    "hermitian": "it is complex",
    "PSD": "semidefinite variables are not supported",
    "NSD": "semidefinite variables are not supported",
}


class Slot:
    """One variable. Symmetric entries share a column, and structural zeros have none."""

    def __init__(self, variable: Node, start: int) -> None:
        for attribute, reason in _REFUSED.items():
            if variable.attributes.get(attribute):
                raise unsupported(variable, reason)
        self.variable = variable
        self.present, numbers = self._layout()
        self.columns = start + numbers
        self.stop = start + int(numbers.max(initial=-1)) + 1
        self.affine = Affine.selecting(self.columns)
        if len(self.present) < variable.size:
            self.affine = self.affine.moved(self.present, variable.size)

    def _layout(self) -> tuple[Array, Array]:
        variable = self.variable
        present = np.arange(variable.size)
        if variable.attributes["symmetric"]:
            grid = present.reshape(variable.shape)
            mirrored = np.minimum(grid, grid.swapaxes(-1, -2)).ravel()
            return present, np.unique(mirrored, return_inverse=True)[1]
        if variable.attributes["diag"]:
            present = present[:: variable.shape[0] + 1]
        elif getattr(variable, "sparse_idx", None) is not None:
            present = np.unique(present.reshape(variable.shape)[tuple(variable.sparse_idx)])
        return present, np.arange(len(present))

    def _entries(self, value: Matrix) -> Array:
        return np.broadcast_to(dense(value), self.variable.shape).ravel()[self.present]

    def restrict(self, lower: Array, upper: Array) -> None:
        """Tighten the bounds of x by the variable's attributes."""
        attributes = self.variable.attributes
        if attributes["nonneg"] or attributes["pos"]:
            lower[self.columns] = 0.0
        if attributes["nonpos"] or attributes["neg"]:
            upper[self.columns] = 0.0
        if attributes.get("bounds") is None:
            return
        sides = zip(self.variable.bounds, (np.maximum, np.minimum), (lower, upper), strict=True)
        for side, tighten, bounds in sides:
            values = self._entries(parameter_value(side) if hasattr(side, "args") else side)
            if np.isnan(values).any():
                raise ValueError(
                    f"The bounds of {shorten(self.variable)} hold NaN. Use inf instead."
                )
            tighten.at(bounds, self.columns, values)

    def read_start(self, x: Array) -> None:
        variable = self.variable
        is_sparse = getattr(variable, "sparse_idx", None) is not None
        value = variable.value_sparse if is_sparse else variable.value
        if value is not None:
            entries = self._entries(value)
            x[self.columns] = np.where(np.isfinite(entries), entries, 0.0)

    def value(self, x: Array) -> Array:
        flat = np.zeros(self.variable.size)
        flat[self.present] = x[self.columns]
        return flat.reshape(self.variable.shape)

    def stored_value(self, x: Array) -> Matrix:
        """The value in the form that stock solvers store."""
        if self.variable.attributes["diag"]:
            return sp.diags_array(x[self.columns])
        return self.value(x)


def lay_out(variables: list[Node]) -> list[Slot]:
    slots: list[Slot] = []
    for variable in variables:
        slots.append(Slot(variable, slots[-1].stop if slots else 0))
    return slots
