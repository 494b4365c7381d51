"""Orders of convergence against finite differences on the same noise paths."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

import jaxbdsde as bd
from experiments import problems
from experiments.measure import timed
from experiments.report import Report, rms, run_study, slope
from jaxbdsde.cli import load
from tests.oracles import equations
from tests.oracles import finite_differences as fd

EQUATIONS = {"narrow": equations.narrow(), "allen-cahn-noise": equations.allen_cahn_noise()}
STEPS = (20, 40, 80, 160, 320)
SETTINGS: dict[str, dict[str, Any]] = {
    "GalerkinMilstein": {"method": bd.GalerkinMilstein()},
    "MatoussiSabbagh": {"method": bd.MatoussiSabbagh(bd.Hypercubes(cells=64)), "paths": 32768, "runs": 2},
}
DESCRIPTION = "`GalerkinMilstein` is the default; `MatoussiSabbagh` has 64 cells and 2 runs of 32,768 paths."


class Point(NamedTuple):
    error: float  # relative, rms over the noise paths
    seconds: float  # warm, per noise path


@functools.cache
def truth(name: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    dws = problems.noise_paths(count, 5120, EQUATIONS[name].horizon)
    return dws, fd.solve(EQUATIONS[name], dws, cells=300).value(float(load(name).x0))


@functools.cache
def point(name: str, solver: str, steps: int, count: int) -> Point:
    case, (dws, exact) = load(name), truth(name, count)
    settings = SETTINGS[solver] | {"steps": steps, "devices": jax.devices()}
    timing = timed(
        lambda i: bd.solve(case.problem, case.x0, key=jax.random.key(i), dw=dws[i], **settings).y0, count
    )
    return Point(rms(np.array(timing.results) / exact - 1), timing.warm)


def orders(report: Report) -> None:
    steps, count = report.pick((STEPS, 16), (STEPS[:2], 2))
    figure = Figure(figsize=(8.5, 3.6), layout="constrained")
    report.table("Problem", "Method".ljust(17), *(f"{n} steps" for n in steps), "Order", "Last solve (ms)")
    for name, axes in zip(EQUATIONS, figure.subplots(1, 2, sharey=True), strict=True):
        for solver in ("GalerkinMilstein", "MatoussiSabbagh"):
            errors = [point(name, solver, n, count).error for n in steps]
            order = -slope(steps, errors)
            cells = [f"{e:.1e}" for e in errors] + [
                f"{order:.2f}",
                f"{point(name, solver, steps[-1], count).seconds * 1e3:.0f}",
            ]
            report.row(f"`{name}`", f"`{solver}`", *cells)
            axes.loglog(steps, errors, "o-", label=f"{solver}, order {order:.2f}")
        axes.set(title=name, xlabel="steps")
        axes.set_xticks(steps, map(str, steps))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.legend()
    figure.axes[0].set_ylabel("rms relative error of $Y_0$")
    report.text(
        f"Relative error of Y0, rms over {count} noise paths, against finite differences with 5,120 steps. "
        "The time is that of one warm solve with the most steps. " + DESCRIPTION
    )
    report.figure("convergence-orders", figure)


def main(argv: list[str]) -> int:
    return run_study("convergence", {"orders": orders}, argv)
