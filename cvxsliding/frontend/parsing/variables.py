"""Where each CVXPY variable sits in the stacked vector x."""

import copy
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxsliding.arrays import Array, Matrix, dense
from cvxsliding.frontend.errors import check_is_continuous, shorten, unsupported
from cvxsliding.frontend.nodes import Node
from cvxsliding.frontend.parsing.evaluation import has_sparsity, parameter_value
from cvxsliding.operators.affine import Affine


class _Component(NamedTuple):
    """The real or the imaginary part: entry present[i] is signs[i] * x[columns[i]]."""

    present: Array
    columns: Array
    signs: Array | float = 1.0

    def affine(self, size: int) -> Affine:
        entries = Affine.selecting(self.columns).scaled(self.signs)
        return entries if len(self.present) == size else entries.moved(self.present, size)


class Slot:
    """The columns of one variable. Mirrored entries share one, and structural zeros have none."""

    def __init__(self, variable: Node, start: int) -> None:
        check_is_continuous(variable)
        _check_is_ordered(variable)
        self.variable = variable
        self.start = start
        self._real, self._imaginary = self._lay_out()
        self.columns = self._real.columns
        self.affine = self._real.affine(variable.size)
        self.imaginary = self._imaginary.affine(variable.size) if self._imaginary else None
        parts = filter(None, (self._real, self._imaginary))
        self.stop = max(int(part.columns.max(initial=start - 1)) for part in parts) + 1

    @property
    def definiteness(self) -> int:
        """The sign of a semidefinite variable: 1 for PSD, -1 for NSD, and otherwise 0."""
        return bool(self.variable.attributes["PSD"]) - bool(self.variable.attributes["NSD"])

    def _lay_out(self) -> tuple[_Component, _Component | None]:
        """Return the real part, and the imaginary part if there is one."""
        attributes = self.variable.attributes
        present = self._pattern()
        if attributes["symmetric"] or attributes["hermitian"] or self.definiteness:
            return self._lay_out_mirrored(present)
        numbers = np.arange(len(present))
        if attributes["imag"]:
            return _Component(present[:0], numbers[:0]), _Component(present, self.start + numbers)
        if attributes["complex"]:  # side by side, so that a modulus reads one run of x
            columns = self.start + 2 * numbers
            return _Component(present, columns), _Component(present, columns + 1)
        return _Component(present, self.start + numbers), None

    def _lay_out_mirrored(self, present: Array) -> tuple[_Component, _Component | None]:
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
        """Return the row-major positions of the entries that are no structural zeros."""
        variable = self.variable
        if variable.attributes["diag"]:
            return np.arange(0, variable.size, variable.shape[0] + 1)
        if has_sparsity(variable):
            positions = np.arange(variable.size).reshape(variable.shape)
            return np.unique(positions[tuple(variable.sparse_idx)])
        return np.arange(variable.size)

    def _entries(self, value: Matrix, part: _Component) -> Array:
        return np.broadcast_to(dense(value), self.variable.shape).ravel()[part.present]

    def tighten_bounds(self, lower: Array, upper: Array) -> None:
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
        """Copy the variable's value into x, if it has one."""
        value = self.variable.value_sparse if has_sparsity(self.variable) else self.variable.value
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
        """Return the value in the form that stock solvers store."""
        value = self.value(x)
        is_diagonal = self.variable.attributes["diag"]
        return sp.diags_array(value.diagonal().copy()) if is_diagonal else value


class ColumnLayout:
    """The columns of x: those of the user's variables, and then those that the rules add."""

    def __init__(self, variables: list[Node]) -> None:
        self.width = 0
        self.slots: dict[int, Slot] = {}
        """The slot of each variable, by CVXPY's `id`."""
        for variable in variables:
            self.place(variable)
        self.user_slots = list(self.slots.values())
        self.user_width = self.width
        self._ends = np.array([slot.stop for slot in self.user_slots])

    def fork(self) -> "ColumnLayout":
        twin = copy.copy(self)
        twin.slots = dict(self.slots)
        return twin

    def place(self, variable: Node) -> Slot:
        """Return the variable's slot, which is appended if it has none yet."""
        if variable.id not in self.slots:
            self.slots[variable.id] = Slot(variable, self.width)
            self.width = self.slots[variable.id].stop
        return self.slots[variable.id]

    def new(self, count: int) -> Affine:
        """Append columns that belong to no variable, and return the map that selects them."""
        self.width += count
        return Affine.selecting(np.arange(self.width - count, self.width))

    def variable_numbers(self, columns: Array) -> Array:
        """Return the index in `user_slots` for each column, or their count for an added one."""
        return np.searchsorted(self._ends, columns, side="right")


def _check_is_ordered(variable: Node) -> None:
    """Refuse a sign or bounds on a complex variable."""
    for name in ("nonneg", "nonpos", "pos", "neg", "bounds"):
        if variable.is_complex() and variable.attributes.get(name):
            raise unsupported(
                variable,
                f"it is complex, and its attribute {name} has a meaning only for real numbers; "
                "a constraint on cp.real or cp.imag of it has one",
            )


def _mirrored(present: Array, mirror: Array, start: int) -> _Component:
    """Return a component in which each entry shares its column with its mirror image."""
    numbers = np.unique(np.minimum(present, mirror[present]), return_inverse=True)[1]
    return _Component(present, start + numbers)
