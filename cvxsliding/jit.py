"""Numba kernels that cost nothing until their first call."""

import functools
from collections.abc import Callable
from typing import Any


def kernel(source: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `source` on first use, and keep the machine code on disk."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        import numba

        settings = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
        try:
            return numba.njit(cache=True, **settings)(source)
        except RuntimeError:  # no directory for the cache is writable
            return numba.njit(**settings)(source)

    @functools.wraps(source)
    def call(*arguments: Any) -> Any:
        return compiled()(*arguments)

    return call
