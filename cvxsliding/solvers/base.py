"""The interface of a method. A method only proposes: the judge alone grants a status."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeAlias, TypeVar

from cvxsliding.arrays import Array
from cvxsliding.model.blocks import Block
from cvxsliding.model.model import Model
from cvxsliding.options import Options
from cvxsliding.solvers.cache import SolveCache
from cvxsliding.solvers.meter import Meter
from cvxsliding.solvers.proposals import Candidate, Proposal, Rejection
from cvxsliding.solvers.routing.planning import Planner


@dataclass(frozen=True)
class Start:
    """Where a method begins."""

    x: Array
    duals: dict[Block, Array] = field(default_factory=dict)
    """The duals that the problem's last solve left, if any."""
    candidate: Candidate | None = None
    """The point at which the method before this one ended, with its duals and residuals."""

    def after(self, candidate: Candidate | None) -> "Start":
        """Return the start that follows a method which ended at this candidate, or at none."""
        return Start(candidate.x, self.duals, candidate) if candidate else self


Iteration: TypeAlias = Generator[Proposal, Rejection | None, Start]
"""It yields proposals, receives the judge's rejections, and returns the next method's start."""
Proposals: TypeAlias = Generator[Proposal, Rejection | None, None]


@dataclass(frozen=True)
class Context:
    """What all the methods on one model share."""

    options: Options
    tol: float
    """This differs from the option while a part of the model is being solved."""
    meter: Meter
    cache: SolveCache
    solve_part: Callable[..., Proposals]
    """The route for a model that a method has derived from its own: `route.part_route`."""
    announce: Callable[[str, str], None]
    """It is given the name of each method that takes over, and the reason."""
    _planners: list[Planner] = field(default_factory=list, init=False)

    def planner(self, model: Model) -> Planner:
        """Return the costs of the Newton methods, which are worked out once for each context."""
        if not self._planners:
            self._planners.append(Planner(model, self.meter))
        return self._planners[0]


Input = TypeVar("Input")


class Method(ABC, Generic[Input]):
    """A method for a `Model`, or for a `StackedProgram` if it runs before the presolve."""

    @classmethod
    @abstractmethod
    def applies(cls, model: Input, start: Start, context: Context) -> bool:
        """Return whether the method can take this model."""

    def __init__(self, model: Input, start: Start, context: Context) -> None:
        self.model = model
        self.start = start
        self.context = context
        self.meter = context.meter
        self.tol = context.tol
        self._work = 0.0

    @abstractmethod
    def iterate(self) -> Iteration:
        """Improve the point for as long as the method makes progress."""

    @property
    def work(self) -> float:
        """The work so far in nominal nanoseconds, if the method is one that a forecast watches."""
        return self._work


class DescentMethod(Method[Model]):
    """A first-order method, which proposes only points, and which no rejection steers."""

    @abstractmethod
    def candidates(self) -> Iterator[Candidate]:
        """Yield one candidate for each outer iteration."""

    def iterate(self) -> Iteration:
        candidate = None
        for candidate in self.candidates():
            _ = yield candidate
        return self.start.after(candidate)
