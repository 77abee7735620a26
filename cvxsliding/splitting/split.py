"""The way from a program to its model, and back."""

from dataclasses import replace

import numpy as np

from cvxsliding.arrays import Array, clip
from cvxsliding.model.blocks import Blocks
from cvxsliding.model.model import Duals, Model
from cvxsliding.program import Answer, Program, Undo
from cvxsliding.splitting import presolve
from cvxsliding.splitting.assignment import Assignment
from cvxsliding.splitting.merging import add_sorted_sums, merge


class Split:
    """A program's model, with the maps between the two."""

    def __init__(self, program: Program, as_published: bool = False) -> None:
        self._undos: list[Undo] = []
        self.program = program
        self._run(merge(replace(program, terms=add_sorted_sums(program.terms))))
        self._run(presolve.extract_bounds(self.program))
        self._run(presolve.check_bounds(self.program))
        for rewrite in presolve.PASSES:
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
