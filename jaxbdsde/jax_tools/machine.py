"""The cores and the memory that this process may use, within the limits of a container or a scheduler."""

import functools
from pathlib import Path, PurePosixPath

import psutil

_MOST_MAPPINGS = 0.7  # Of the limit, which is 65,530 as a rule. A compiled solver has up to a few thousand.


@functools.cache
def usable_cores() -> int:
    import joblib  # A call under `jit` does not wait for this import.

    return joblib.cpu_count()  # type: ignore[no-any-return]


@functools.cache
def usable_memory(root: Path = Path("/")) -> int:
    """In bytes. psutil does not know the limits of this process's cgroup, or of the cgroups above it."""
    limits = [psutil.virtual_memory().total]
    for line in _text(root / "proc/self/cgroup").splitlines():
        controller, _, name = line.partition(":")[2].partition(":")
        if controller in ("", "memory"):  # The second version of cgroups, and the first.
            own = PurePosixPath(name.lstrip("/"))
            for group in own, *own.parents:
                for file in "memory.max", "memory.high", "memory.limit_in_bytes":
                    limits += _number(root / "sys/fs/cgroup" / controller / group / file)
    return min(limits)  # type: ignore[no-any-return]


def is_short_of_mappings(root: Path = Path("/")) -> bool:
    """Whether this process has most of the mappings of memory that Linux allows. XLA aborts beyond them."""
    limit = _number(root / "proc/sys/vm/max_map_count")
    return bool(limit) and _text(root / "proc/self/maps").count("\n") > _MOST_MAPPINGS * limit[0]


def _number(file: Path) -> list[int]:
    """The list is empty for `max`, and for a file that is not there."""
    return [int(word) for word in _text(file).split() if word.isdecimal()]


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""
