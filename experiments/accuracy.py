"""How close the default settings come to independently known values."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxbdsde as bd
from experiments import filtering, gradients, problems
from experiments.error import verdict
from experiments.measure import in_new_process, timed
from experiments.report import Report, relative_error, rms, run_study
from jaxbdsde.cli import load
from tests.oracles import americans, equations
from tests.oracles import finite_differences as fd
from tests.oracles.contracts import Contract, random_contracts

LOW = (
    *("heat-noise", "additive-noise", "allen-cahn-noise", "narrow", "system", "call-spread"),
    *("double-no-touch", "down-and-out", "two-asset-barrier", "ellipse", "ball-3", "cube-exit-time"),
)
WIDER = (
    *("american-put", "american-long", "american-still", "american-negative-rate", "american-heston"),
    *("bermudan-2", "bermudan-5", "obstacle-noise", "robin", "robin-ball-3", "robin-ball-10"),
    *("reflecting-noise", "moving-barrier", "window-barrier", "watched-barrier"),
    *("bratu", "exit-time-2", "exit-time-10", "l-shape"),
)
HIGH = ("box-10", "ball-20", "heat-noise-50", "hjb-100", "allen-cahn-100", "rates-100")


def configs(report: Report) -> None:
    columns = "Steps", "Basis".ljust(14), "`rtol`", "True error", "`error`", "Error of z0", "Warned"
    report.table("Config", *columns, "Warm (ms)", "First call (s)", first_width=24)
    for name in report.pick((*LOW, *WIDER, *HIGH), LOW[:1]):
        report.row(f"`{name}`", *in_new_process(_from_a_cold_start, name)[0])
    report.text(
        "The shipped configs with the defaults, in float32. Errors are relative; along paths, on the basis "
        "`Adaptive`, they are the root mean square over five keys. Both times include every refinement, and "
        "the first call is in a new process. With noise, nearly all of the error is what `dw` leaves unknown "
        "within a step."
    )


def _from_a_cold_start(name: str) -> list[Any]:
    case, solve, keys = load(name), bd.solve, list(jax.random.split(jax.random.key(0), 5))
    options, known = case.options | {"dw": case.dw, "devices": jax.devices()}, case.reference
    solutions, cold, warm = timed(lambda i: solve(case.problem, case.x0, key=keys[i], **options), len(keys))
    errors = np.transpose([verdict(solution, known.y0) for solution in solutions])
    z_error = "" if known.z0 is None else f"{rms([relative_error(s.z0, known.z0) for s in solutions]):.0e}"
    used, warned = solutions[0].settings, "yes" if errors[2].any() else "no"
    sizes = (f"{value:.1e}" for value in (known.rtol, rms(errors[0]), rms(errors[1])))
    return [used.steps, f"`{used.basis}`", *sizes, z_error, warned, f"{warm * 1e3:,.0f}", f"{cold:.1f}"]


def contracts(report: Report) -> None:
    report.table("Contracts", "Count", "Value".ljust(28), "Median error", "Worst error", first_width=20)

    def rows(kind: str, found: list[dict[str, float]]) -> None:
        for name in found[0]:
            errors = [each[name] for each in found]
            report.row(kind, len(errors), name, f"{np.median(errors):.0e}", f"{max(errors):.1e}")

    rows("Knock-out", [*map(_knock_out, random_contracts()[:: report.pick(1, 15)])])
    rows("Single barrier", gradients.second_derivatives(report.pick(50, 2)))
    rows("American", [*map(_american, americans.random_americans(report.pick(30, 2)))])
    report.text(
        "Seeded random calls and puts, with the defaults. Errors are relative. The knock-outs have one "
        "barrier or two, spots from 0.001 to 10,000, and some a rebate; QuantLib's analytic engines price "
        "them. The second derivatives, by `jax.hessian`, are for a barrier from 0.002 to 2 spreads from the "
        "spot, against differences of the closed form. Next to a barrier gamma may pass through zero, so its "
        "error is also given in units of delta over the spread. The American options last from two weeks to "
        "ten years, with volatilities from 5% to 115%, against QuantLib's fixed-point engine at its highest "
        "precision and its central differences. A vega counts as at least 1e-4 of the spot."
    )


def _knock_out(c: Contract) -> dict[str, float]:
    solution = bd.solve(problems.contract_problem(c), c.spot, key=jax.random.key(0))
    return {"price": relative_error(solution.y0, c.price)}


def _american(c: americans.American) -> dict[str, float]:
    def y0(spot: Any, sigma: Any) -> jax.Array:
        return bd.solve(c._replace(sigma=sigma).problem(), spot, key=jax.random.key(0)).y0

    ours = [y0(c.spot, c.sigma), *jax.grad(y0, (0, 1))(c.spot, c.sigma)]
    known = np.array([americans.price(c), americans.slope(c, "spot"), americans.slope(c, "sigma")])
    errors = np.abs(np.array(ours) - known) / np.maximum(np.abs(known), [0, 0, 1e-4 * c.spot])
    return dict(zip(("price", "delta", "vega"), errors, strict=True))


def field(report: Report) -> None:
    """The Allen-Cahn field on the interval and in a disc, along a spiral from the centre to the edge."""
    dw, edge = load("allen-cahn-noise").dw, np.array([1e-3, 3e-3, 1e-2])
    rs = np.sort(np.concatenate([edge, np.linspace(0.02, 0.98, 49), 1 - edge]))
    spiral = rs[:, None] * np.stack([np.cos(40 * rs), np.sin(40 * rs)], axis=1)
    indices, near = np.arange(0, 1281, 4), np.minimum(rs, 1 - rs) < 0.05  # Of the 1,280 steps of dw.
    figure = Figure(figsize=(8.5, 3.4), layout="constrained")
    report.table("Domain", "Solver".ljust(20), "Worst error", "Worst at 0.05 or more from the boundary")
    domains = [("interval", None, rs), ("disc", 2, spiral)][: report.pick(2, 1)]
    for (name, dimension, xs), axes in zip(domains, figure.subplots(1, 2, sharey=True), strict=False):
        equation = equations.allen_cahn_noise(g_z=0.0 if dimension else 0.3, dimension=dimension)
        grids = (fd.solve(equation, dw, refine=refine) for refine in (report.pick(16, 2), 1))
        known, on_grid = (np.array([grid.value(rs, n) for n in indices]) for grid in grids)
        u = bd.solve_field(problems.allen_cahn({}, dimension), key=jax.random.key(0), dw=dw, steps=320).u
        ours = jax.jit(jax.vmap(jax.vmap(u, (None, 0)), (0, None)))(indices / 1280, xs)
        inner = rs < 0.95 if dimension else ~near
        for solver, values in ("`solve_field`", ours), ("finite differences", on_grid):
            errors = np.abs(values - known).max(0) / np.abs(known).max()
            report.row(name, solver, f"{errors.max():.1e}", f"{errors[inner].max():.1e}")
            axes.semilogy(rs, errors, label=solver.strip("`"))
        axes.set(title=name, xlabel="radius" if dimension else "x")
    figure.axes[0].set_ylabel("worst error of u / largest u")
    figure.axes[0].legend()
    report.text(
        "The noisy Allen-Cahn equation with `steps=320`, on a `dw` of 1,280 increments. Errors are over all "
        "321 times and 55 points, down to 0.001 from the boundary, relative to the largest u. The reference "
        "splits each increment in 16 by a Brownian bridge; the second solver is the same one, on `dw` alone."
    )
    report.figure("accuracy-field", figure)


def main(argv: list[str]) -> int:
    parts = {
        "configs": configs,
        "contracts": contracts,
        "gradients": gradients.gradients,
        "field": field,
        "filters": filtering.filters_against_references,
    }
    return run_study("accuracy", parts, argv)
