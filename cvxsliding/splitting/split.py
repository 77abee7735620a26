"""The way from a program to its model, and back."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.model import Duals, Model
from cvxsliding.program import Answer, Program, Term, Undo
from cvxsliding.splitting import presolve
from cvxsliding.splitting.assignment import Assignment
from cvxsliding.splitting.bounds import extract_bounds
from cvxsliding.splitting.chordal import decompose_sparse_cones
from cvxsliding.splitting.frobenius import frobenius_factors, scale_columns
from cvxsliding.splitting.merging import add_sorted_sums, merge
from cvxsliding.splitting.postsolve import Reduction, dual_of

# Duals or a direction times this leave the objective's data no weight. Being a power of two, it
# divides out exactly.
INFINITE = 2.0**200


class Split:
    """A program's model, with the maps between the two."""

    def __init__(self, program: Program, as_published: bool = False, waits: bool = False) -> None:
        """One that `waits` only merges, and has no model until `complete` is called."""
        self.merged, self._unmerge = merge(replace(program, terms=add_sorted_sums(program.terms)))
        """The program as parsed, with like terms stacked. The judge reads this one."""
        self._as_published = as_published
        if not waits:
            self.complete()

    def complete(self) -> None:
        self._simplify({}, self._as_published)

    def relaxed(self, shifts: dict[Term, Array]) -> "Split":
        """With the constants of some merged terms changed a little further, for the model alone."""
        other = copy(self)
        other._simplify(self._shifts | {t: self._shifts.get(t, 0) + by for t, by in shifts.items()})
        other.model.f.tally = self.model.f.tally
        return other

    def _simplify(self, shifts: dict[Term, Array], as_published: bool = False) -> None:
        self.program, self._shifts = self.merged, shifts
        self._postsolves: list[Undo] = []
        self._run(_shifted(self.program, shifts))
        self._crossings: list[tuple[Undo, dict[Term, Array]]] = []
        self._extract_bounds()
        for rewrite in presolve.PASSES:
            if self._run(rewrite(self.program)):
                self._run(merge(self.program))
                self._extract_bounds()
        if not as_published and self._run(decompose_sparse_cones(self.program)):
            self._run(merge(self.program))
        self.live = self._live_columns()
        self._run(self._without_idle_columns())
        self.units = frobenius_factors(self.program) if as_published else np.ones(len(self.live))
        """The model's variables are the live columns times these."""
        self._run(scale_columns(self.program, self.units))
        self.assignment = Assignment(self.program, has_one_step=as_published)
        f = self.assignment.smooth()
        chi = self.assignment.proximable(sets_only=as_published)
        self.model = Model(f, Blocks(self.assignment.remaining(), self.program.size), chi)

    def _run(self, result: Reduction) -> bool:
        if result:
            self.program = result[0]
            self._postsolves.append(result[1])
        return bool(result)

    def _extract_bounds(self) -> None:
        if bounded := extract_bounds(self.program):
            self._run((bounded.program, bounded.postsolve))
            self._crossings += [(bounded.postsolve, duals) for duals in bounded.crossings]

    def _live_columns(self) -> Array:
        is_live = self.program.cost != 0
        for term in self.program.terms:
            is_live[term.argument.columns()] = True
        # The solvers never see an empty vector.
        is_live[:1] |= not is_live.any()
        return np.flatnonzero(is_live)

    def _without_idle_columns(self) -> Reduction:
        old, live = self.program, self.live
        number = np.full(old.size, -1)
        number[live] = np.arange(len(live))
        # Placeholders come last, so mostly no column moves.
        is_prefix = live[-1] == len(live) - 1
        terms = [
            replace(term, argument=term.argument if is_prefix else term.argument.renumbered(number))
            for term in old.terms
        ]

        def postsolve(answer: Answer) -> None:
            x, bound_duals = clip(np.zeros(old.size), old.lower, old.upper), np.zeros(old.size)
            x[live], bound_duals[live] = answer.x, answer.bound_duals
            answer.x, answer.bound_duals = x, bound_duals
            for before, after in zip(old.terms, terms, strict=True):
                if after in answer.duals:
                    answer.duals[before] = answer.duals[after]

        return Program(
            old.cost[live], old.constant, old.lower[live], old.upper[live], terms
        ), postsolve

    def start(self, x: Array) -> Array:
        """A point of the program as one of the model. Columns that presolve has added are zero."""
        padded = np.pad(x, (0, max(self.live[-1] + 1 - len(x), 0)))
        return clip(self.units * padded[self.live], self.model.chi.lower, self.model.chi.upper)

    def answer(self, x: Array, duals: Duals | None = None) -> Answer:
        """A point of the model and its duals as an answer to the merged program."""
        return self._undone(self._presolved(x, duals or ({}, np.zeros(len(x))), has_gradients=True))

    def unmerged(self, answer: Answer) -> Answer:
        """An answer to the merged program as one to the program as parsed."""
        self._unmerge(answer)
        return answer

    def conflict(self, x: Array, duals: Duals) -> Answer:
        """A certificate is a dual so large that the objective is nothing beside it."""
        largest = max(np.abs(y).max(initial=0.0) for y in [*duals[0].values(), duals[1]])
        factor = INFINITE / (largest or 1.0)
        huge = {block: factor * y for block, y in duals[0].items()}, factor * duals[1]
        return _shrunk(self._undone(self._presolved(x, huge, has_gradients=False)))

    def ray(self, x: Array, direction: Array) -> tuple[Array, Array]:
        """A point and a direction in the merged program, the latter from a point far along it."""
        far = self.answer(x + INFINITE / (np.abs(direction).max() or 1.0) * direction)
        return self.answer(x).x, _from_infinity(far.x)

    @property
    def has_crossings(self) -> bool:
        return bool(self._crossings)

    def crossings(self, x: Array) -> Iterator[Answer]:
        """A certificate for each conflict that presolve has relaxed."""
        for relaxing, duals in self._crossings:
            answer = self._presolved(x, ({}, np.zeros(len(x))), has_gradients=False)
            for postsolve in reversed(self._postsolves):
                postsolve(answer)
                if postsolve is relaxing:
                    for term, y in duals.items():
                        answer.duals[term] = INFINITE * y
                        answer.bound_duals += INFINITE * _held_by_bounds(term, y, len(answer.x))
            yield _shrunk(answer)

    def _presolved(self, x: Array, duals: Duals, has_gradients: bool) -> Answer:
        """With `has_gradients`, the rows of a smooth term that have no dual take its gradient."""
        answer = Answer(x.copy(), {}, duals[1].copy())
        for term in self.program.terms:
            if not (has_gradients and term.function.is_smooth):
                answer.duals[term] = np.zeros(term.argument.size)
        for block, y in duals[0].items():
            term, rows = self.assignment.origins[block]
            if term not in answer.duals:
                is_whole = len(rows) == term.argument.size
                answer.duals[term] = np.empty(len(rows)) if is_whole else dual_of(term, answer)
            answer.duals[term][rows] = y
        return answer

    def _undone(self, answer: Answer) -> Answer:
        for postsolve in reversed(self._postsolves):
            postsolve(answer)
        return answer


def _shifted(program: Program, shifts: dict[Term, Array]) -> Reduction:
    moved = {t: replace(t, argument=t.argument.shifted(by)) for t, by in shifts.items()}

    def postsolve(answer: Answer) -> None:
        answer.duals.update((before, answer.duals[after]) for before, after in moved.items())

    terms = [moved.get(term, term) for term in program.terms]
    return (replace(program, terms=terms), postsolve) if moved else None


def _held_by_bounds(term: Term, y: Array, size: int) -> Array:
    """A row may cross a bound that an earlier pass made of another row, which needs a dual too."""
    entries = term.argument.entries
    pushes = entries.values * y[entries.rows]
    total, summands = (np.bincount(entries.columns, p, size) for p in (pushes, np.abs(pushes)))
    return np.where(np.abs(total) > summands / 2, -total, 0.0)


def _from_infinity(values: Array) -> Array:
    """Without what the objective and the constants have added on the way."""
    return np.where(np.abs(values) > np.sqrt(INFINITE), values / INFINITE, 0.0)


def _shrunk(answer: Answer) -> Answer:
    duals = {term: _from_infinity(y) for term, y in answer.duals.items()}
    return Answer(answer.x, duals, _from_infinity(answer.bound_duals))
