"""The assignment of each group of each term to f, to chi or to h.

Smooth terms go to f. A term goes to chi if it reads the variables directly, and its prox composes
exactly with the stages that chi has so far (see `model/proximable.py`). The rest is h.
"""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import EPSILON, Array, fill_zeros
from cvxsliding.functions.balls import Ball
from cvxsliding.functions.epigraph import Epigraph
from cvxsliding.functions.euclidean import Norm2
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.functions.square import Square
from cvxsliding.model.blocks import Block, Blocks
from cvxsliding.model.budget import Budget
from cvxsliding.model.isotonic import MonotoneChains
from cvxsliding.model.losses import loss_for
from cvxsliding.model.model import Model
from cvxsliding.model.proximable import (
    Differences,
    DomainStage,
    Groups,
    Kinks,
    Proximable,
    slopes_of,
)
from cvxsliding.model.smooth import Smooth, Tally
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Program, Term
from cvxsliding.splitting.postsolve import marked

# Below this many differences, loading the compiled prox takes longer than it can ever save.
_FEWEST_DIFFERENCES = 128
# Fewer links than this, among other constraints, are not worth a stage of their own.
_FEWEST_LINKS = 128


class Assignment:
    """The record of which groups of a merged program's terms f and chi have claimed."""

    def __init__(self, program: Program, as_published: bool, tally: Tally) -> None:
        """With `as_published`, chi is what the paper allows.

        Its prox is then exact for one step in all coordinates, and nonsmooth penalties go to h.
        """
        self.program = program
        self.size = program.size
        self._as_published = as_published
        self._unclaimed = {term: np.ones(term.function.groups, bool) for term in program.terms}
        self.origins: dict[Block, tuple[Term, Array]] = {}
        """The term from which each block comes, and its rows there."""
        self.ridge_terms: list[Term] = []
        # These columns belong to a stage of chi that no other may overlap.
        self._taken = np.zeros(self.size, dtype=bool)
        # These come first: a slope that is infinite at a boundary suits a prox better than f.
        self._domain_stages: list[DomainStage] = []
        for term in program.terms:
            if not term.function.is_spectral:
                self._claim_domain_stage(term, self._taken)
        f = self._smooth(tally)
        chi = self._proximable()
        h = Blocks([block for term in program.terms for block in self._rest(term)], self.size)
        self.model = Model(f, h, chi)

    def _claim(self, term: Term, groups: Array) -> Block:
        self._unclaimed[term][groups] = False
        block = Block.of(term.restricted(groups), self.size)
        self.origins[block] = term, term.function.group_rows(groups)
        return block

    def _rest(self, term: Term) -> list[Block]:
        groups = np.flatnonzero(self._unclaimed[term])
        return [self._claim(term, groups)] if len(groups) else []

    def _smooth(self, tally: Tally) -> Smooth:
        """Return f. The squares of single variables add up to its ridge."""
        terms = [term for term in self.program.terms if term.function.is_smooth]
        ridge = np.zeros(self.size)
        moments = np.zeros(self.size)
        squares = []
        for term in (term for term in terms if isinstance(term.function, Square)):
            single = _singles(term)
            if len(single.rows):
                self._unclaimed[term][single.rows] = False
                self.ridge_terms.append(term.restricted(single.rows))
                weights = term.function.smoothness()[single.rows] * single.values**2
                targets = -term.argument.offset[single.rows] / single.values
                ridge += np.bincount(single.columns, weights, self.size)
                moments += np.bincount(single.columns, weights * targets, self.size)
                squares.append((single.columns, weights, targets))
        centre = moments / fill_zeros(ridge)
        minimum = sum(w @ (targets - centre[columns]) ** 2 / 2 for columns, w, targets in squares)
        losses = [loss_for(block) for term in terms for block in self._rest(term)]
        constant = self.program.constant + minimum
        return Smooth(constant, self.program.cost, ridge, centre, losses, tally)

    def _proximable(self) -> Proximable:
        """Return chi, whose stages claim their terms in order of precedence."""
        terms = [term for term in self.program.terms if not term.function.is_smooth]
        constraints = [term for term in terms if term.function.is_constraint]
        penalties = (
            [] if self._as_published else [term for term in terms if term not in constraints]
        )
        kinked = [t for t in penalties if isinstance(t.function, Piecewise) and t.function.is_kink]
        kinks = self._kinks(kinked[0]) if kinked else None
        for term in terms:
            if term.function.is_spectral:
                has_kink = kinks.left != kinks.right if kinks else False
                self._claim_domain_stage(term, self._taken | has_kink)
        groups = []
        for term in constraints + penalties:
            if not (isinstance(term.function, Piecewise | Epigraph) or term.function.domain()):
                groups += self._groups(term, kinks)
        order = None
        for term in constraints:
            if isinstance(term.function, Piecewise):
                order = order or self._order(term, kinks)
        differences = self._differences(kinked[0], kinks) if kinked else None
        lower, upper = self.program.lower, self.program.upper
        chi = Proximable(lower, upper, differences, kinks, groups, None, order, self._domain_stages)
        budget = self._budget(constraints, chi)
        return replace(chi, budget=budget) if budget else chi

    def _kinks(self, term: Term) -> Kinks | None:
        single = _singles(term)
        single = single.where(~self._taken[single.columns]) if self._domain_stages else single
        if not len(single.rows):
            return None
        # Each coordinate gets one kink, preferably at zero, which makes its zeros exact.
        places = -term.argument.offset[single.rows] / single.values + 0.0
        at = np.zeros(self.size)
        if places.any():
            order = (places != 0).argsort(kind="stable")
            first = order[np.unique(single.columns[order], return_index=True)[1]]
            at[single.columns[first]] = places[first]
            # Kinks at one place add up, as those of a symmetric matrix's mirrored entries do.
            single = single.where(places == at[single.columns])
        block = self._claim(term, single.rows)
        columns, scale = single.columns, single.values
        left, right = (np.bincount(columns, side, self.size) for side in slopes_of(block, scale))
        return Kinks(block, columns, scale, at, left, right)

    def _claim_domain_stage(self, term: Term, unavailable: Array) -> None:
        function = term.function
        if function.domain() is None:
            return
        columns, scale = _by_row(_singles(term))
        lower, upper = self.program.lower[columns], self.program.upper[columns]
        fits = (scale != 0) & ~unavailable[columns]
        if function.width > 1:
            least, most = np.sort([scale * lower, scale * upper], axis=0) + term.argument.offset
            fits &= (most == np.inf) & np.where(
                function.interior_direction() > 0, least <= 0, least == -np.inf
            )
        if block := self._claim_groups(term, columns, scale, fits):
            _, rows = self.origins[block]
            stage = DomainStage(block, columns[rows], scale[rows], lower[rows], upper[rows])
            self._domain_stages.append(stage)

    def _claim_groups(self, term: Term, columns: Array, scale: Array, fits: Array) -> Block | None:
        """Claim the groups whose rows all fit, and read columns that no earlier row reads."""
        function = term.function
        if self._as_published:
            # A prox needs equal steps across a group, which one step gives only to equal scales.
            fits = fits & (np.abs(scale) >= (1 - 4 * EPSILON) * function.pooled(np.abs(scale)))
        rows = np.flatnonzero(function.everywhere(fits))
        is_first_use = marked(function.size, rows[_first_uses(columns[rows])])
        groups = np.flatnonzero(function.grouped(is_first_use).all(axis=1))
        if not len(groups):
            return None
        self._taken[columns[function.group_rows(groups)]] = True
        return self._claim(term, groups)

    def _groups(self, term: Term, kinks: Kinks | None) -> list[Groups]:
        function = term.function
        single = _singles(term)
        if len(single.rows) < function.width:
            return []
        columns, scale = _by_row(single)
        lower, upper = self.program.lower[columns], self.program.upper[columns]
        is_free = np.isinf(lower) & np.isinf(upper)
        # A sign-symmetric prox keeps signs and zeros, so sign constraints can go before it.
        keeps_signs = function.is_sign_symmetric & (term.argument.offset == 0)
        only_signs = ((lower == 0) | np.isinf(lower)) & ((upper == 0) | np.isinf(upper))
        fits = (scale != 0) & ~self._taken[columns] & (is_free | (keeps_signs & only_signs))
        if kinks:
            # Only a prox that scales its whole group commutes with soft thresholding.
            is_euclidean = isinstance(function, Norm2) or (
                isinstance(function, Ball) and function.p == 2
            )
            commutes = is_euclidean & keeps_signs & (kinks.at[columns] == 0)
            fits &= (kinks.left == kinks.right)[columns] | commutes
        if block := self._claim_groups(term, columns, scale, fits):
            _, rows = self.origins[block]
            return [Groups(block, columns[rows], scale[rows])]
        return []

    def _are_neighbours(self, pairs: Entries, kinks: Kinks | None) -> Array:
        """Mark the rows of two entries that are a difference which a first stage may take.

        The later stages of the prox keep two coordinates in order only if they treat both alike.
        """
        first, second = pairs.columns[::2], pairs.columns[1::2]
        fits = (pairs.values[::2] == -pairs.values[1::2]) & ~self._taken[first]
        fits &= ~self._taken[second]
        of_kinks = (kinks.at, kinks.left, kinks.right) if kinks else ()
        for values in (self.program.lower, self.program.upper, *of_kinks):
            if values.min() < values.max():
                fits &= values[first] == values[second]
        return fits

    def _differences(self, term: Term, kinks: Kinks | None) -> Differences | None:
        """Claim the rows |x[j + 1] - x[j]|."""
        function = term.function
        assert isinstance(function, Piecewise)
        pairs = _pairs(term, function.lower == -function.upper, _FEWEST_DIFFERENCES)
        if pairs is None:
            return None
        first, second = pairs.columns[::2], pairs.columns[1::2]
        chosen = np.flatnonzero((second == first + 1) & self._are_neighbours(pairs, kinks))
        chosen = chosen[_first_uses(first[chosen])]
        if len(chosen) < _FEWEST_DIFFERENCES:
            return None
        rows = pairs.rows[::2][chosen]
        scale = pairs.values[1::2][chosen]
        penalties = np.zeros(self.size - 1)
        penalties[first[chosen]] = np.abs(scale) * function.upper[rows]
        return Differences(self._claim(term, rows), first[chosen], scale, penalties)

    def _order(self, term: Term, kinks: Kinks | None) -> MonotoneChains | None:
        """Claim the rows x[low] <= x[high] of the commonest stride, as along an array's axis."""
        assert isinstance(term.function, Piecewise)
        fewest = min(_FEWEST_LINKS, term.function.size)
        pairs = _pairs(term, term.function.lower == 0, fewest)
        if pairs is None:
            return None
        first, second = pairs.columns[::2], pairs.columns[1::2]
        values = pairs.values[::2]
        low, high = np.where(values > 0, first, second), np.where(values > 0, second, first)
        fits = self._are_neighbours(pairs, kinks)
        strides = high - low + self.size
        chosen = np.flatnonzero(fits & (strides == np.bincount(strides, fits).argmax()))
        chosen = chosen[_first_uses(low[chosen])]
        if len(chosen) < fewest:
            return None
        block = self._claim(term, pairs.rows[::2][chosen])
        order = MonotoneChains.along(block, low[chosen], high[chosen], np.abs(values[chosen]))
        self._taken[order.columns] = True
        return order

    def _budget(self, constraints: list[Term], chi: Proximable) -> Budget | None:
        """Claim the last constraint left, if it is one linear row. All iterates then meet it."""
        left = [term for term in constraints if self._unclaimed[term].any()]
        if len(left) != 1 or any(block.function.is_constraint for block in chi.blocks):
            return None
        if any(stage.block.function.is_spectral for stage in chi.domain_stages):
            return (
                None  # its domain may leave no feasible point, and each trial costs a decomposition
            )
        function, argument = left[0].function, left[0].argument
        if not isinstance(function, Piecewise) or argument.size > 1:
            return None
        normal = argument.operator(self.size).adjoint(np.ones(1))
        total = -argument.offset[0]
        is_equality = bool(function.lower[0] < 0)
        for sign in (1.0, -1.0) if is_equality else (1.0,):
            row = sign * normal
            least = (row * np.where(row > 0, chi.lower, np.where(row < 0, chi.upper, 0.0))).sum()
            if not (normal.any() and least < sign * total - 1e-9 * abs(total)):
                return None
        return Budget(self._claim(left[0], np.zeros(1, dtype=np.intp)), normal, total, is_equality)


def _first_uses(columns: Array) -> Array | slice:
    """Return the position at which each column first occurs, in increasing order."""
    if (columns[1:] > columns[:-1]).all():
        return slice(None)
    return np.sort(np.unique(columns, return_index=True)[1])


def _pairs(term: Term, is_eligible: Array, fewest: int) -> Entries | None:
    """Return the eligible rows with two entries and no constant, if there are enough of them."""
    argument = term.argument
    is_pair = is_eligible & (argument.entry_counts() == 2) & (argument.offset == 0)
    if is_pair.sum() < fewest:
        return None
    return argument.entries.where(is_pair[argument.entries.rows])


def _singles(term: Term) -> Entries:
    """Return the entries that are alone in their rows."""
    entries = term.argument.entries
    if entries.one_per_row and not term.argument.chains:
        return entries
    return entries.where((term.argument.entry_counts() == 1)[entries.rows])


def _by_row(single: Entries) -> tuple[Array, Array]:
    """Return each row's column and factor. The factor is zero where a row has no single entry."""
    columns = np.zeros(single.height, dtype=np.intp)
    scale = np.zeros(single.height)
    columns[single.rows], scale[single.rows] = single.columns, single.values
    return columns, scale
