"""The presolve passes that substitute columns out: fixed ones, and those defined by an equality."""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Answer, Program, Term
from cvxsliding.splitting.postsolve import (
    WORTHWHILE_FRACTION,
    Reduction,
    Remainder,
    copy_duals,
    dual_of,
    first_of_each,
    linear_constraints,
    marked,
    read_elsewhere,
    value_at,
)

# Dividing a row by an entry this much smaller than its largest would cost the result its digits.
_SMALLEST_PIVOT = 1e-6
# A sum of a few summands that is this much smaller than they are is their rounding.
_CANCELLATION = 8 * EPSILON
# A sum of duals is only as exact as the method that found them, so it counts as zero sooner.
_DUAL_CANCELLATION = 1e-12
# The priority of keeping a column rises with the way in which it is read.
_IN_PRODUCT, _IN_NONSMOOTH, _IN_GROUP = 1, 2, 3


class Substitution:
    """The replacement of some columns by affine functions of the others, in the cost and terms."""

    def __init__(self, program: Program, terms: list[Term], columns: Array, by: Affine) -> None:
        self.old = program
        self.columns = columns
        self.by = by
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
            cost = linear.operator(len(cost)).adjoint(np.ones(1))
            constant = constant + linear.offset[0]
        terms = [self.changed.get(term, term) for term in terms]
        self.program = replace(program, cost=cost, constant=constant, terms=terms)

    def restore(self, answer: Answer) -> Array:
        """Set the columns and the terms' duals, and return the reduced costs of those columns."""
        size = self.old.size
        columns = self.columns
        answer.x[columns] = value_at(self.by, answer.x)
        copy_duals(answer, self.changed)
        reduced_cost = self.old.cost[columns]
        summands = np.abs(reduced_cost)
        for old in self.changed:
            y = dual_of(old, answer)
            entries = old.argument.entries
            reduced_cost = reduced_cost + old.argument.operator(size).adjoint(y)[columns]
            sizes = np.abs(entries.values * y[entries.rows])
            summands += np.bincount(entries.columns, sizes, size)[columns]
        return np.where(np.abs(reduced_cost) > _DUAL_CANCELLATION * summands, reduced_cost, 0.0)


def _absolute(entries: Entries) -> Entries:
    values = np.abs(entries.values)
    return Entries(entries.rows, entries.columns, values, entries.height, entries.one_per_row)


def _composed(outer: Affine, inner: Affine) -> Affine:
    """Return outer(inner(x)), with zeros where summands cancel: noise would pass for a row."""
    direct = inner.mixed(outer.entries).compact()
    entries = direct.entries
    sizes = _absolute(outer.entries)
    summands = sizes.times(_absolute(inner.entries)).compact()
    keys = summands.rows * inner.size + summands.columns
    places = keys.searchsorted(entries.rows * inner.size + entries.columns)
    entries = entries.where(np.abs(entries.values) > _CANCELLATION * summands.values[places])
    products = Affine(Entries.empty(outer.size), outer.offset, outer.chains).after(inner)
    result = Affine.total([Affine(entries, direct.offset, direct.chains), products])
    is_noise = np.abs(result.offset) <= _CANCELLATION * sizes.apply(np.abs(inner.offset))
    offset = np.where(is_noise & (result.entry_counts() == 0), 0.0, result.offset)
    return Affine(result.entries, offset, result.chains)


def substitute_aliases(program: Program) -> Reduction:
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

    def postsolve(answer: Answer) -> None:
        reduced_cost = substitution.restore(answer)
        remainder.restore(answer)[rows] = -reduced_cost / scale

    return substitution.program, postsolve


