"""Time, peak memory and the hardware that they were measured on."""

import multiprocessing
import platform
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from joblib import cpu_count


class Timing(NamedTuple):
    results: list[Any]
    cold: float  # the first call, compilation included
    warm: float  # the median of the others


def hardware() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{model[1] if model else platform.machine()}, {cpu_count()} cores; "
        f"JAX {jax.__version__} on {jax.device_count()} {jax.devices()[0].device_kind.upper()} devices; "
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


def in_new_process(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result of `function(*args)`, and the peak resident memory in GB of a process that did only that."""
    # A process started from this one would inherit its peak; one from the fork server does not.
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def in_processes(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """On all cores. A process takes only a few items, since it keeps all that it has compiled."""
    with multiprocessing.get_context("forkserver").Pool(cpu_count(), maxtasksperchild=15) as pool:
        return pool.map(function, items, chunksize=1)


def _with_peak(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    result = function(*args)
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return result, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def command_seconds(command: list[str], environment: dict[str, str]) -> float:
    start = time.perf_counter()
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start
