"""The jobs that are timed, and the kernels in which one call spends its time."""

import collections
import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax

from experiments import workloads
from experiments.workloads import Call

PAPER = "the paper's largest row"
_CONTAINER = re.compile(r"(while|call|conditional)\b")  # On a CPU, its time is that of the kernels within it.


def jobs(quick: bool) -> dict[str, Callable[[], Call]]:
    paper = {PAPER: partial(workloads.config, "paper-g1-stopped")}
    if quick:
        return paper | {"64 noise paths of allen-cahn-noise": partial(workloads.noise_paths, 64)}
    return paper | {
        "65,536 noise paths of allen-cahn-noise": partial(workloads.noise_paths, 65536),
        "the mean of its y0² over W, to 0.002": partial(workloads.mean, 2e-3),
        **{name: partial(workloads.config, name) for name in ("hjb-100", "allen-cahn-100", "rates-100")},
        "allen-cahn-100 with its gradient": partial(workloads.under_jit, "allen-cahn-100", True),
        "200 strikes with delta and vega": partial(workloads.strip, 200),
    }


def slowest_kernels(call: Call, count: int) -> list[tuple[str, int, float]]:
    """The name of each, its launches, and its share of the time of all kernels, by JAX's profiler."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(call())
        planes = list(jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb")))).planes)
    if jax.default_backend() == "cpu":
        events = [e for plane in planes for line in plane.lines for e in line.events]
        events = [e for e in events if "hlo_op" in dict(e.stats) and not _CONTAINER.match(e.name)]
    else:  # A GPU lists its kernels by stream, and a TPU on one line.
        lines = [line for plane in planes if plane.name.startswith("/device:") for line in plane.lines]
        own = [line for line in lines if line.name.startswith("Stream")]
        events = [e for line in own or lines if own or line.name == "XLA Ops" for e in line.events]
    times, launches = collections.Counter[str](), collections.Counter(e.name for e in events)
    for event in events:
        times[event.name] += event.duration_ns
    return [(name, launches[name], time / times.total()) for name, time in times.most_common(count)]
