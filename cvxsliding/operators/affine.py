"""Affine maps under construction: sparse entries, plus large operators held by reference."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cvxsliding.arrays import Array, add_up, dense, join
from cvxsliding.operators.base import Operator
from cvxsliding.operators.composite import Sum, product
from cvxsliding.operators.entries import Entries
from cvxsliding.operators.explicit import Dense, Sparse
from cvxsliding.operators.nested import NestedProduct

# An operator this small is multiplied out: holding it by reference would cost a call per product.
INLINE_ENTRIES = 4096
# A sparse matrix with this many entries, in rows this long, is data and is held by reference.
# Smaller or thinner ones are structure, such as differences, which the splitting must see.
_FEWEST_DATA_ENTRIES = 1 << 16
_SHORTEST_DATA_ROW = 8
# A product of dense matrices that takes more multiplications, some 30 ms, is one of large data.
_MOST_MULTIPLICATIONS = 1e9


class Chain(NamedTuple):
    """The linear map left @ core @ right, around a large core. The offset of `right` is ignored."""

    left: Entries
    core: Operator
    right: "Affine"


class Affine:
    """The immutable map x -> entries @ x + sum of chains @ x + offset."""

    __slots__ = ("chains", "entries", "offset", "size")

    def __init__(self, entries: Entries, offset: Array, chains: tuple[Chain, ...] = ()) -> None:
        self.entries = entries
        self.offset = offset
        self.chains = chains
        self.size = len(offset)

    @classmethod
    def constant(cls, values: Array) -> "Affine":
        return cls(Entries.empty(len(values)), values)

    @classmethod
    def selecting(cls, columns: Array) -> "Affine":
        """Return the map x -> x[columns]."""
        return cls(Entries.selecting(columns), np.zeros(len(columns)))

    @classmethod
    def total(cls, parts: Sequence["Affine"]) -> "Affine":
        """Return the sum of maps of equal size."""
        offset = add_up(part.offset for part in parts)
        chains = _merged(chain for part in parts for chain in part.chains)
        return cls(Entries.total([part.entries for part in parts]), offset, chains)

    @classmethod
    def stacked(cls, parts: Sequence["Affine"]) -> "Affine":
        if len(parts) == 1:
            return parts[0]
        offset = np.concatenate([part.offset for part in parts])
        chains = []
        start = 0
        for part in parts:
            for left, core, right in part.chains:
                moved = left.moved(np.arange(start, start + part.size), len(offset))
                chains.append(Chain(moved, core, right))
            start += part.size
        return cls(Entries.stacked([part.entries for part in parts]), offset, _merged(chains))

    def _mix_rows(self, change: Callable[[Entries], Entries], offset: Array) -> "Affine":
        if not self.chains:
            return Affine(change(self.entries), offset)
        chains = [Chain(change(left), core, right) for left, core, right in self.chains]
        return Affine(change(self.entries), offset, tuple(c for c in chains if len(c.left.rows)))

    def scaled(self, factor: Array | float) -> "Affine":
        return self._mix_rows(lambda part: part.scaled(factor), self.offset * factor)

    def shifted(self, offset: Array | float) -> "Affine":
        return Affine(self.entries, self.offset + offset, self.chains)

    def minus(self, other: "Affine") -> "Affine":
        if other.is_constant:
            return self.shifted(-other.offset)
        return Affine.total([self, other.scaled(-1.0)])

    def take(self, index: Array) -> "Affine":
        return self._mix_rows(lambda part: part.take(index), self.offset[index])

    def moved(self, target: Array, size: int) -> "Affine":
        """Return the map of `size` rows in which row i is added into row target[i]."""
        offset = np.bincount(target, self.offset, size).astype(float, copy=False)
        return self._mix_rows(lambda part: part.moved(target, size), offset)

    def summed(self) -> "Affine":
        """Return the sum of all rows."""
        return self.moved(np.zeros(self.size, dtype=np.intp), 1)

    def mixed(self, matrix: Entries) -> "Affine":
        """Return the product matrix @ self."""
        return self._mix_rows(matrix.times, matrix.apply(self.offset))

    def through(self, core: Operator) -> "Affine":
        """Return the product core @ self."""
        if _is_multiplied_out(core):
            return self.mixed(Entries.of(core.matrix()))
        height = core.shape[0]
        offset = core.apply(self.offset) if self.offset.any() else np.zeros(height)
        if self._feeds_little_of(core):
            own = self.entries
            picked = Entries(np.arange(len(own.rows)), own.columns, own.values, len(own.rows), True)
            return Affine(Entries.of(core.column_block(own.rows)).times(picked), offset)
        fused = self._fused_with(core)
        if fused is not None:
            return fused.shifted(offset)
        chain = Chain(Entries.selecting(np.arange(height)), core, self)
        return Affine(Entries.empty(height), offset, (chain,))

    def _fused_with(self, core: Operator) -> "Affine | None":
        """Return the linear part of core @ self as one dense matrix, if no larger than both.

        A recurrence such as x = A @ x + B @ u would otherwise nest one product in each step.
        """
        cores = [core, *(chain.core for chain in self.chains)]
        if not (self.chains and all(isinstance(one, Dense) for one in cores)):
            return None
        if any(chain.right.chains for chain in self.chains):
            return None
        columns = np.unique(self.columns())
        stored = len(self.entries.rows) + sum(one.stored for one in cores)
        multiplications = max(core.shape) * self.size * len(columns)
        is_smaller = 0 < core.shape[0] * len(columns) <= stored
        if not (is_smaller and multiplications <= _MOST_MULTIPLICATIONS):
            return None
        number = np.zeros(columns[-1] + 1, dtype=np.intp)
        number[columns] = np.arange(len(columns))
        inner = self.renumbered(number).operator(len(columns)).matrix()
        fused = Dense(core.matrix() @ dense(inner))
        if not np.isfinite(fused.column_squares).all():  # the factors' own checks name the cause
            return None
        return Affine.selecting(columns).through(fused)

    def _feeds_little_of(self, core: Operator) -> bool:
        """Return whether the product has fewer entries than this has rows, as in V @ diag(x)."""
        if self.chains or not core.has_columns:
            return False
        return 0 < len(self.entries.rows) * core.stored <= self.size**2

    def inlined(self) -> "Affine":
        """Return the same map with every sparse core multiplied out."""
        sparse = [chain for chain in self.chains if isinstance(chain.core, Sparse)]
        if not sparse:
            return self
        others = tuple(chain for chain in self.chains if not isinstance(chain.core, Sparse))
        parts = [
            right.shifted(-right.offset).inlined().mixed(Entries.of(core.matrix())).mixed(left)
            for left, core, right in sparse
        ]
        return Affine.total([Affine(self.entries, self.offset, others), *parts])

    def without(self, dropped: Array) -> "Affine":
        """Return the map without the columns that a mask marks. Chains must not read those."""
        return Affine(self.entries.where(~dropped[self.entries.columns]), self.offset, self.chains)

    def compact(self) -> "Affine":
        return self._mix_rows(Entries.compact, self.offset)

    @property
    def is_constant(self) -> bool:
        return not (self.chains or len(self.entries.rows))

    def columns(self) -> Array:
        """Return every column that is read, possibly more than once."""
        return join([self.entries.columns, *(chain.right.columns() for chain in self.chains)])

    def entry_counts(self) -> Array:
        """Return the entries in each row of a compact map, and -1 for rows that a chain feeds."""
        counts = np.bincount(self.entries.rows, minlength=self.size)
        for chain in self.chains:
            counts[chain.left.rows] = -1
        return counts

    def renumbered(self, number: Array) -> "Affine":
        """Return the map with column j moved to number[j], or dropped where that is negative."""
        old = self.entries
        new = Entries(old.rows, number[old.columns], old.values, old.height, old.one_per_row)
        if len(new.columns) and new.columns.min() < 0:
            new = new.where(new.columns >= 0)
        chains = (Chain(left, core, right.renumbered(number)) for left, core, right in self.chains)
        return Affine(new, self.offset, tuple(chains))

    def trimmed(self) -> "Affine":
        """Return the same map with each explicit core copied down to the columns that are fed."""
        chains = []
        for left, core, right in self.chains:
            needed = np.flatnonzero(right.entry_counts())
            if not isinstance(core, Dense | Sparse) or len(needed) == right.size:
                chains.append(Chain(left, core, right.compact()))
            elif len(needed):
                chains.append(Chain(left, core.columns(needed), right.take(needed).compact()))
        return Affine(self.entries, self.offset, tuple(chains))

    def after(self, inner: "Affine") -> "Affine":
        """Return the composition x -> self(inner(x))."""
        parts = [inner.mixed(self.entries).shifted(self.offset)]
        for left, core, right in self.chains:
            linear = right.shifted(-right.offset)
            parts.append(linear.after(inner).through(core).mixed(left))
        return Affine.total(parts)

    def operator(self, width: int) -> Operator:
        """Return the linear part."""
        return self._operator(width, is_outermost=True)

    def _operator(self, width: int, is_outermost: bool) -> Operator:
        parts = []
        for left, core, right in self.chains:
            factors = [core, right._operator(width, is_outermost=False)]
            if is_outermost and right.chains:  # probes at every depth would take quadratic time
                factors = [NestedProduct(*factors)]
            parts.append(product(left.compact().operator(core.shape[0]), *factors))
        if len(self.entries.rows) or not parts:
            parts.append(self.entries.operator(width))
        return parts[0] if len(parts) == 1 else Sum(parts)

    def has_linear_part_of(self, other: "Affine") -> bool:
        """Return whether the two are built alike. Equal maps built differently may fail."""
        return (
            self.entries.equals(other.entries)
            and len(self.chains) == len(other.chains)
            and all(
                a.core is b.core and a.left.equals(b.left) and a.right.has_linear_part_of(b.right)
                for a, b in zip(self.chains, other.chains, strict=True)
            )
        )

    def is_finite(self) -> bool:
        """Return whether the linear part is finite. The cores check themselves."""
        return bool(np.isfinite(self.entries.values).all()) and all(
            np.isfinite(left.values).all() and right.is_finite() for left, _, right in self.chains
        )


def _is_multiplied_out(core: Operator) -> bool:
    """Return whether an operator is copied into entries rather than held by reference."""
    if isinstance(core, Sparse):
        is_data = core.stored >= max(_FEWEST_DATA_ENTRIES, _SHORTEST_DATA_ROW * core.shape[0])
        # The entries of a map are checked later, where the error can name the user's expression.
        return not (is_data and core.shape[0] > 1 and core.is_finite)
    thin = core.stored <= (1 if isinstance(core, Dense) else 4) * max(core.shape)
    return thin or core.stored <= INLINE_ENTRIES


def _merged(chains: Iterable[Chain]) -> tuple[Chain, ...]:
    """Return one chain for each product that several have in common, as rows of A @ x do."""
    shared: dict[tuple[int, int], list[Chain]] = {}
    for chain in chains:
        shared.setdefault((id(chain.core), id(chain.right)), []).append(chain)
    return tuple(
        same[0]._replace(left=Entries.total([chain.left for chain in same]))
        for same in shared.values()
    )
