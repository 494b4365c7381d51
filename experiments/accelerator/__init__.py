"""All that should be known of an accelerator: whether its results are right, and how fast it is.

It runs on JAX's default device, needs no network, and saves each row as it comes. Each part ends within eight
minutes, and says which rows it did not finish. A new feature adds a line to `checks.CHECKS` or `timing.jobs`.
"""

import functools
import os
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from joblib import cpu_count

from experiments import peers
from experiments.accelerator import checks, timing, worker
from experiments.report import Report, run_study

SECONDS = 450  # For the processes of a part. The rest of eight minutes is for starting, and for the peers.


def checked(part: str, report: Report) -> None:
    deadline, names = time.monotonic() + SECONDS, list(checks.CHECKS[part])[: report.pick(None, 1)]
    columns = "Error", "Tolerance", "Gap to the CPU", "Its tolerance", "Seconds", "Verdict"
    report.table("Check", *columns, first_width=34)
    # Without an accelerator there is nothing to compare with, and only the quick run does so all the same.
    sides = (False, True) if report.quick or jax.default_backend() != "cpu" else (False,)
    with ThreadPoolExecutor(cpu_count()) as pool:
        pending = [
            [pool.submit(worker.run, ["check", part, n], deadline, cpu) for cpu in sides] for n in names
        ]
        for name, futures in zip(names, pending, strict=True):
            own, on_cpu = futures[0].result(), futures[-1].result()
            cells, holds = _verdict(own, on_cpu)
            report.row(name, *cells)
            report.failed |= not holds
            report.save()
    report.text("Errors are relative to the largest component. The seconds include compilation.")


def _verdict(own: dict[str, Any], on_cpu: dict[str, Any]) -> tuple[list[str], bool]:
    if "trouble" in own:
        return [*[""] * 5, f"FAILED: {own['trouble']}"], False
    check = checks.Check(*own["check"])
    error, gap, holds = checks.verdict(check, on_cpu["check"][0] if "check" in on_cpu else float("nan"))
    numbers = [f"{value:.1e}" for value in (error, check.rtol, gap, check.agreement)]
    trouble = f"FAILED on the CPU: {on_cpu['trouble']}" if "trouble" in on_cpu else "FAILED"
    return [*numbers, f"{own['seconds']:.0f}", "ok" if holds else trouble], holds


def times(report: Report) -> None:
    deadline, names = time.monotonic() + SECONDS, list(timing.jobs(report.quick))
    report.table("Job", "First call (s)", "Warm (ms)", "Its time / ours", "Peak memory (GB)", first_width=40)
    others = {"baseline.c": peers.baseline} if shutil.which("cc") else {}
    if jax.default_backend() == "gpu" and shutil.which("nvcc"):
        others["paper.cu"] = peers.cuda_kernel
    beside, kernels = {name: measure() for name, measure in others.items()}, {}
    together = 1 if jax.default_backend() == "cpu" else len(names)
    with tempfile.NamedTemporaryFile() as lock, ThreadPoolExecutor(together) as pool:
        arguments = [["time", name, report.pick("full", "quick"), lock.name] for name in names]
        for name, found in zip(names, pool.map(lambda a: worker.run(a, deadline), arguments), strict=True):
            cold, warm, memory = (found.get(key) for key in ("cold", "warm", "memory"))
            shown = f"{cold:.1f}" if cold else "", f"{warm * 1e3:.4g}" if warm else ""
            report.row(name, *shown, found.get("trouble", ""), f"{memory / 1e9:.2f}" if memory else "")
            for peer, (y0, seconds, first) in beside.items() if name == timing.PAPER else ():
                ratio = f"{seconds / warm:.2f}" if warm else ""
                report.row(
                    f"by `{peer}`, with y0 = {y0:.3f}", f"{first:.1f}", f"{seconds * 1e3:.4g}", ratio, ""
                )
            kernels[name] = found.get("kernels", [])
            report.failed |= "trouble" in found or not kernels[name]
            report.save()
    report.text("On an accelerator the first calls run side by side, and the warm ones alone.")
    report.table("Job", "Slowest kernels".ljust(40), "Launches", "Share", first_width=40)
    for name, slowest in kernels.items():
        for kernel, launches, share in slowest:
            report.row(name, f"`{kernel[:60]}`", f"{launches:,}", f"{share:.0%}")


def main(argv: list[str]) -> int:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # This process leaves the memory to its workers.
    parts = {"times": times} | {part: functools.partial(checked, part) for part in checks.CHECKS}
    return run_study("accelerator", parts, argv, "results/accelerator")
