"""The ways to CVXPY's own solvers, which an `as_default` block changes."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

import cvxpy as cp

from cvxsliding.frontend.nodes import Node, arguments, kind

wants_stock_solvers = ContextVar("wants_stock_solvers", default=False)
came_by_default = ContextVar("came_by_default", default=False)
"""Whether the running solve is ours only because of an `as_default` block."""


@contextmanager
def flag_set(flag: ContextVar[bool]) -> Iterator[None]:
    """Set the flag for the length of a `with` block."""
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


def stock_solvers() -> AbstractContextManager[None]:
    """Return a context in which `Problem.solve` is CVXPY's own, even under `as_default`."""
    return flag_set(wants_stock_solvers)


def stock_route() -> str:
    """Return how this caller reaches a stock solver, as words that can follow "solve"."""
    if came_by_default.get():
        return "outside the as_default block"
    if getattr(cp.Problem._solve, "is_redirected", False):
        return "without method= and outside the as_default block"
    return "without method="


def fallback_route(solver: str) -> str:
    """Return how this caller names a fallback, as a command."""
    return f'pass fallback="{solver}"' + (" to as_default" if came_by_default.get() else "")


def is_matrix_free(problem: cp.Problem) -> bool:
    """Return whether the problem holds an `operator`, which no stock solver takes."""
    pending: list[Node] = [problem.objective.args[0], *problem.constraints]
    seen = set()
    while pending:
        node = pending.pop()
        if kind(node) == "OperatorProduct":
            return True
        if id(node) not in seen:
            seen.add(id(node))
            pending += [node.f, *node.args] if kind(node) == "perspective" else arguments(node)
    return False
