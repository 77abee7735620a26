"""The memory that is available on Windows and macOS, which have no /proc to read it from."""

import ctypes
import functools
import sys
from typing import Any

_HOST_VM_INFO = 2


class _MemoryStatus(ctypes.Structure):
    """The structure that Windows calls MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("available_physical", ctypes.c_uint64),
        ("total_commit", ctypes.c_uint64),
        ("available_commit", ctypes.c_uint64),
        ("total_virtual", ctypes.c_uint64),
        ("available_virtual", ctypes.c_uint64),
        ("reserved", ctypes.c_uint64),
    )


class _PageCounts(ctypes.Structure):
    """The structure that Mach calls vm_statistics."""

    _fields_ = (
        ("free", ctypes.c_uint32),
        ("active", ctypes.c_uint32),
        ("inactive", ctypes.c_uint32),
        ("others", ctypes.c_uint32 * 12),
    )


def available_bytes() -> float | None:
    """Return what can be allocated without swapping, or None if the system does not say."""
    ask = {"win32": _on_windows, "darwin": _on_macos}.get(sys.platform)
    try:
        return ask() if ask else None
    except (OSError, AttributeError):  # the library or one of its functions is missing
        return None


def _on_windows() -> float | None:
    """Return the least of the free physical memory, commit limit and address space."""
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    if not _library("kernel32.dll").GlobalMemoryStatusEx(ctypes.pointer(status)):
        return None
    return float(min(status.available_physical, status.available_commit, status.available_virtual))


def _on_macos() -> float | None:
    """Return the bytes of the free pages and of the inactive ones, which make way for new ones."""
    system = _library("/usr/lib/libSystem.B.dylib")
    host = system.mach_host_self()
    pages = _PageCounts()
    length = ctypes.c_uint32(ctypes.sizeof(pages) // ctypes.sizeof(ctypes.c_uint32))
    page_size = ctypes.c_size_t()
    if system.host_statistics(host, _HOST_VM_INFO, ctypes.pointer(pages), ctypes.pointer(length)):
        return None
    if system.host_page_size(host, ctypes.pointer(page_size)):
        return None
    return float((pages.free + pages.inactive) * page_size.value)


@functools.cache
def _library(name: str) -> Any:
    return ctypes.CDLL(name)
