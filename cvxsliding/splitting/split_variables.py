"""Passes that join what a model has split into a positive and a negative part."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.functions.piecewise import Piecewise
from cvxsliding.operators.affine import Affine
from cvxsliding.operators.entries import Entries
from cvxsliding.program import Answer, Program, Term
from cvxsliding.splitting.postsolve import (
    Pass,
    Remainder,
    first_of_each,
    linear_constraints,
    marked,
    read_elsewhere,
    sole_bounds,
    without_costs,
)


def fold_split_residuals(program: Program) -> Pass:
    """`row == over - under`, where the two do nothing else but cost, is a kink in the row."""
    if (found := linear_constraints(program)) is None or not program.cost.any():
        return None
    (term, is_equality), (side, bound) = found, sole_bounds(program)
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

    def undo(answer: Answer) -> None:
        z, y = residual.operator(program.size).apply(answer.x) + residual.offset, answer.duals[kink]
        shares = np.stack([np.maximum(z, 0.0), np.minimum(z, 0.0)])
        answer.x[columns] = bound[columns] - shares / values
        answer.bound_duals[columns] = values * (slopes - y)
        remainder.restore(answer)[rows] = y

    simpler = without_costs(program, columns.ravel(), bound[columns.ravel()])
    return replace(simpler, terms=[*remainder.others, *remainder.own, kink]), undo


def join_split_variables(program: Program) -> Pass:
    """Two columns that are only ever read as `plus - minus` are one free column with a kink."""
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
    kinked, both = np.flatnonzero(left < right), np.concatenate([plus, minus])
    function = Piecewise(left[kinked], right[kinked], np.zeros(len(kinked)))
    argument = Affine.selecting(plus[kinked]).shifted(-at[kinked])
    kinks = [Term(function, argument, [])] if len(kinked) else []
    number = np.where(marked(program.size, minus), -1, np.arange(program.size))
    terms = {old: replace(old, argument=old.argument.renumbered(number)) for old in program.terms}

    def undo(answer: Answer) -> None:
        excess, y = answer.x[plus] - at, np.zeros(len(plus))
        answer.x[both] = program.lower[both] + np.maximum(np.concatenate([excess, -excess]), 0.0)
        for kink in kinks:
            y[kinked] = answer.duals[kink]
        answer.bound_duals[plus], answer.bound_duals[minus] = y - right, left - y
        answer.duals |= {
            old: answer.duals[new] for old, new in terms.items() if new in answer.duals
        }

    simpler = without_costs(program, both, program.lower[both])
    simpler.cost[plus] = linear
    simpler.constant -= linear @ at
    simpler.lower = np.where(marked(program.size, plus), -np.inf, program.lower)
    return replace(simpler, terms=[*terms.values(), *kinks]), undo


def _readers(argument: Affine) -> Iterator[Entries]:
    """Every sparse matrix that is applied to x itself."""
    yield argument.entries
    for chain in argument.chains:
        yield from _readers(chain.right)


def _opposite_columns(program: Program, is_part: Array) -> tuple[Array, Array]:
    """Disjoint pairs of marked columns that are exact opposites in every term."""
    readers = [entries for term in program.terms for entries in _readers(term.argument)]
    prints, start = np.zeros(program.size), 1
    for entries in readers:
        if not entries.one_per_row and entries.values.min(initial=0.0) < 0:
            mix = np.sqrt(np.arange(start, start + entries.height) + 0.5)
            prints += np.bincount(entries.columns, entries.values * mix[entries.rows], program.size)
            start += entries.height
        else:  # no row holds both signs
            is_part = is_part & ~marked(program.size, entries.columns)
            if not is_part.any():
                break
    plus, minus = np.flatnonzero(is_part & (prints > 0)), np.flatnonzero(is_part & (prints < 0))
    plus, minus = plus[first_of_each(prints[plus])], minus[first_of_each(prints[minus])]
    _, i, j = np.intersect1d(prints[plus], -prints[minus], True, return_indices=True)
    plus, minus = plus[i], minus[j]
    pair = np.full(program.size, -1)
    pair[plus] = pair[minus] = np.arange(len(plus))
    cancels = np.ones(len(plus), dtype=bool)
    for entries in readers if len(plus) else []:
        own = entries.where(pair[entries.columns] >= 0)
        cancels[Entries(own.rows, pair[own.columns], own.values, own.height).compact().columns] = (
            False
        )
    return plus[cancels], minus[cancels]
