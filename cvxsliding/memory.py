"""How much memory this process may still take."""

import os
from pathlib import Path


def memory_budget() -> float:
    """Half of what this process could still allocate, in bytes."""
    try:
        free = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError, OSError):
        return 2e9
    import resource

    for limit in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        if (cap := resource.getrlimit(limit)[0]) > 0:
            used = "VmSize" if limit == resource.RLIMIT_AS else "VmData"
            free = min(free, cap - (_listed_bytes("/proc/self/status", used) or cap / 2))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        free = min(free, int(text) - _listed_bytes("/proc/self/status", "RssAnon"))
    return min(free, _listed_bytes("/proc/meminfo", "MemAvailable") or free) / 2


def _listed_bytes(path: str, name: str) -> float:
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((1024.0 * int(line.split()[1]) for line in lines if line.startswith(name)), 0.0)


def fits_in_memory(size_in_bytes: float) -> bool:
    return size_in_bytes < 1e7 or size_in_bytes < memory_budget()
