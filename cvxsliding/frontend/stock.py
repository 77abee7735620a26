"""The way to CVXPY's own solvers from inside an `as_default` block."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

wants_stock_solvers = ContextVar("wants_stock_solvers", default=False)


@contextmanager
def stock_solvers() -> Iterator[None]:
    token = wants_stock_solvers.set(True)
    try:
        yield
    finally:
        wants_stock_solvers.reset(token)
