"""Which groups of which terms go to f, to chi and to h."""

import numpy as np

from cvxsliding.arrays import EPSILON, Array, fill_zeros
from cvxsliding.functions.balls import Ball
from cvxsliding.functions.base import Function
from cvxsliding.functions.epigraph import Epigraph
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.square import Square
from cvxsliding.model.blocks import Block
from cvxsliding.model.budget import Budget, least_products
from cvxsliding.model.isotonic import Order
from cvxsliding.model.losses import loss_for
from cvxsliding.model.proximable import (
    Differences,
    DomainStage,
    Groups,
    Kinks,
    Proximable,
    slopes_of,
)
from cvxsliding.model.smooth import Smooth
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Program, Term

# Below this many differences, loading the compiled prox takes longer than it can ever save.
_FEWEST_DIFFERENCES = 128
# Fewer links than this, among other constraints, are not worth a stage of their own.
_FEWEST_LINKS = 128


class Assignment:
    """Hands out the groups of a merged program's terms. What nothing claims is h."""

    def __init__(self, program: Program, has_one_step: bool = False) -> None:
        """With `has_one_step`, chi's prox must be exact for the same step in all coordinates."""
        self.program, self.size, self._has_one_step = program, program.size, has_one_step
        self.unclaimed = {term: np.ones(term.function.groups, bool) for term in program.terms}
        self.origins: dict[Block, tuple[Term, Array]] = {}
        self.ridge_terms: list[Term] = []
        self._taken = np.zeros(self.size, dtype=bool)
        # These come first: a slope that is infinite at an edge is better in a prox than in f.
        entrywise = [term for term in program.terms if not term.function.is_spectral]
        self._domain_stages = [
            stage for term in entrywise for stage in self._domain_stage(term, self._taken)
        ]

    def _claim(self, term: Term, groups: Array) -> Block:
        self.unclaimed[term][groups] = False
        block = Block.of(term.restricted(groups), self.size)
        self.origins[block] = term, term.function.group_rows(groups)
        return block

    def _rest(self, term: Term) -> list[Block]:
        groups = np.flatnonzero(self.unclaimed[term])
        return [self._claim(term, groups)] if len(groups) else []

    def remaining(self) -> list[Block]:
        return [block for term in self.program.terms for block in self._rest(term)]

    def smooth(self) -> Smooth:
        terms = [term for term in self.program.terms if term.function.is_smooth]
        ridge, pull, squares = np.zeros(self.size), np.zeros(self.size), []
        for term in terms:
            if isinstance(term.function, Square) and len((single := _singles(term)).rows):
                self.unclaimed[term][single.rows] = False
                self.ridge_terms.append(term.restricted(single.rows))
                weights = term.function.smoothness()[single.rows] * single.values**2
                targets = -term.argument.offset[single.rows] / single.values
                ridge += np.bincount(single.columns, weights, self.size)
                pull += np.bincount(single.columns, weights * targets, self.size)
                squares.append((single.columns, weights, targets))
        centre = pull / fill_zeros(ridge)
        spread = sum(w @ (targets - centre[columns]) ** 2 / 2 for columns, w, targets in squares)
        losses = [loss_for(block) for term in terms for block in self._rest(term)]
        return Smooth(self.program.constant + spread, self.program.cost, ridge, centre, losses)

    def proximable(self, sets_only: bool) -> Proximable:
        """With `sets_only`, nonsmooth penalties are left for h, as the paper has them."""
        chi = Proximable(
            self.program.lower, self.program.upper, domain_stages=list(self._domain_stages)
        )
        rough = [term for term in self.program.terms if not term.function.is_smooth]
        kinked = [t for t in rough if isinstance(t.function, Piecewise) and t.function.is_kink]
        taken = self._taken
        if kinked and not sets_only:
            chi.kinks = self._kinks(kinked[0])
        for term in (term for term in rough if term.function.is_spectral):
            has_kink = chi.kinks.left != chi.kinks.right if chi.kinks else False
            chi.domain_stages += self._domain_stage(term, taken | has_kink)
        for term in sorted(rough, key=lambda one: not one.function.is_constraint):
            simple = isinstance(term.function, Piecewise | Epigraph) or term.function.domain()
            if not simple and (term.function.is_constraint or not sets_only):
                chi.groups += self._groups(term, chi, taken)
        for term in rough:
            if isinstance(term.function, Piecewise) and term.function.is_constraint:
                chi.order = chi.order or self._order(term, chi, taken)
        if kinked and not sets_only:
            chi.differences = self._differences(kinked[0], chi, taken)
        chi.budget = self._budget([term for term in rough if term.function.is_constraint], chi)
        return chi

    def _kinks(self, term: Term) -> Kinks | None:
        single = _singles(term)
        single = single.where(~self._taken[single.columns]) if self._domain_stages else single
        if not len(single.rows):
            return None
        # One place for each coordinate, and preferably zero, which makes its zeros exact.
        places = -term.argument.offset[single.rows] / single.values + 0.0
        at = np.zeros(self.size)
        if places.any():
            order = (places != 0).argsort(kind="stable")
            first = order[np.unique(single.columns[order], return_index=True)[1]]
            at[single.columns[first]] = places[first]
            # Kinks at one place add up, as those of a symmetric matrix's mirrored entries do.
            single = single.where(places == at[single.columns])
        block, columns, scale = self._claim(term, single.rows), single.columns, single.values
        left, right = (np.bincount(columns, side, self.size) for side in slopes_of(block, scale))
        return Kinks(block, columns, scale, at, left, right)

    def _domain_stage(self, term: Term, unavailable: Array) -> list[DomainStage]:
        function = term.function
        if function.domain() is None:
            return []
        columns, scale = _by_row(_singles(term))
        lower, upper = self.program.lower[columns], self.program.upper[columns]
        fits = (scale != 0) & ~unavailable[columns]
        if function.width > 1:
            least, most = np.sort([scale * lower, scale * upper], axis=0) + term.argument.offset
            fits &= (most == np.inf) & np.where(
                function.interior_direction() > 0, least <= 0, least == -np.inf
            )
        groups = _disjoint_groups(function, columns, fits & self._takes_steps(function, scale))
        if not len(groups):
            return []
        rows = function.group_rows(groups)
        self._taken[columns[rows]] = True
        block = self._claim(term, groups)
        return [DomainStage(block, columns[rows], scale[rows], lower[rows], upper[rows])]

    def _takes_steps(self, function: Function, scale: Array) -> Array | bool:
        """A prox needs equal steps across a group, which one step gives only to equal scales."""
        if not self._has_one_step:
            return True
        return np.abs(scale) >= (1 - 4 * EPSILON) * function.pooled(np.abs(scale))

    def _groups(self, term: Term, chi: Proximable, taken: Array) -> list[Groups]:
        function, single = term.function, _singles(term)
        if len(single.rows) < function.width:
            return []
        columns, scale = _by_row(single)
        lower, upper = chi.lower[columns], chi.upper[columns]
        is_free = np.isinf(lower) & np.isinf(upper)
        # A sign-symmetric prox keeps signs and zeros, so sign constraints can go before it.
        keeps_signs = function.is_sign_symmetric & (term.argument.offset == 0)
        only_signs = ((lower == 0) | np.isinf(lower)) & ((upper == 0) | np.isinf(upper))
        fits = (scale != 0) & ~taken[columns] & (is_free | (keeps_signs & only_signs))
        if kinks := chi.kinks:
            # Only a prox that scales its whole group commutes with soft thresholding.
            is_round = isinstance(function, Norm2) or (
                isinstance(function, Ball) and function.p == 2
            )
            commutes = is_round & keeps_signs & (kinks.at[columns] == 0)
            fits &= (kinks.left == kinks.right)[columns] | commutes
        groups = _disjoint_groups(function, columns, fits & self._takes_steps(function, scale))
        if not len(groups):
            return []
        rows = function.group_rows(groups)
        taken[columns[rows]] = True
        return [Groups(self._claim(term, groups), columns[rows], scale[rows])]

    def _differences(self, term: Term, chi: Proximable, taken: Array) -> Differences | None:
        function, entries = term.function, term.argument.entries
        assert isinstance(function, Piecewise)
        is_pair = (term.argument.entry_counts() == 2) & (term.argument.offset == 0)
        is_pair &= function.lower == -function.upper
        if is_pair.sum() < _FEWEST_DIFFERENCES:
            return None
        pairs = entries.where(is_pair[entries.rows])
        rows, first, second = pairs.rows[::2], pairs.columns[::2], pairs.columns[1::2]
        fits = (second == first + 1) & (pairs.values[::2] == -pairs.values[1::2])
        fits &= ~taken[first] & ~taken[second] & _are_alike(chi, first, second)
        chosen = np.flatnonzero(fits)
        chosen = chosen[_first_uses(first[chosen])]
        if len(chosen) < _FEWEST_DIFFERENCES:
            return None
        scale, penalties = pairs.values[1::2][chosen], np.zeros(self.size - 1)
        penalties[first[chosen]] = np.abs(scale) * function.upper[rows[chosen]]
        return Differences(self._claim(term, rows[chosen]), first[chosen], scale, penalties)

    def _order(self, term: Term, chi: Proximable, taken: Array) -> Order | None:
        """The rows x[low] <= x[high] of the commonest stride, as along one axis of an array."""
        function, entries = term.function, term.argument.entries
        assert isinstance(function, Piecewise)
        fewest = min(_FEWEST_LINKS, function.size)
        is_pair = (term.argument.entry_counts() == 2) & (term.argument.offset == 0)
        is_pair &= function.lower == 0
        if is_pair.sum() < fewest:
            return None
        pairs = entries.where(is_pair[entries.rows])
        first, second, values = pairs.columns[::2], pairs.columns[1::2], pairs.values[::2]
        low, high = np.where(values > 0, first, second), np.where(values > 0, second, first)
        fits = (values == -pairs.values[1::2]) & ~taken[low] & ~taken[high]
        fits &= _are_alike(chi, low, high)
        strides = high - low + self.size
        chosen = np.flatnonzero(fits & (strides == np.bincount(strides, fits).argmax()))
        chosen = chosen[_first_uses(low[chosen])]
        if len(chosen) < fewest:
            return None
        block = self._claim(term, pairs.rows[::2][chosen])
        order = Order.along(block, low[chosen], high[chosen], np.abs(values[chosen]))
        taken[order.columns] = True
        return order

    def _budget(self, constraints: list[Term], chi: Proximable) -> Budget | None:
        """The last constraint left, if it is one linear row: every iterate is then feasible."""
        left = [term for term in constraints if self.unclaimed[term].any()]
        if len(left) != 1 or any(block.function.is_constraint for block in chi.blocks):
            return None
        if any(stage.block.function.is_spectral for stage in chi.domain_stages):
            return None  # its domain may leave no room, and each trial costs a decomposition
        function, argument = left[0].function, left[0].argument
        if not isinstance(function, Piecewise) or argument.size > 1:
            return None
        normal, total = argument.operator(self.size).adjoint(np.ones(1)), -argument.offset[0]
        is_equality = bool(function.lower[0] < 0)
        for sign in (1.0, -1.0) if is_equality else (1.0,):
            least = least_products(sign * normal, chi.lower, chi.upper).sum()
            if not (normal.any() and least < sign * total - 1e-9 * abs(total)):
                return None
        return Budget(self._claim(left[0], np.zeros(1, dtype=np.intp)), normal, total, is_equality)


