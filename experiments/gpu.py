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


def model(report: Report) -> None:
    names = "paper-g1-stopped", "allen-cahn-noise", "two-asset-barrier", "american-put", "box-10", "hjb-100"
    jobs = {f"`{name}`": functools.partial(config, name) for name in names} | {
        "`allen-cahn-noise`, y0 and its gradient": lambda: config("allen-cahn-noise", gradient=True),
        "`allen-cahn-noise`, 65,536 noise paths": lambda: noise_paths("allen-cahn-noise", 65536),
        "`expectation`, a batch of its third level": lambda: level("allen-cahn-noise", 2)[2],
        "`solve_field` in a disc, and 100 queries": lambda: field(2),
        "`solve_filter` on a line, 100 observations": lambda: filtering(1),
    }
    report.table("Job", *COLUMNS, first_width=42)
    for label, job in list(jobs.items())[: report.pick(None, 1)]:
        report.row(label, *cells(job()))
    report.text(f"Compiled for an H100 with XLA's default flags. {MODEL}")


def main(argv: list[str]) -> int:
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    jax.config.update("jax_platforms", os.environ["JAX_PLATFORMS"])
    return run_study("gpu", {"model": model}, argv)
