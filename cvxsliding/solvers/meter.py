"""The counts of a solve, and its clock."""

import time

from cvxsliding.model.smooth import Tally


class Halt(Exception):
    """A limit is reached, or the callback has asked to stop."""


class OutOfWork(Exception):
    """A method has used up the work that it was allowed."""


class Meter:
    """Methods report their steps here, and are interrupted from here."""

    def __init__(self, tally: Tally, started: float, time_limit: float | None = None) -> None:
        self.tally = tally
        self.started = started
        self._deadline = started + (time_limit or float("inf"))
        self.inner_iters = self.newton_steps = 0
        self.work = 0.0
        """The work of the second-order methods and ADMM, in nominal nanoseconds."""
        self._work_limit = float("inf")

    @property
    def time_left(self) -> float:
        return self._deadline - time.perf_counter()

    def check_time(self) -> None:
        if self.time_left < 0:
            raise Halt

    def count_inner_steps(self, count: int) -> None:
        self.inner_iters += count
        self.check_time()

    @property
    def work_left(self) -> float:
        return self._work_limit - self.work

    def allow(self, work: float) -> None:
        """Let `spend` raise after this much more work."""
        self._work_limit = self.work + work

    def spend(self, work: float) -> None:
        """Count the work of a step that is about to be taken."""
        self.check_time()
        if self.work > self._work_limit:
            raise OutOfWork
        self.work += work
