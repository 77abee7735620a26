"""The way from a program to its model, and back.

    program -> merge -> presolve -> assignment to f, h and chi -> model
    answer  <- unmerge <- postsolve <- a point of the model, with the duals of its blocks

A certificate takes the same way back, scaled up so far that the objective is negligible beside it.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.caching import cached_property
from cvxsliding.model.model import Duals, Model
from cvxsliding.model.smooth import Tally
from cvxsliding.program import Answer, Program, Term
from cvxsliding.splitting.assignment import Assignment
from cvxsliding.splitting.merging import add_sorted_sums, merge
from cvxsliding.splitting.postsolve import dual_of
from cvxsliding.splitting.presolve import Presolve

# Duals or a direction times this leave the objective's data no weight. Being a power of two, it
# divides out exactly.
_HUGE = 2.0**200


class Split:
    """A program's model, with the maps between the two.

    Presolve runs when the model is first asked for, so a resumed solve never pays for it.
    """

    def __init__(
        self, program: Program, as_published: bool = False, tally: Tally | None = None
    ) -> None:
        self.merged, self._unmerge = merge(replace(program, terms=add_sorted_sums(program.terms)))
        """The program as parsed, with like terms stacked. The judge reads this one."""
        self._as_published = as_published
        self._tally = tally or Tally()
        self._shifts: dict[Term, Array] = {}

    @cached_property
    def presolve(self) -> Presolve:
        return Presolve(self.merged, self._shifts, self._as_published)

    @cached_property
    def assignment(self) -> Assignment:
        return Assignment(self.presolve.program, self._as_published, self._tally)

    @property
    def model(self) -> Model:
        return self.assignment.model

    def relaxed(self, shifts: dict[Term, Array]) -> "Split":
        """Return a split whose model has the constants of some merged terms shifted further."""
        other = copy(self)
        other._shifts = self._shifts | {t: self._shifts.get(t, 0) + by for t, by in shifts.items()}
        del other.presolve, other.assignment
        return other

    def start(self, x: Array) -> Array:
        """Map a point of the program to one of the model. Columns that presolve added are zero."""
        live = self.presolve.live
        padded = np.pad(x, (0, max(live[-1] + 1 - len(x), 0)))
        chi = self.model.chi
        return clip(self.presolve.factors * padded[live], chi.lower, chi.upper)

    def answer(self, x: Array, duals: Duals | None = None) -> Answer:
        """Map a point of the model and its duals to an answer to the merged program."""
        duals = duals or ({}, np.zeros(len(x)))
        return self.presolve.postsolve(self._presolved(x, duals, has_gradients=True))

    def unmerged(self, answer: Answer) -> Answer:
        """Turn an answer to the merged program into one to the program as parsed, in place."""
        self._unmerge(answer)
        return answer

    def farkas_certificate(self, x: Array, duals: Duals) -> Answer:
        """Map a Farkas certificate of the model to one of the merged program."""
        largest = max(np.abs(y).max(initial=0.0) for y in [*duals[0].values(), duals[1]])
        factor = _HUGE / (largest or 1.0)
        huge = {block: factor * y for block, y in duals[0].items()}, factor * duals[1]
        answer = self._presolved(x, huge, has_gradients=False)
        return _duals_scaled_back(self.presolve.postsolve(answer))

    def ray(self, x: Array, direction: Array) -> tuple[Array, Array]:
        """Map a point and a direction to the merged program, the latter by a point far along it."""
        far = self.answer(x + _HUGE / (np.abs(direction).max() or 1.0) * direction)
        return self.answer(x).x, _scaled_back(far.x)

    @property
    def has_crossings(self) -> bool:
        return bool(self.presolve.crossings)

    def crossings(self, x: Array) -> Iterator[Answer]:
        """Yield a Farkas certificate for each pair of crossed bounds that presolve has relaxed."""
        for relaxing_step, duals in self.presolve.crossings:
            answer = self._presolved(x, ({}, np.zeros(len(x))), has_gradients=False)
            for step in reversed(self.presolve.steps):
                step(answer)
                if step is relaxing_step:
                    for term, y in duals.items():
                        answer.duals[term] = _HUGE * y
                        answer.bound_duals += _HUGE * _bound_duals_against(term, y, len(answer.x))
            yield _duals_scaled_back(answer)

    def _presolved(self, x: Array, duals: Duals, has_gradients: bool) -> Answer:
        """Gather the blocks' duals into an answer to the presolved program.

        With `has_gradients`, the rows of a smooth term that have no dual take its gradient.
        """
        answer = Answer(x.copy(), {}, duals[1].copy())
        for term in self.presolve.program.terms:
            if not (has_gradients and term.function.is_smooth):
                answer.duals[term] = np.zeros(term.argument.size)
        for block, y in duals[0].items():
            term, rows = self.assignment.origins[block]
            if term not in answer.duals:
                is_whole = len(rows) == term.argument.size
                answer.duals[term] = np.empty(len(rows)) if is_whole else dual_of(term, answer)
            answer.duals[term][rows] = y
        return answer


def _bound_duals_against(term: Term, y: Array, size: int) -> Array:
    """Return the bounds' duals that cancel K'y.

    A row may cross a bound that an earlier pass made of another row, which needs a dual too.
    """
    entries = term.argument.entries
    products = entries.values * y[entries.rows]
    total, summands = (np.bincount(entries.columns, p, size) for p in (products, np.abs(products)))
    return np.where(np.abs(total) > summands / 2, -total, 0.0)


def _scaled_back(values: Array) -> Array:
    """Divide by the huge factor, and drop what the objective and the constants have added."""
    return np.where(np.abs(values) > np.sqrt(_HUGE), values / _HUGE, 0.0)


def _duals_scaled_back(answer: Answer) -> Answer:
    duals = {term: _scaled_back(y) for term, y in answer.duals.items()}
    return Answer(answer.x, duals, _scaled_back(answer.bound_duals))