def _pivots(program: Program, term: Term, is_equality: Array) -> Entries:
    """Return the entries to solve for, each in its own row and in a column no such row shares."""
    size = program.size
    entries = term.argument.entries
    is_free = (program.lower == -np.inf) & (program.upper == np.inf)
    if not is_free.any():
        return Entries.empty(entries.height)
    lengths = term.argument.entry_counts()
    in_rows = np.bincount(entries.columns, minlength=size)
    uses = np.zeros(size)
    for other in program.terms:
        uses += np.bincount(other.argument.entries.columns, minlength=size)
    # A pair only renames a column. A longer row must cause no more fill-in than it removes.
    length, use = lengths[entries.rows], uses[entries.columns]
    has_no_fill = np.where(length < 0, in_rows[entries.columns] == 1, (length - 2) * (use - 2) <= 2)
    options = entries.where(is_equality[entries.rows] & is_free[entries.columns] & has_no_fill)
    if not _is_worthwhile(options.rows, lengths, is_equality):
        return Entries.empty(entries.height)

    priorities = _keep_priorities(program, term)
    largest = np.zeros(entries.height)
    np.maximum.at(largest, entries.rows, np.abs(entries.values))
    length = lengths[options.rows]
    # Under a nonsmooth term, only a renamed column keeps its place in chi and its exact zeros.
    is_safe = ((length > 0) & (length <= 2)) | (priorities[options.columns] < _IN_NONSMOOTH)
    is_stable = np.abs(options.values) >= _SMALLEST_PIVOT * largest[options.rows]
    options = options.where(is_safe & is_stable)
    is_defining = marked(entries.height, options.rows)
    definers = np.bincount(entries.columns[is_defining[entries.rows]], minlength=size)
    is_in_product = read_elsewhere(replace(program, terms=[term]), term)
    options = options.where(((definers == 1) & ~is_in_product)[options.columns])
    order = np.lexsort((-options.columns, uses[options.columns], priorities[options.columns]))
    chosen = order[first_of_each(options.rows[order])]
    if not _is_worthwhile(options.rows[chosen], lengths, is_equality):
        return Entries.empty(entries.height)
    return options.where(marked(len(order), chosen))


def _is_worthwhile(rows: Array, lengths: Array, is_equality: Array) -> bool:
    """Say whether removing these rows pays. It always does if one holds a large operator."""
    is_removed = marked(len(lengths), rows)
    is_many = np.count_nonzero(is_removed) >= WORTHWHILE_FRACTION * np.count_nonzero(is_equality)
    return bool(is_many or (lengths[is_removed] < 0).any())


def _keep_priorities(program: Program, constraints: Term) -> Array:
    """Rank how much each column gains from being read as it is. The lowest is substituted."""
    priorities = np.zeros(program.size, dtype=np.intp)
    for term in program.terms:
        function, argument = term.function, term.argument
        if term is constraints or (function.is_smooth and function.domain() is None):
            readers = [chain.right for chain in argument.chains]
            priority = _IN_PRODUCT
        else:
            readers = [argument]
            priority = _IN_NONSMOOTH if function.width == 1 else _IN_GROUP
        for reader in readers:
            columns = reader.columns()
            priorities[columns] = np.maximum(priorities[columns], priority)
    return priorities


def remove_fixed_columns(program: Program) -> Reduction:
    """Replace each column whose bounds meet by its value."""
    is_fixed = program.lower == program.upper
    if not is_fixed.any():
        return None
    is_read = read_elsewhere(program)
    if np.count_nonzero(is_fixed & is_read) < WORTHWHILE_FRACTION * np.count_nonzero(is_read):
        return None
    # On a domain's boundary, a term has no gradient from which to restore the bounds' duals.
    plain = [t for t in program.terms if t.function.domain() is None or t.function.is_constraint]
    columns = np.flatnonzero(is_fixed & ~read_elsewhere(program, *plain))
    if not len(columns):
        return None
    values = Affine.constant(program.lower[columns])
    substitution = Substitution(program, program.terms, columns, values)

    def postsolve(answer: Answer) -> None:
        answer.bound_duals[columns] = -substitution.restore(answer)

    return substitution.program, postsolve
