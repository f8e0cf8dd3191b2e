"""How many cores and how much memory this process may use, inside a container too."""

import math
import os
import platform
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from .errors import ResourceError

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
# A thread reserves a stack and a heap of its own. Threads may take this share of the address space.
_THREAD_BYTES, _THREAD_SHARE = 80 * 2**20, 0.25


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _number(path: Path) -> int | None:
    words = _words(path)
    return int(words[0]) if words and words[0].isdigit() else None


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's Linux control groups and their ancestors, in either version's layout."""
    for line in _words(_MEMBERSHIP):
        controllers, _, name = line.partition(":")[2].partition(":")
        if controllers == "" or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                yield _GROUPS / controllers / folder


@cache
def _limits() -> tuple[float, dict[Path, int]]:
    """The cores allowed, and each group's bytes. Finding them takes longer than a small run."""
    cores, memory = math.inf, {}
    for group in _control_groups("cpu"):
        quota = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        if len(quota) == 2 and quota[0].isdigit():
            cores = min(cores, math.ceil(int(quota[0]) / int(quota[1])))
    for group in _control_groups("memory"):
        limit = _number(group / "memory.max") or _number(group / "memory.limit_in_bytes")
        if limit is not None and limit < 2**60:
            memory[group] = limit
    return cores, memory


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(int(min(cores, _limits()[0])), 1)


def available_memory() -> int:
    free = int(psutil.virtual_memory().available)
    for group, limit in _limits()[1].items():
        used = _number(group / "memory.current") or _number(group / "memory.usage_in_bytes") or 0
        words = _words(group / "memory.stat")
        stat = dict(zip(words[::2], words[1::2], strict=False))
        # The kernel gives up cached files before it kills anything.
        cached = sum(
            int(stat.get(f"total_{kind}", stat.get(kind, 0)))
            for kind in ("inactive_file", "active_file")
        )
        free = min(free, limit - max(used - cached, 0))
    return int(max(min(free, (1 - _THREAD_SHARE) * _address_space()), 0))


def _address_space() -> float:
    """What is left under `ulimit -v`."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return limit - psutil.Process().memory_info().vms


def usable_threads(wanted: int) -> int:
    """Far more than the cores gain nothing, and glibc aborts when one finds no address space."""
    if wanted <= 1:
        return 1
    room = 1 + _THREAD_SHARE * _address_space() / _THREAD_BYTES
    return int(max(min(wanted, 8 * available_cores(), room), 1))


def size_text(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def require_memory(what: str, items: int, item_size: int, noun: str) -> None:
    """Refuses an array of `items` things that the host has no room for."""
    if items * item_size < 2**24:
        return
    free = available_memory()
    if items * item_size > free:
        raise ResourceError(
            f"{what} would take {size_text(items * item_size)} and {size_text(free)} is free: "
            f"at most {free // item_size:,} {noun} would fit, got {items:,}"
        )


def processor_name() -> str:
    with suppress(OSError):
        if found := re.search(r"^model name\s*: (.+)$", Path("/proc/cpuinfo").read_text(), re.M):
            return found[1].strip()
    return platform.processor() or platform.machine()
