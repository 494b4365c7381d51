"""What XLA's GPU compiler makes of the solvers, for an H100 that is only described. Nothing runs."""

import dataclasses
import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbdsde as bd
from experiments import gpu_count
from experiments.accuracy import WIDER
from experiments.gpu_count import Count, count, h100
from experiments.report import ROOT, Report, run_study
from jaxbdsde.cli import load
from jaxbdsde.runtime import levels

# `paper` is a sweep over the others of its name, the next two take many noise paths, and the last filters.
_OTHERS = "paper", "heat-noise-moments", "space-time-noise", "double-well-filter"
CONFIGS = tuple(sorted(path.stem for path in (ROOT / "configs").glob("*.toml") if path.stem not in _OTHERS))
METHODS = {"BridgeMilstein": bd.BridgeMilstein(), "MatoussiSabbagh": bd.MatoussiSabbagh()}
DIMENSIONS = (1, 2, 3, 10)
KEY = np.zeros(2, np.uint32)


def config(name: str, gradient: bool = False, **options: Any) -> Count:
    """The whole solution; or y0 and its gradient in x0, dw and the params that the method allows."""
    case = load(name)
    options = case.options | options

    def solve(x0: Any, dw: Any, params: Any, key: Any) -> bd.Solution:
        return bd.solve(case.equation.problem(params), x0, key=key, dw=dw, devices=[h100()], **options)

    def y0(*arguments: Any) -> jax.Array:
        *inputs, params, key = arguments
        return solve(*inputs, params | fixed, key).y0.sum()

    params, fixed = case.equation.params, {}
    if isinstance(case.options.get("method"), bd.MatoussiSabbagh):
        edges = [f.names for key, f in case.equation.formulas.items() if key.startswith("domain.")]
        fixed = {name: value for name, value in params.items() if any(name in names for names in edges)}
    return count(jax.value_and_grad(y0, (0, 1, 2)) if gradient else solve, case.x0, case.dw, params, KEY)


def allen_cahn(sigma: Any, d: int) -> bd.Problem:
    return bd.Problem(
        horizon=1.0,
        diffusion=lambda t, x, p: p,
        driver=lambda t, x, y, z, p: y - y**3,
        noise=lambda t, x, y, z, p: 0.5 * jnp.sin(y) + 0.3 * z[0],
        terminal=lambda x, p: 1 - x @ x,
        domain=bd.Ball(np.zeros(d), 1.0),
        params=sigma,
    )


def in_a_box(sigma: Any, d: int) -> bd.Problem:
    """With more to do in a step: a drift, a sigma that reads x, and data that jump at the boundary."""
    return bd.Problem(
        horizon=1.0,
        drift=lambda t, x, p: -x,
        diffusion=lambda t, x, p: p * (1 + x / 4),
        driver=lambda t, x, y, z, p: y - y**3,
        noise=lambda t, x, y, z, p: 0.5 * jnp.sin(y) + 0.3 * z[0],
        terminal=lambda x, p: 1 - x @ x,
        boundary=lambda t, x, p: 0.0,
        domain=bd.Box(np.full(d, -1.0), 1.0),
        params=sigma,
    )


def point(
    method: str, d: int, steps: int, noise_paths: int | None = None, problem: Any = allen_cahn
) -> Count:
    def solve(sigma: Any, dw: Any, key: Any) -> bd.Solution:
        options = {"key": key, "dw": dw, "method": METHODS[method], "devices": [h100()]}
        return bd.solve(problem(sigma, d), np.zeros(d), **options)

    if noise_paths is None:
        return count(solve, 0.5, np.zeros(steps), KEY)
    many = jax.vmap(lambda *arguments: solve(*arguments).y0, (None, 0, None))
    return count(many, 0.5, np.zeros((noise_paths, steps)), KEY)


def one_more_step(method: str, d: int, problem: Any = allen_cahn) -> tuple[float, float]:
    """Its kernels and round trips."""
    few, many = (point(method, d, steps, problem=problem) for steps in (160, 320))
    return (many.kernels - few.kernels) / 160, (many.round_trips - few.round_trips) / 160


def noise_paths(name: str, number: int) -> Count:
    """y0 of a config under `vmap` over `dw`."""
    case = load(name)

    def y0(dw: Any) -> jax.Array:
        return bd.solve(case.problem, case.x0, key=KEY, dw=dw, devices=[h100()]).y0

    return count(jax.vmap(y0), np.zeros((number, case.options["steps"], *case.dw_shape[1:])))


def level(name: str, number: int) -> tuple[int, int, Count]:
    """One call of a level of `expectation`, with its steps and its samples."""
    case = load(name)
    ladder = levels.Levels(case.problem, case.x0, KEY, None)
    job = ladder.known(number)
    size = levels.wide_batch(job.settings.paths, ladder.cost(number))
    inputs = (
        job.method,
        dataclasses.replace(job.task, on_cpu=False),
        KEY,
        np.uint32(0),
        False,
        np.uint32([0, size]),
    )
    return job.task.steps, size, count(functools.partial(levels.y0_of_samples, (h100(),), size, 1), *inputs)


