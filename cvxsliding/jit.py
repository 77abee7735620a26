"""Numba kernels, loaded only once the work repays it."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

Routine = Callable[..., Any]

# The cost of importing Numba and reading a first kernel from its cache, in nominal nanoseconds.
LOADING_WORK = 4e8

_SETTINGS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


class Ledger:
    """The work that this process has lost so far by doing without compiled code.

    This is the ski-rental rule: loading once the losses reach its price is never more than twice
    as dear as knowing the future.
    """

    def __init__(self, price: float = LOADING_WORK) -> None:
        self._price = price
        self.lost_work = 0.0

    def charge(self, extra_work: float) -> bool:
        """Add a loss, and return whether the losses have reached the price of loading."""
        self.lost_work += extra_work
        return self.lost_work >= self._price

    def record_loading(self) -> None:
        """Count the price as paid, since further kernels load in milliseconds."""
        self.lost_work = self._price


ledger = Ledger()


def repays_loading(extra_work: float) -> bool:
    """Return whether to call a kernel, if doing without it costs `extra_work` more this time."""
    return (ledger.charge(extra_work) or _is_loaded()) and _numba() is not None


@functools.cache
def _numba() -> Any:
    """Import Numba, or warn once and return None."""
    try:
        import numba
    except Exception as error:  # a build for another NumPy raises more than ImportError
        warnings.warn(
            f"Numba cannot be imported ({error}), so some solves by rf_sliding are slower. "
            "Install a version of Numba that supports your NumPy.",
            RuntimeWarning,
            stacklevel=1,
        )
        return None
    return numba


def _is_loaded() -> bool:
    """Return whether another library has run compiled code, which an import alone does not."""
    return "numba.np.arraymath" in sys.modules


def kernel(source: Routine) -> Routine:
    """Compile `source` on first use, and keep the machine code on disk if that is possible.

    Without Numba it runs as plain Python, which `repays_loading` steers the methods away from.
    """
    compiled: Routine | None = None

    @functools.wraps(source)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        ledger.record_loading()
        if compiled is None:
            compiled = _compiled(source)
        return compiled(*arguments)

    return call


def kernel_with(stand_in: Routine, extra_work: Routine) -> Callable[[Routine], Routine]:
    """Return a decorator like `kernel`, but `stand_in` runs instead until loading is repaid.

    All three take the same arguments. The stand-in gives the kernel's result up to rounding, or
    None, with its arguments untouched, if it cannot.
    """

    def decorate(source: Routine) -> Routine:
        compiled = kernel(source)

        @functools.wraps(source)
        def call(*arguments: Any) -> Any:
            result = None if repays_loading(extra_work(*arguments)) else stand_in(*arguments)
            return compiled(*arguments) if result is None else result

        return call

    return decorate


def _compiled(source: Routine) -> Routine:
    numba = _numba()
    if numba is None:
        return source
    dispatcher = numba.njit(**_SETTINGS)(source)
    # No directory may be writable, and under NUMBA_DISABLE_JIT there is nothing to cache.
    with contextlib.suppress(RuntimeError, OSError, AttributeError):
        dispatcher.enable_caching()
        dispatcher._cache = _ForgivingCache(dispatcher._cache)
    return dispatcher


class _ForgivingCache:
    """Numba's disk cache, but a file that cannot be read or written only costs a compilation."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise nearly anything
            with contextlib.suppress(OSError):
                self._cache.flush()  # so that the new code can take its place
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            self._cache.save_overload(*arguments)
