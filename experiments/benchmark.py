"""Time and memory: beside the peers, and for each kind of job."""

import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial

from experiments import means, side_by_side, workloads
from experiments.measure import command_seconds, in_new_process, timed
from experiments.report import Report, run_study
from experiments.workloads import config, network, noise_paths, under_jit

JOBS = {
    "`allen-cahn-noise`, y0 under `jit`": partial(under_jit, "allen-cahn-noise"),
    "With its gradient": partial(under_jit, "allen-cahn-noise", True),
    "With a network in the driver": partial(network, False),
    "With the gradient in its 5,107 weights": partial(network, True),
    "256 noise paths, under `vmap`": partial(noise_paths, 256),
    "2,560 noise paths": partial(noise_paths, 2560),
    "256 noise paths of 3,200 steps": partial(noise_paths, 256, 3200),
    "`two-asset-barrier`, y0 under `jit`": partial(under_jit, "two-asset-barrier"),
    "With its gradient ": partial(under_jit, "two-asset-barrier", True),
    "200 strikes of `down-and-out`, with delta and vega": partial(workloads.strip, 200),
    "`allen-cahn-100` in 10 dimensions": partial(config, "allen-cahn-100", "problem.dimension=10"),
    "In 1,000 dimensions": partial(config, "allen-cahn-100", "problem.dimension=1000"),
    "The paper's method on 50 x 327,680 paths": partial(config, "paper-g1-stopped", "solver.paths=327680"),
}


def cost(report: Report) -> None:
    report.table("Job", "First call (s)", "Warm (ms)", "Peak memory (GB)", first_width=50)
    plain = {name: value for name, value in os.environ.items() if name != "JAX_NUM_CPU_DEVICES"}
    with tempfile.TemporaryDirectory() as cache:
        for label in "`jaxbdsde run paper`", "Again, with the compilation cache filled":
            arguments = [sys.executable, "-m", "jaxbdsde", "run", "paper", "--json"]
            seconds, peak = in_new_process(command_seconds, arguments, plain | {"XDG_CACHE_HOME": cache})
            report.row(label, f"{seconds:.1f}", "", f"{peak:.2f}")
    for label, build in list(JOBS.items())[: report.pick(None, 1)]:
        (cold, warm), peak = in_new_process(_cold_and_warm, build)
        report.row(label, f"{cold:.1f}", f"{float(f'{warm * 1e3:.3g}'):,g}", f"{peak:.2f}")
    report.text(
        "Each row is a new process, in float32 and with the defaults. The command's time is from starting "
        "Python to its exit. Gradients are by reverse mode. That of a config is in x0 and in a factor on "
        "each of sigma, f, g and the terminal data."
    )


def _cold_and_warm(build: Callable[[], workloads.Call]) -> tuple[float, float]:
    call = build()
    _, cold, once = timed(lambda _: call(), 2)
    return cold, timed(lambda _: call(), 20).warm if once < 0.3 else once


def main(argv: list[str]) -> int:
    parts = {"expectation": means.beside_plain_sampling, "cost": cost}
    return run_study("benchmark", side_by_side.PARTS | parts, argv)