def field(d: int) -> Count:
    def solve(sigma: Any, dw: Any, t: Any, xs: Any, key: Any) -> Any:
        found = bd.solve_field(allen_cahn(sigma, d), key=key, dw=dw, steps=80, devices=[h100()])
        return [jax.vmap(fn, (None, 0))(t, xs) for fn in (found.u, found.z, found.error)], found.status

    return count(solve, 0.5, np.zeros(160), 0.5, np.zeros((100, d)), KEY)


def filtering(d: int, gradient: bool = False) -> Count:
    def solve(rate: Any, dy: Any, xs: Any) -> Any:
        found = bd.solve_filter(
            horizon=1.0,
            drift=lambda t, x, p: p * (x - x**3),
            diffusion=lambda t, x, p: 0.7,
            observation=lambda t, x, p: x[0],
            initial=lambda x, p: jnp.exp(-x @ x),
            dy=dy,
            region=bd.Box(np.full(d, -3.0), 3.0),
            params=rate,
        )
        return found.log_likelihood, (found.mean, found.status, jax.vmap(found.density, (None, 0))(0.5, xs))

    fn = jax.value_and_grad(solve, has_aux=True) if gradient else solve
    return count(fn, 1.0, np.zeros(100), np.zeros((100, d)))


COLUMNS = ("Kernels", "Round trips", "GB moved", "Model (ms)", "Waiting")
MODEL = (
    f"The milliseconds are a model: {gpu_count.LAUNCH * 1e6:g} µs for a kernel, "
    f"{gpu_count.ROUND_TRIP * 1e6:g} µs for a round trip, and {gpu_count.BANDWIDTH / 1e12:g} TB/s. "
    "*Waiting* is the share of the first two."
)


def cells(c: Count) -> tuple[str, ...]:
    sizes = f"{c.kernels:,}", f"{c.round_trips:,}", _rounded(c.bytes / 1e9, 2)
    return *sizes, _rounded(c.seconds * 1e3, 3), f"{c.waiting:.0%}"


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,g}"


def configs(report: Report) -> None:
    _counts(report, [name for name in CONFIGS if name not in WIDER])
    report.text(
        "The shipped configs with a fixed domain and a horizon, compiled for an H100 with XLA's default "
        f"flags. The last column is for y0 and its gradient, without the statistics. {MODEL}"
    )


def wider(report: Report) -> None:
    _counts(report, list(WIDER))
    report.text("Likewise those with obstacles, walls, barriers that move or are watched, or no horizon.")


def _counts(report: Report, names: list[str]) -> None:
    report.table("Config", *COLUMNS, "Kernels with the gradient")
    for name in report.pick(names, names[:1]):
        report.row(f"`{name}`", *cells(config(name)), f"{config(name, gradient=True).kernels:,}")


def steps(report: Report) -> None:
    report.table("Method", "Dimension", "Kernels in a step", "Round trips in a step")
    for method in METHODS:
        for d in report.pick(DIMENSIONS, DIMENSIONS[:1]):
            solver = "GalerkinMilstein" if method == "BridgeMilstein" and d <= 3 else method
            report.row(f"`{solver}`", d, *(f"{value:.3g}" for value in one_more_step(method, d)))
    for d in report.pick([10], []):
        found = one_more_step("BridgeMilstein", d, in_a_box)
        report.row("`BridgeMilstein`, in a box", d, *(f"{value:.3g}" for value in found))
    report.text(
        "The noisy Allen-Cahn equation in a ball: the change from 160 to 320 steps, for each step. In the "
        "box, the drift and the diffusion read x too."
    )


def entry_points(report: Report) -> None:
    report.table("Call".ljust(34), "Dimension", *COLUMNS)
    calls = {
        "`vmap` over 16,384 noise paths": lambda d: point("BridgeMilstein", d, 160, 16384),
        "`solve_field` and 100 queries": field,
        "`solve_filter`": filtering,
    }
    for name, call in calls.items():
        for d in report.pick(DIMENSIONS[:3], DIMENSIONS[:1]):
            report.row(name, d, *cells(call(d)))
    report.text(
        "That equation with 160 increments of W, and a filter for a double well with 100 observations."
    )


def means(report: Report) -> None:
    report.table("Config", "Call".ljust(24), "Noise paths", *COLUMNS)
    for name in report.pick(("allen-cahn-noise", "heat-noise", "space-time-noise"), ("heat-noise",)):
        report.row(f"`{name}`", "`vmap` over `dw`", "65,536", *cells(noise_paths(name, 65536)))
        for steps, size, found in (level(name, number) for number in (0, 2, 4)):
            report.row(f"`{name}`", f"`expectation`, {steps:,} steps", f"{size:,}", *cells(found))
    report.text(
        "y0 for many paths of W: with the config's steps, and in one call of a level of `expectation`."
    )


def main(argv: list[str]) -> int:
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    jax.config.update("jax_platforms", os.environ["JAX_PLATFORMS"])
    parts = {"configs": configs, "wider": wider, "steps": steps, "entry-points": entry_points, "means": means}
    return run_study("gpu", parts, argv)