def _first_uses(columns: Array) -> Array | slice:
    """The position at which each column first occurs, in order."""
    if (columns[1:] > columns[:-1]).all():
        return slice(None)
    return np.sort(np.unique(columns, return_index=True)[1])


def _are_alike(chi: Proximable, first: Array, second: Array) -> Array:
    """The later stages of the prox keep two entries in order only if they treat both alike."""
    kinks = (chi.kinks.at, chi.kinks.left, chi.kinks.right) if chi.kinks else ()
    are_alike = np.ones(len(first), dtype=bool)
    for values in (chi.lower, chi.upper, *kinks):
        if values.min() < values.max():
            are_alike &= values[first] == values[second]
    return are_alike


def _singles(term: Term) -> Entries:
    """The entries that are alone in their rows."""
    entries = term.argument.entries
    if entries.one_per_row and not term.argument.chains:
        return entries
    return entries.where((term.argument.entry_counts() == 1)[entries.rows])


def _by_row(single: Entries) -> tuple[Array, Array]:
    """Each row's column and factor, which is zero where the row has no single entry."""
    columns, scale = np.zeros(single.height, dtype=np.intp), np.zeros(single.height)
    columns[single.rows], scale[single.rows] = single.columns, single.values
    return columns, scale


def _disjoint_groups(function: Function, columns: Array, fits: Array) -> Array:
    """The groups whose rows all fit, and read columns that no earlier row reads."""
    rows = np.flatnonzero(function.everywhere(fits))
    is_first_use = np.zeros(function.size, dtype=bool)
    is_first_use[rows[_first_uses(columns[rows])]] = True
    return np.flatnonzero(function.grouped(is_first_use).all(axis=1))
