"""How much memory this process may still take."""

import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from cvxsliding.native_memory import available_bytes

# For each kind of control group: the files with its limits, and the entry of `memory.stat` that
# counts what cannot be reclaimed. Cached file pages, a memmap's among them, make way.
_CONTROL_GROUPS = {
    "cgroup2": (("memory.max", "memory.high"), ("anon", "shmem")),
    "cgroup": (("memory.limit_in_bytes",), ("total_rss", "total_shmem")),
}
_ASSUMED_FREE_BYTES = 4e9
_ALWAYS_FITS_BYTES = 1e7
# Version 1 writes the largest integer for no limit.
_NO_LIMIT_BYTES = 2**62


def fits_in_memory(size_in_bytes: float) -> bool:
    return size_in_bytes < _ALWAYS_FITS_BYTES or size_in_bytes < memory_budget()


def memory_budget(root: Path = Path("/")) -> float:
    """Return half the bytes that this process could still allocate. `root` holds /proc, /sys."""
    status = _table(root / "proc/self/status")
    limited = [*_free_under_rlimits(status), *_free_in_control_groups(root, status)]
    free = min([_free_on_machine(root), *limited])
    return max(free, 0.0) / 2


def _free_on_machine(root: Path) -> float:
    available = available_bytes()
    if available is not None:
        return available
    available = _table(root / "proc/meminfo").get("MemAvailable")
    if available:
        return available
    try:
        return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_FREE_BYTES


def _free_under_rlimits(status: dict[str, float]) -> Iterator[float]:
    try:
        import resource
    except ImportError:  # Windows
        return
    for limit, used in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
        cap, _ = resource.getrlimit(limit)
        if cap > 0:
            yield cap - status.get(used, cap / 2)


def _free_in_control_groups(root: Path, status: dict[str, float]) -> Iterator[float]:
    for kind, folder in _control_groups(root):
        limit_files, uses = _CONTROL_GROUPS[kind]
        limits = [_text(folder / name).strip() for name in limit_files]
        limit = min((int(text) for text in limits if text.isdigit()), default=math.inf)
        if limit < _NO_LIMIT_BYTES:
            stat = _table(folder / "memory.stat")
            yield limit - max(sum(stat.get(use, 0.0) for use in uses), status.get("RssAnon", 0.0))


@functools.cache
def _control_groups(root: Path) -> list[tuple[str, Path]]:
    """Return the folders of this process's groups and their ancestors, whose limits all bind."""
    own = {}
    folders = []
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for kind, top, mount_point in _memory_mounts(root):
        # A container often mounts its own group, which the process still knows by its full path.
        group = own.get(kind, top)
        inner = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        mounted = root / mount_point.lstrip("/")
        folders += [(kind, mounted / level) for level in (inner, *inner.parents)]
    return [(kind, at) for kind, at in folders if os.path.exists(at / _CONTROL_GROUPS[kind][0][0])]


def _memory_mounts(root: Path) -> list[tuple[str, PurePosixPath, str]]:
    """Return the kind, topmost group and mount point of each hierarchy that can limit memory."""
    mounts = []
    for line in _text(root / "proc/self/mountinfo").splitlines():
        where, _, what = (part.split() for part in line.partition(" - "))
        if what[:1] == ["cgroup2"] or (what[:1] == ["cgroup"] and "memory" in what[-1].split(",")):
            mounts.append((what[0], PurePosixPath(where[3]), where[4]))
    return mounts or [
        ("cgroup2", PurePosixPath("/"), "/sys/fs/cgroup"),
        ("cgroup", PurePosixPath("/"), "/sys/fs/cgroup/memory"),
    ]


def _table(path: Path) -> dict[str, float]:
    """Return the lines "name 12" and "name: 12 kB" of a file, in bytes."""
    rows = re.findall(r"(?m)^(\w+):?[ \t]+(\d+)( kB)?$", _text(path))
    return {name: int(count) * (1024.0 if unit else 1.0) for name, count, unit in rows}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
