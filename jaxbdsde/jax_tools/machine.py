"""The cores and the memory that this process may use. A container or a scheduler limits them by cgroups."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ASSUMED_MEMORY = 16 * 2**30
_MOST_MAPPINGS = 0.7  # Of the limit, which is 65,530 as a rule. A compiled solver has up to a few thousand.


@functools.cache
def usable_cores(root: Path = Path("/")) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups(root, "cpu"):
        share = _numbers(group, "cpu.max") or _numbers(group, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(share) == 2 and min(share) > 0:
            cores = min(cores, math.ceil(share[0] / share[1]))
    return cores


@functools.cache
def usable_memory(root: Path = Path("/")) -> int:
    """In bytes."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        total = _ASSUMED_MEMORY
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    limits = [n for group in _groups(root, "memory") for name in names for n in _numbers(group, name)]
    return min([total, *(limit for limit in limits if limit > 0)])


def is_short_of_mappings(root: Path = Path("/")) -> bool:
    """Whether this process has most of the mappings of memory that Linux allows. XLA aborts beyond them."""
    limits = _numbers(root / "proc/sys/vm", "max_map_count")
    return bool(limits) and _text(root / "proc/self/maps").count("\n") > _MOST_MAPPINGS * limits[0]


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, in either version of the interface.

    A container may have its own cgroup at the top, under a name that only the host knows.
    """
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):
            continue
        own = PurePosixPath(name.lstrip("/"))
        for mount in {controllers, controller if controllers else ""}:
            yield from (root / "sys/fs/cgroup" / mount / group for group in (own, *own.parents))


def _numbers(group: Path, *names: str) -> list[int]:
    """There are none for `max`, for -1, or for a file that is not there."""
    words = " ".join(_text(group / name) for name in names).split()
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""
