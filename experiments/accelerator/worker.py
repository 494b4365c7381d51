"""One check or one timing in a process of its own, so that a crash or a hang loses nothing else.

The process prints a line of JSON after each stage of its work.
"""

import fcntl
import json
import os
import subprocess
import sys
import time
from typing import Any

import jax
import numpy as np

from experiments.accelerator import checks, timing
from experiments.measure import timed
from experiments.report import ROOT

_MARK = "result: "
_WARM_SECONDS = 3.0  # For the warm calls of one job.


def run(arguments: list[str], deadline: float, on_cpu: bool = False) -> dict[str, Any]:
    """All that the process had found when it ended. If it ended early, "trouble" says why."""
    # Several processes share the accelerator, and a compilation cache would hide the time of a first call.
    settings = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    settings |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"} if on_cpu else {}
    command, found = [sys.executable, "-m", "experiments.accelerator.worker", *arguments], {}
    try:
        seconds = max(deadline - time.monotonic(), 0)
        done = subprocess.run(
            command, cwd=ROOT, env=os.environ | settings, capture_output=True, timeout=seconds
        )
        output = done.stdout
        if done.returncode:
            print(f"{' '.join(arguments)}:\n{done.stderr.decode(errors='replace')[-3000:]}", file=sys.stderr)
            found["trouble"] = f"exit code {done.returncode}"
    except subprocess.TimeoutExpired as error:
        output, found["trouble"] = error.stdout or b"", "out of time"
    for line in output.decode(errors="replace").splitlines():
        if line.startswith(_MARK):
            found |= json.loads(line.removeprefix(_MARK))
    return found


def _tell(**found: Any) -> None:
    print(_MARK + json.dumps(found, default=lambda array: np.asarray(array, float).tolist()), flush=True)


def _check(part: str, name: str) -> None:
    (check,), seconds, _ = timed(lambda _: checks.CHECKS[part][name](), 1)
    _tell(check=check, seconds=seconds)


def _time(name: str, size: str, lock_file: str) -> None:
    """First calls, which mostly compile, go side by side. Warm calls have the machine to themselves."""
    with open(lock_file) as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)
        call = timing.jobs(size == "quick")[name]()
        _tell(cold=timed(lambda _: call(), 1).cold)
        fcntl.flock(lock, fcntl.LOCK_UN)
        fcntl.flock(lock, fcntl.LOCK_EX)
        once = timed(lambda _: call(), 1).cold
        _tell(warm=timed(lambda _: call(), int(np.clip(_WARM_SECONDS / once, 2, 20))).warm)
        _tell(memory=(jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"))
        _tell(kernels=timing.slowest_kernels(call, 5))


if __name__ == "__main__":
    {"check": _check, "time": _time}[sys.argv[1]](*sys.argv[2:])
