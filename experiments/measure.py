"""Time, peak memory and the hardware that they were measured on."""

import multiprocessing
import os
import platform
import re
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple


class Timing(NamedTuple):
    results: list[Any]
    cold: float  # the first call, compilation included
    warm: float  # the median of the others


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def hardware() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{model[1] if model else platform.machine()}, {cores()} cores; "
        f"JAX {jax.__version__} on {jax.device_count()} {jax.default_backend().upper()} devices; "
        f"Python {platform.python_version()}"
    )


def timed(function: Callable[[int], Any], calls: int) -> Timing:
    """Call `function(0)`, ..., `function(calls - 1)`, and wait for each result."""
    import jax
    import numpy as np

    results, seconds = [], []
    for i in range(calls):
        start = time.perf_counter()
        results.append(jax.block_until_ready(function(i)))
        seconds.append(time.perf_counter() - start)
    return Timing(results, seconds[0], float(np.median(seconds[1:] or seconds)))


def in_turns(calls: list[Callable[[], Any]], rounds: int) -> list[float]:
    """The median warm seconds of each call. They take turns, so that a busy machine slows them all."""
    seconds = [[timed(lambda _, call=call: call(), 2).warm for call in calls] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*seconds, strict=True)]


def in_new_process(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result of `function(*args)`, and the peak resident memory in GB of a process that did only that."""
    # A process started from this one would inherit its peak; one from the fork server does not.
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def in_processes(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """On all cores. A process takes only a few items, since it keeps all that it has compiled."""
    with multiprocessing.get_context("forkserver").Pool(cores(), maxtasksperchild=15) as pool:
        return pool.map(function, items, chunksize=1)


def _with_peak(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    result = function(*args)
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return result, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def command_seconds(command: list[str], environment: dict[str, str]) -> float:
    start = time.perf_counter()
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start
