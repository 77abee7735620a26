"""`as_default`: our method for code that offers no way to name one."""

import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from cvxsliding.frontend.entry import method
from cvxsliding.frontend.stock_solvers import came_by_default, flag_set, wants_stock_solvers

# What a caller says about the problem or the output. All else is meant for its own solver.
_KEPT = ("warm_start", "verbose", *method.MODES, *method.STOCK_KEYWORDS)


@dataclass(eq=False)
class _DefaultBlock:
    """One open `with as_default(...)` block."""

    options: dict[str, Any]


_open_blocks: list[_DefaultBlock] = []
_own_block: ContextVar[_DefaultBlock | None] = ContextVar("own_block", default=None)
_lock = threading.Lock()
_stock_solve: Callable[..., Any] | None = None


@contextmanager
def as_default(**options: Any) -> Iterator[None]:
    """Inside the block, every `Problem.solve` that names no method runs `rf_sliding`.

    `options` are those of the method, on top of those of an enclosing block. The caller's `solver`
    and that solver's options are set aside. A thread with no block of its own follows the block
    that was opened last.
    """
    outer = _current_block()
    block = _DefaultBlock((outer.options if outer else {}) | options)
    _check(block.options)
    _open(block)
    previous = _own_block.get()
    _own_block.set(block)
    try:
        yield
    finally:
        _own_block.set(previous)
        _close(block)


def _check(options: dict[str, Any]) -> None:
    others = dict(options)
    gp = others.pop("gp", None)
    if gp not in (True, False, None):
        raise ValueError(f"Option 'gp' must be True or False, but is {gp!r}.")
    method.checked_options(others)


def _current_block() -> _DefaultBlock | None:
    blocks = _open_blocks.copy()
    own = _own_block.get()
    return own if own in blocks else next(reversed(blocks), None)


def _open(block: _DefaultBlock) -> None:
    """Register a block, and replace `Problem._solve`, which `solve` calls if no method is named."""
    global _stock_solve
    with _lock:
        if not _open_blocks:
            _stock_solve = cp.Problem._solve
            cp.Problem._solve = _redirected(cp.Problem._solve)
        _open_blocks.append(block)


def _close(block: _DefaultBlock) -> None:
    with _lock:
        _open_blocks.remove(block)
        if not _open_blocks:
            cp.Problem._solve = _stock_solve


def _redirected(stock_solve: Callable[..., Any]) -> Callable[..., Any]:
    names = list(inspect.signature(stock_solve).parameters)[1:]

    @functools.wraps(stock_solve)
    def solve(problem: cp.Problem, *positional: Any, **keywords: Any) -> Any:
        block = _current_block()
        if block is None or wants_stock_solvers.get():
            return stock_solve(problem, *positional, **keywords)
        given = dict(zip(names, positional, strict=False)) | keywords
        kept = {name: given[name] for name in _KEPT if name in given}
        with flag_set(came_by_default):
            return method.solve(problem, **kept | block.options)

    vars(solve)["is_redirected"] = True  # for the advice in errors
    return solve
