"""Where each CVXPY variable sits in the stacked vector x."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix, dense
from cvxsliding.frontend.errors import not_continuous, shorten, unsupported
from cvxsliding.frontend.nodes import Node
from cvxsliding.frontend.parsing.evaluation import parameter_value
from cvxsliding.operators.affine import Affine


class _Part(NamedTuple):
    """The real or the imaginary part: entry present[i] is signs[i] * x[columns[i]]."""

    present: Array
    columns: Array
    signs: Array | float = 1.0

    def affine(self, size: int) -> Affine:
        entries = Affine.selecting(self.columns).scaled(self.signs)
        return entries if len(self.present) == size else entries.moved(self.present, size)


class Slot:
    """One variable. Mirrored entries share a column, and structural zeros have none."""

    def __init__(self, variable: Node, start: int) -> None:
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise not_continuous(variable)
        _check_is_ordered(variable)
        self.variable, self.start = variable, start
        self._real, self._imaginary = self._lay_out()
        self.columns = self._real.columns
        self.affine = self._real.affine(variable.size)
        self.imaginary = self._imaginary.affine(variable.size) if self._imaginary else None
        parts = filter(None, (self._real, self._imaginary))
        self.stop = max(int(part.columns.max(initial=start - 1)) for part in parts) + 1

    @property
    def definiteness(self) -> int:
        """1 for a positive semidefinite variable, -1 for a negative one, otherwise 0."""
        return bool(self.variable.attributes["PSD"]) - bool(self.variable.attributes["NSD"])

    def _lay_out(self) -> tuple[_Part, _Part | None]:
        attributes = self.variable.attributes
        present = self._pattern()
        if attributes["symmetric"] or attributes["hermitian"] or self.definiteness:
            return self._lay_out_mirrored(present)
        numbers = np.arange(len(present))
        if attributes["imag"]:
            return _Part(present[:0], numbers[:0]), _Part(present, self.start + numbers)
        if attributes["complex"]:  # side by side, so that a modulus reads one run of x
            columns = self.start + 2 * numbers
            return _Part(present, columns), _Part(present, columns + 1)
        return _Part(present, self.start + numbers), None

    def _lay_out_mirrored(self, present: Array) -> tuple[_Part, _Part | None]:
        """The imaginary part is symmetric if X = X', and skew if X = X^H, as a definite X is."""
        variable = self.variable
        attributes = variable.attributes
        mirror = np.arange(variable.size).reshape(variable.shape).swapaxes(-1, -2).ravel()
        present = present[np.isin(mirror[present], present)]
        real = _mirrored(present[:0] if attributes["imag"] else present, mirror, self.start)
        if not variable.is_complex():
            return real, None
        start = int(real.columns.max(initial=self.start - 1)) + 1
        if not (attributes["hermitian"] or self.definiteness):
            return real, _mirrored(present, mirror, start)
        off = present[:0] if attributes["symmetric"] else present[present != mirror[present]]
        skew = _mirrored(off, mirror, start)
        return real, skew._replace(signs=np.sign(mirror[off] - off).astype(float))

    def _pattern(self) -> Array:
        variable = self.variable
        if variable.attributes["diag"]:
            return np.arange(0, variable.size, variable.shape[0] + 1)
        if getattr(variable, "sparse_idx", None) is not None:
            return np.unique(
                np.arange(variable.size).reshape(variable.shape)[tuple(variable.sparse_idx)]
            )
        return np.arange(variable.size)

    def _entries(self, value: Matrix, part: _Part) -> Array:
        return np.broadcast_to(dense(value), self.variable.shape).ravel()[part.present]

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
            given = parameter_value(side) if hasattr(side, "args") else side
            values = self._entries(given, self._real)
            if np.imag(values).any():
                raise ValueError(
                    f"The bounds of {shorten(self.variable)} are complex, and complex numbers "
                    "have no order. Pass their real parts or their moduli."
                )
            if np.isnan(values).any():
                raise ValueError(
                    f"The bounds of {shorten(self.variable)} hold NaN. Use inf instead."
                )
            tighten.at(bounds, self.columns, values.real.astype(float))

    def read_start(self, x: Array) -> None:
        variable = self.variable
        is_sparse = getattr(variable, "sparse_idx", None) is not None
        value = variable.value_sparse if is_sparse else variable.value
        if value is None:
            return
        for part, read in ((self._real, np.real), (self._imaginary, np.imag)):
            if part:
                entries = part.signs * read(self._entries(value, part))
                x[part.columns] = np.where(np.isfinite(entries), entries, 0.0)

    def value(self, x: Array) -> Array:
        flat = np.zeros(self.variable.size, complex if self._imaginary else float)
        flat[self._real.present] = x[self.columns]
        if part := self._imaginary:
            flat.imag[part.present] = part.signs * x[part.columns]
        return flat.reshape(self.variable.shape)

    def stored_value(self, x: Array) -> Matrix:
        """The value in the form that stock solvers store."""
        value = self.value(x)
        return (
            sp.diags_array(value.diagonal().copy()) if self.variable.attributes["diag"] else value
        )


def _check_is_ordered(variable: Node) -> None:
    """Refuse a sign or bounds on a complex variable."""
    for name in ("nonneg", "nonpos", "pos", "neg", "bounds"):
        if variable.is_complex() and variable.attributes.get(name):
            raise unsupported(
                variable,
                f"it is complex, and its attribute {name} has a meaning only for real numbers; "
                "a constraint on cp.real or cp.imag of it has one",
            )


def _mirrored(present: Array, mirror: Array, start: int) -> _Part:
    numbers = np.unique(np.minimum(present, mirror[present]), return_inverse=True)[1]
    return _Part(present, start + numbers)
