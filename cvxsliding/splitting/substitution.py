"""Passes that replace columns by what an equality or their bounds say they are."""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Answer, Program, Term
from cvxsliding.splitting.postsolve import (
    WORTHWHILE_SHARE,
    Pass,
    Remainder,
    dual_of,
    first_of_each,
    linear_constraints,
    marked,
    read_elsewhere,
)

# Dividing a row by an entry this much smaller than its largest would cost the result its digits.
_SMALLEST_PIVOT = 1e-6
# A sum of a few summands that is this much smaller than they are is their rounding.
_CANCELLED = 8 * EPSILON
# The same for a sum of duals, which are only as exact as the method that found them.
_BALANCED = 1e-12


class Substitution:
    """Some columns replaced by affine functions of the others, in the cost and in some terms."""

    def __init__(self, program: Program, terms: list[Term], columns: Array, by: Affine) -> None:
        self.old, self.columns, self.by = program, columns, by
        is_replaced = marked(program.size, columns)
        kept = Affine.selecting(np.arange(program.size)).without(is_replaced)
        whole = Affine.total([kept, by.moved(columns, program.size)])
        self.changed = {
            term: replace(term, argument=_composed(term.argument, whole))
            for term in terms
            if is_replaced[term.argument.columns()].any()
        }
        cost, constant = program.cost, program.constant
        if cost[columns].any():
            linear = _composed(Affine(Entries.of(cost[None]), np.zeros(1)), whole)
            cost, constant = (
                linear.operator(len(cost)).adjoint(np.ones(1)),
                constant + linear.offset[0],
            )
        terms = [self.changed.get(term, term) for term in terms]
        self.program = replace(program, cost=cost, constant=constant, terms=terms)

    def restore(self, answer: Answer) -> Array:
        """Set the columns and the terms' duals. Returns the Lagrangian's slope in those columns."""
        size, columns = self.old.size, self.columns
        answer.x[columns] = self.by.operator(size).apply(answer.x) + self.by.offset
        slope = self.old.cost[columns]
        summands = np.abs(slope)
        for old, new in self.changed.items():
            if new in answer.duals:
                answer.duals[old] = answer.duals[new]
            y, entries = dual_of(old, answer), old.argument.entries
            slope = slope + old.argument.operator(size).adjoint(y)[columns]
            sizes = np.abs(entries.values * y[entries.rows])
            summands += np.bincount(entries.columns, sizes, size)[columns]
        return np.where(np.abs(slope) > _BALANCED * summands, slope, 0.0)


def _absolute(entries: Entries) -> Entries:
    values = np.abs(entries.values)
    return Entries(entries.rows, entries.columns, values, entries.height, entries.one_per_row)


def _composed(outer: Affine, inner: Affine) -> Affine:
    """outer(inner(x)), with zeros where summands cancel: noise would pass for a constraint."""
    direct, sizes = inner.mixed(outer.entries).compact(), _absolute(outer.entries)
    entries, summands = direct.entries, sizes.times(_absolute(inner.entries)).compact()
    keys = summands.rows * inner.size + summands.columns
    places = keys.searchsorted(entries.rows * inner.size + entries.columns)
    entries = entries.where(np.abs(entries.values) > _CANCELLED * summands.values[places])
    products = Affine(Entries.empty(outer.size), outer.offset, outer.chains).after(inner)
    result = Affine.total([Affine(entries, direct.offset, direct.chains), products])
    is_noise = np.abs(result.offset) <= _CANCELLED * sizes.apply(np.abs(inner.offset))
    offset = np.where(is_noise & (result.entry_counts() == 0), 0.0, result.offset)
    return Affine(result.entries, offset, result.chains)


def substitute_aliases(program: Program) -> Pass:
    """Solve equalities for free columns that they only define, like `residual == A @ x - b`."""
    if (found := linear_constraints(program)) is None or not found[1].any():
        return None
    term, is_equality = found
    pivots = _pivots(program, term, is_equality)
    if not len(pivots.rows):
        return None
    rows, columns, scale = pivots.rows, pivots.columns, pivots.values
    definitions = term.argument.take(rows).without(marked(program.size, columns)).scaled(-1 / scale)
    remainder = Remainder(program, term, marked(term.argument.size, rows))
    substitution = Substitution(program, remainder.others + remainder.own, columns, definitions)

    def undo(answer: Answer) -> None:
        slope = substitution.restore(answer)
        remainder.restore(answer)[rows] = -slope / scale

    return substitution.program, undo


