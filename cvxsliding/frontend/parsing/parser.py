"""The parser's entry point, which turns a CVXPY problem into a flat list of terms.

The nodes are visited in post order (`tree.py`). A rule (`rules/dispatch.py`) gives each node an
affine map of x, in which a nonlinear atom is a set of placeholder columns (`lifts.py`). Then
`assembly.py` resolves the placeholders, and builds the `Program`.
"""

import contextlib
import gc
from collections.abc import Iterator
from dataclasses import dataclass

import cvxpy as cp

from cvxsliding.frontend.parsing.assembly import assemble
from cvxsliding.frontend.parsing.context import ParseContext
from cvxsliding.frontend.parsing.replay import Replay
from cvxsliding.frontend.parsing.rules.dispatch import apply_rule
from cvxsliding.frontend.parsing.tree import Tree
from cvxsliding.frontend.parsing.variables import Slot
from cvxsliding.program import Program


@dataclass
class ParseCache:
    """What is kept from one solve to the next: the parse of all that no Parameter can change."""

    _kept: tuple[ParseContext, Replay] | None = None

    def context(self, problem: cp.Problem) -> ParseContext:
        """Return a new context in which every node without Parameters is parsed."""
        if self._kept is None:
            fixed = ParseContext(Tree(problem), apply_rule)
            fixed.parse(fixed.tree.fixed)
            self._kept = fixed, Replay(fixed.tree)
        fixed, replay = self._kept
        context = fixed.fork(replay.apply_rule)
        replay.find_unchanged(context.tree)
        return context


@dataclass
class Parsed:
    """A program, and the context that leads from it back to the user's expressions."""

    context: ParseContext
    program: Program

    @property
    def tree(self) -> Tree:
        return self.context.tree

    @property
    def slots(self) -> list[Slot]:
        """The slot of each of the user's variables."""
        return self.context.columns.user_slots

    @property
    def is_approximate(self) -> bool:
        """Whether the terms of some atom may differ from its value on purpose."""
        return bool(self.context.output.approximated)


@contextlib.contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Pause the search for cycles, since a parse makes many small objects and no garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_garbage_collection_paused()
def parse(problem: cp.Problem, cache: ParseCache) -> Parsed:
    """Return the problem's program. Only the nodes above a Parameter are parsed anew each time."""
    context = cache.context(problem)
    context.parse(context.tree.changing)
    return Parsed(context, assemble(context))
