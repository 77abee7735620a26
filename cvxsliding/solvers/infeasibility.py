"""What the Farkas certificates of a solve have shown so far."""

from collections.abc import Iterable

import numpy as np

from cvxsliding.judge.certificates import NARROW, ROUGH, WIDE, Standard
from cvxsliding.judge.judge import Judge
from cvxsliding.program import Answer
from cvxsliding.solvers.repairs.certificates import pruned_certificate, relaxation
from cvxsliding.solvers.stopping import LIMIT, Outcome, StopReason

# A method that finds a conflict within the tolerance this often is diverging along it.
_MOST_NARROW_CONFLICTS = 3
_MOST_RELAXATIONS = 4
# After a rough certificate, the methods may take this many times their steps to find a sharp one.
# Linear constraints that conflict always have one, so there the search goes on to the end.
_PATIENCE = 4
# However early the rough one came, a whole search for a certificate must fit in.
_STEPS_OF_A_SEARCH = 40


class Infeasibility:
    def __init__(self, judge: Judge) -> None:
        self.rough: Outcome | None = None
        """What a rough certificate has shown."""
        self.deadline = np.inf
        """The step from which that stands."""
        self._judge = judge
        self._narrow: list[Answer] = []
        self._narrow_conflicts = self._relaxations = 0

    def proven(self, certificates: Iterable[Answer], standard: Standard = WIDE) -> Outcome | None:
        for certificate in certificates:
            pruned = pruned_certificate(self._judge, certificate)
            if status := self._judge.infeasibility(pruned, standard).status:
                return Outcome(status, certificate=pruned)
        return None

    def proven_narrowly(self, more: Iterable[Answer]) -> Outcome | None:
        """This is for when the methods have found no solution."""
        return self.proven([*self._narrow, *more], NARROW)

    def consider(self, certificate: Answer, steps: int) -> Outcome | None:
        """Return `infeasible`, or the relaxation of a narrow conflict that keeps coming back."""
        judge = self._judge
        certificate = pruned_certificate(judge, certificate)
        test = judge.infeasibility(certificate, WIDE)
        if test.status:
            return Outcome(test.status, certificate=certificate)
        if test.ratio > 0 and len(self._narrow) < _MOST_NARROW_CONFLICTS:
            self._narrow.append(certificate)
        if shifts := relaxation(judge.stacked, test):
            self._narrow_conflicts += 1
            is_due = self._narrow_conflicts >= _MOST_NARROW_CONFLICTS
            if is_due and self._relaxations < _MOST_RELAXATIONS:
                self._narrow_conflicts = 0
                self._relaxations += 1
                return Outcome(LIMIT, relaxation=shifts)
        elif not self.rough and (status := judge.infeasibility(certificate, ROUGH).status):
            self.rough = Outcome(status, certificate=certificate, reason=StopReason.STALL)
            if judge.stacked.is_curved.any():
                self.deadline = _PATIENCE * max(steps, _STEPS_OF_A_SEARCH)
        return None

    def forget_rough(self) -> None:
        """A feasible point has refuted it."""
        self.rough = None
        self.deadline = np.inf
