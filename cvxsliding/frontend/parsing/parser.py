"""From a CVXPY problem to a flat list of terms."""

import contextlib
import gc
from collections.abc import Iterator
from dataclasses import dataclass

import cvxpy as cp

from cvxsliding.frontend.parsing.assembly import assemble
from cvxsliding.frontend.parsing.context import Context
from cvxsliding.frontend.parsing.replay import Replay
from cvxsliding.frontend.parsing.rules.dispatch import apply_rule
from cvxsliding.frontend.parsing.tree import Tree
from cvxsliding.frontend.parsing.variables import Slot
from cvxsliding.program import Program


@dataclass
class ParseCache:
    """What is kept from one solve to the next: the parse of all that no Parameter can change."""

    fixed: Context | None = None
    steady: Replay | None = None


@dataclass
class Parsed:
    context: Context
    program: Program

    @property
    def tree(self) -> Tree:
        return self.context.tree

    @property
    def slots(self) -> list[Slot]:
        """One for each of the user's variables."""
        return self.context.user_slots

    @property
    def is_approximate(self) -> bool:
        """Whether the terms of some atom may differ from its value on purpose."""
        return bool(self.context.approximated)


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """A parse makes many small objects and no garbage, so searching for cycles only costs time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collections()
def parse(problem: cp.Problem, reusable: ParseCache) -> Parsed:
    """Only the nodes above a Parameter are parsed anew for each solve."""
    if reusable.fixed is None:
        fixed = Context(Tree(problem), apply_rule)
        fixed.parse(fixed.tree.fixed)
        reusable.fixed = fixed
    context = reusable.fixed.fork()
    reusable.steady = steady = reusable.steady or Replay(context.tree, apply_rule)
    steady.compare(context.tree)
    context.apply_rule = steady.apply_rule
    context.parse(context.tree.changing)
    return Parsed(context, assemble(context))
