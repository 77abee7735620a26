"""The presolve passes that join what a model has split into a positive and a negative part."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Answer, Program, Term
from cvxsliding.splitting.postsolve import (
    Reduction,
    Remainder,
    copy_duals,
    first_of_each,
    linear_constraints,
    marked,
    read_elsewhere,
    value_at,
)


def fold_split_residuals(program: Program) -> Reduction:
    """Turn `row == over - under` into a kink in the row, if the two parts only carry a cost."""
    if (found := linear_constraints(program)) is None or not program.cost.any():
        return None
    term, is_equality = found
    # The side is 1 for a column that is bounded only below, -1 only above, and otherwise 0.
    side = np.isfinite(program.lower).astype(float) - np.isfinite(program.upper)
    bound = np.where(side > 0, program.lower, program.upper)
    is_part = (side != 0) & (side * program.cost >= 0)
    if not (is_part.any() and is_equality.any()):
        return None
    entries = term.argument.entries
    is_part &= np.bincount(entries.columns, minlength=program.size) == 1
    is_part &= ~read_elsewhere(program, term)
    parts = entries.where(is_part[entries.columns] & is_equality[entries.rows])
    lowers = parts.values * side[parts.columns] < 0
    over, under = np.flatnonzero(lowers), np.flatnonzero(~lowers)
    rows, i, j = np.intersect1d(parts.rows[over], parts.rows[under], return_indices=True)
    pairs = np.stack([over[i], under[j]])
    is_priced = program.cost[parts.columns[pairs]].any(axis=0)
    rows, pairs = rows[is_priced], pairs[:, is_priced]
    if not len(rows):
        return None

    columns, values = parts.columns[pairs], parts.values[pairs]
    slopes = -program.cost[columns] / values + 0.0
    residual = term.argument.take(rows).without(marked(program.size, columns))
    residual = residual.shifted((values * bound[columns]).sum(axis=0))
    kink = Term(Piecewise(slopes[1], slopes[0], np.zeros(len(rows))), residual, term.sources)
    remainder = Remainder(program, term, marked(entries.height, rows))

    def postsolve(answer: Answer) -> None:
        z = value_at(residual, answer.x)
        y = answer.duals[kink]
        signed_parts = np.stack([np.maximum(z, 0.0), np.minimum(z, 0.0)])
        answer.x[columns] = bound[columns] - signed_parts / values
        answer.bound_duals[columns] = values * (slopes - y)
        remainder.restore(answer)[rows] = y

    cost, constant = _without_costs(program, columns.ravel(), bound[columns.ravel()])
    terms = [*remainder.others, *remainder.own, kink]
    return replace(program, cost=cost, constant=constant, terms=terms), postsolve


def join_split_variables(program: Program) -> Reduction:
    """Turn two columns that are only read as `plus - minus` into one free column with a kink."""
    is_part = np.isfinite(program.lower) & (program.upper == np.inf)
    if np.count_nonzero(is_part) < 2:
        return None
    plus, minus = _opposite_columns(program, is_part)
    is_bounded = program.cost[plus] + program.cost[minus] >= 0
    plus, minus = plus[is_bounded], minus[is_bounded]
    if not len(plus):
        return None

    # The column of `plus` holds the difference. Its slopes on either side include the cost.
    at = program.lower[plus] - program.lower[minus]
    linear = clip(np.zeros(len(plus)), -program.cost[minus], program.cost[plus])
    left, right = -program.cost[minus] - linear, program.cost[plus] - linear
    kinked = np.flatnonzero(left < right)
    both = np.concatenate([plus, minus])
    function = Piecewise(left[kinked], right[kinked], np.zeros(len(kinked)))
    argument = Affine.selecting(plus[kinked]).shifted(-at[kinked])
    kinks = [Term(function, argument, [])] if len(kinked) else []
    number = np.where(marked(program.size, minus), -1, np.arange(program.size))
    terms = {old: replace(old, argument=old.argument.renumbered(number)) for old in program.terms}

    def postsolve(answer: Answer) -> None:
        excess = answer.x[plus] - at
        answer.x[both] = program.lower[both] + np.maximum(np.concatenate([excess, -excess]), 0.0)
        y = np.zeros(len(plus))
        for kink in kinks:
            y[kinked] = answer.duals[kink]
        answer.bound_duals[plus], answer.bound_duals[minus] = y - right, left - y
        copy_duals(answer, terms)

    cost, constant = _without_costs(program, both, program.lower[both])
    cost[plus] = linear
    constant -= linear @ at
    lower = np.where(marked(program.size, plus), -np.inf, program.lower)
    simpler = replace(program, cost=cost, constant=constant, lower=lower)
    return replace(simpler, terms=[*terms.values(), *kinks]), postsolve


def _without_costs(program: Program, columns: Array, values: Array) -> tuple[Array, float]:
    """Return the cost and the constant, with some columns' cost at these values in the constant."""
    cost = program.cost.copy()
    cost[columns] = 0.0
    return cost, program.constant + program.cost[columns] @ values


def _readers(argument: Affine) -> Iterator[Entries]:
    """Yield every sparse matrix that is applied to x itself."""
    yield argument.entries
    for chain in argument.chains:
        yield from _readers(chain.right)


def _opposite_columns(program: Program, is_part: Array) -> tuple[Array, Array]:
    """Return disjoint pairs of marked columns that are exact opposites in every term."""
    readers = [entries for term in program.terms for entries in _readers(term.argument)]
    fingerprints = np.zeros(program.size)
    start = 1
    for entries in readers:
        if not entries.one_per_row and entries.values.min(initial=0.0) < 0:
            mix = np.sqrt(np.arange(start, start + entries.height) + 0.5)
            weighted = entries.values * mix[entries.rows]
            fingerprints += np.bincount(entries.columns, weighted, program.size)
            start += entries.height
        else:  # no row holds both signs
            is_part = is_part & ~marked(program.size, entries.columns)
            if not is_part.any():
                break
    plus = np.flatnonzero(is_part & (fingerprints > 0))
    minus = np.flatnonzero(is_part & (fingerprints < 0))
    plus, minus = plus[first_of_each(fingerprints[plus])], minus[first_of_each(fingerprints[minus])]
    _, i, j = np.intersect1d(fingerprints[plus], -fingerprints[minus], True, return_indices=True)
    plus, minus = plus[i], minus[j]
    pair = np.full(program.size, -1)
    pair[plus] = pair[minus] = np.arange(len(plus))
    cancels = np.ones(len(plus), dtype=bool)
    for entries in readers if len(plus) else []:
        own = entries.where(pair[entries.columns] >= 0)
        sums = Entries(own.rows, pair[own.columns], own.values, own.height).compact()
        cancels[sums.columns] = False
    return plus[cancels], minus[cancels]