def _pivots(program: Program, term: Term, is_equality: Array) -> Entries:
    """Entries to solve for, each in a row of its own and in a column that no other such row has."""
    size, entries = program.size, term.argument.entries
    is_free = (program.lower == -np.inf) & (program.upper == np.inf)
    if not is_free.any():
        return Entries.empty(entries.height)
    lengths = term.argument.entry_counts()
    uses, in_rows = np.zeros(size), np.bincount(entries.columns, minlength=size)
    for other in program.terms:
        uses += np.bincount(other.argument.entries.columns, minlength=size)
    # A pair only renames a column. A longer row must put no more entries in than it takes out.
    length, use = lengths[entries.rows], uses[entries.columns]
    is_lean = np.where(length < 0, in_rows[entries.columns] == 1, (length - 2) * (use - 2) <= 2)
    options = entries.where(is_equality[entries.rows] & is_free[entries.columns] & is_lean)
    if not _is_worthwhile(options.rows, lengths, is_equality):
        return Entries.empty(entries.height)

    largest, ties = np.zeros(entries.height), _ties(program, term)
    np.maximum.at(largest, entries.rows, np.abs(entries.values))
    length, tie = lengths[options.rows], ties[options.columns]
    # Under a nonsmooth term, only a renamed column keeps its place in chi and its exact zeros.
    is_safe = ((length > 0) & (length <= 2)) | (tie < _ROUGH)
    options = options.where(
        is_safe & (np.abs(options.values) >= _SMALLEST_PIVOT * largest[options.rows])
    )
    is_defining = marked(entries.height, options.rows)
    definers = np.bincount(entries.columns[is_defining[entries.rows]], minlength=size)
    is_in_product = read_elsewhere(replace(program, terms=[term]), term)
    options = options.where(((definers == 1) & ~is_in_product)[options.columns])
    order = np.lexsort((-options.columns, uses[options.columns], ties[options.columns]))
    chosen = order[first_of_each(options.rows[order])]
    if not _is_worthwhile(options.rows[chosen], lengths, is_equality):
        return Entries.empty(entries.height)
    return options.where(marked(len(order), chosen))


def _is_worthwhile(rows: Array, lengths: Array, is_equality: Array) -> bool:
    """It always is to take a large operator out of the constraints."""
    is_removed = marked(len(lengths), rows)
    is_many = np.count_nonzero(is_removed) >= WORTHWHILE_SHARE * np.count_nonzero(is_equality)
    return bool(is_many or (lengths[is_removed] < 0).any())


_IN_PRODUCT, _ROUGH, _IN_GROUP = 1, 2, 3


def _ties(program: Program, constraints: Term) -> Array:
    """How much each column gains from being read as it is. The least tied is replaced."""
    ties = np.zeros(program.size, dtype=np.intp)
    for term in program.terms:
        function, argument = term.function, term.argument
        if term is constraints or (function.is_smooth and function.domain() is None):
            readers, tie = [chain.right for chain in argument.chains], _IN_PRODUCT
        else:
            readers, tie = [argument], _ROUGH if function.width == 1 else _IN_GROUP
        for reader in readers:
            columns = reader.columns()
            ties[columns] = np.maximum(ties[columns], tie)
    return ties


def remove_fixed_columns(program: Program) -> Pass:
    """A column whose bounds meet is a constant."""
    is_fixed = program.lower == program.upper
    if not is_fixed.any():
        return None
    is_read = read_elsewhere(program)
    if np.count_nonzero(is_fixed & is_read) < WORTHWHILE_SHARE * np.count_nonzero(is_read):
        return None
    # At the edge of a domain, a term has no gradient from which to restore the bounds' duals.
    plain = [
        term
        for term in program.terms
        if term.function.domain() is None or term.function.is_constraint
    ]
    columns = np.flatnonzero(is_fixed & ~read_elsewhere(program, *plain))
    if not len(columns):
        return None
    values = Affine.constant(program.lower[columns])
    substitution = Substitution(program, program.terms, columns, values)

    def undo(answer: Answer) -> None:
        answer.bound_duals[columns] = -substitution.restore(answer)

    return substitution.program, undo
