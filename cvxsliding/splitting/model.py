"""The split problem f + h + chi that the solvers see, and the way to it from a program."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.splitting import presolve
from cvxsliding.splitting.assignment import Assignment
from cvxsliding.splitting.blocks import Block, Blocks
from cvxsliding.splitting.merging import add_sorted_sums, merge
from cvxsliding.splitting.program import Answer, Program, Undo
from cvxsliding.splitting.proximable import Proximable
from cvxsliding.splitting.scaling import Scales, estimate_scales
from cvxsliding.splitting.smooth import Smooth

Duals = tuple[dict[Block, Array], Array]
"""A subgradient of each nonsmooth block, and one of the bounds."""


@dataclass
class Model:
    f: Smooth
    h: Blocks
    chi: Proximable

    @property
    def size(self) -> int:
        return len(self.f.cost)

    @property
    def nonsmooth(self) -> list[Block]:
        return self.h.blocks + self.chi.blocks

    def duals(self, y: Array, shifted: Array, step: Array) -> Duals:
        """From h's stacked dual, and the point and step of the last prox of chi."""
        of_chi, of_bounds = self.chi.duals(shifted, step)
        return of_chi | {block: y[rows] for block, rows in self.h.rows.items()}, of_bounds

    @cached_property
    def scales(self) -> Scales:
        return estimate_scales(self.f, self.nonsmooth, self.chi.lower, self.chi.upper)


class Split:
    """A program's model, with the maps between the two."""

    def __init__(self, program: Program, as_published: bool = False) -> None:
        self._undos: list[Undo] = []
        self.program = program
        self._run(merge(replace(program, terms=add_sorted_sums(program.terms))))
        self._run(presolve.extract_bounds(self.program))
        self._run(presolve.check_bounds(self.program))
        for rewrite in (presolve.fold_slacks, presolve.substitute_aliases):
            if self._run(rewrite(self.program)):
                self._run(merge(self.program))
        self.live = self._live_columns()
        self._run(self._without_idle_columns())
        self.assignment = Assignment(self.program)
        f = self.assignment.smooth()
        chi = self.assignment.proximable(sets_only=as_published)
        self.model = Model(f, Blocks(self.assignment.remaining(), self.program.size), chi)

    def _run(self, result: presolve.Pass) -> bool:
        if result:
            self.program = result[0]
            self._undos.append(result[1])
        return bool(result)

    def _live_columns(self) -> Array:
        is_live = self.program.cost != 0
        for term in self.program.terms:
            is_live[term.argument.columns()] = True
        # The solvers never see an empty vector.
        is_live[:1] |= not is_live.any()
        return np.flatnonzero(is_live)

    def _without_idle_columns(self) -> presolve.Pass:
        old, live = self.program, self.live
        number = np.full(old.size, -1)
        number[live] = np.arange(len(live))
        terms = [replace(term, argument=term.argument.renumbered(number)) for term in old.terms]

        def undo(answer: Answer) -> None:
            x, bound_duals = clip(np.zeros(old.size), old.lower, old.upper), np.zeros(old.size)
            x[live], bound_duals[live] = answer.x, answer.bound_duals
            answer.x, answer.bound_duals = x, bound_duals
            for before, after in zip(old.terms, terms, strict=True):
                answer.duals[before] = answer.duals[after]

        return Program(old.cost[live], old.constant, old.lower[live], old.upper[live], terms), undo

    def answer(self, x: Array, duals: Duals) -> Answer:
        """The model's solution as an answer to the original program."""
        term_duals = {term: np.zeros(term.argument.size) for term in self.program.terms}
        for block, y in duals[0].items():
            term, rows = self.assignment.origins[block]
            term_duals[term][rows] = y
        answer = Answer(x, term_duals, duals[1])
        for undo in reversed(self._undos):
            undo(answer)
        return answer
