"""Means over W: whether their `error` holds, and their time. Parts of `error` and `benchmark`."""

import time
from typing import Any

import jax
import numpy as np

import jaxbdsde as bd
from experiments import peers, workloads
from experiments.measure import in_processes, timed
from experiments.report import Report, rms
from experiments.side_by_side import installed
from jaxbdsde.cli import load
from tests.common import KEY, noise
from tests.oracles import laws


def coverage(report: Report) -> None:
    report.table("Mean of".ljust(32), "Trials", "Within `error`", "Rms of true / `error`", "Finest steps")
    names, trials = [*laws.LAWS, *laws.HARDER][: report.pick(None, 1)], report.pick(20, 2)
    for name, (ratios, finest) in zip(
        names, in_processes(_trials, [(n, trials) for n in names]), strict=True
    ):
        report.row(name, trials, np.sum(ratios <= 1), f"{rms(ratios):.2f}", finest)
    report.text("The closed forms of `tests/oracles/laws.py`, to `rtol=0.04`, with one key for each trial.")


def _trials(which: tuple[str, int]) -> tuple[np.ndarray, int]:
    law = (laws.LAWS | laws.HARDER)[which[0]]()
    keys = map(jax.random.key, range(which[1]))
    found = [bd.expectation(law.problem, law.x0, key=key, of=law.of, rtol=0.04) for key in keys]
    ratios = np.array([abs(each.value - law.mean) / each.error for each in found])
    return ratios, int(np.median([each.steps[-1] for each in found]))


def beside_plain_sampling(report: Report) -> None:
    """The others' times are those of a part of their samples, scaled up."""
    rtol, case = report.pick(2e-3, 2e-2), load("allen-cahn-noise")
    timing = timed(lambda i: workloads.mean(rtol, i)(), 4)
    report.table("Solver".ljust(24), "Settings".ljust(24), "Bias", "Samples", "Seconds", "Its time / ours")
    found = timing.results[0]
    settings = f"{found.steps[0]} to {found.steps[-1]:,} steps"
    report.row("`expectation`", settings, "in `error`", f"{sum(found.samples):,}", f"{timing.warm:.3g}", "")

    def ours(knots: int) -> Any:
        method = bd.GalerkinMilstein(bd.Splines(knots), check=False)
        options = {"key": KEY, "method": method, "devices": jax.devices()}
        return jax.jit(jax.vmap(lambda dw: bd.solve(case.problem, case.x0, dw=dw, **options).y0))

    fine = noise(report.pick(16384, 1024), 1.0, (2560,)) * np.sqrt(report.pick(16384, 1024) / 2560)
    truth = np.concatenate([ours(25)(part) for part in np.split(fine, len(fine) // 1024)]) ** 2
    rivals = [
        ("Plain sampling", f"{knots} knots", steps, ours(knots))
        for knots in (7, 11)
        for steps in (40, 80, 160, 320)
    ]
    if installed("pde"):
        grids = [(12, 160), (12, 320), (22, 320), (22, 640), (32, 640), (32, 1280)]
        rivals += [
            ("py-pde", f"{cells} cells", steps, peers.py_pde_allen_cahn(cells)) for cells, steps in grids
        ]
    best: dict[str, tuple[Any, ...]] = {}
    for name, mesh, steps, solve in rivals:
        parts = np.split(fine.reshape(len(fine), steps, -1).sum(2), max(len(fine) // 2048, 1))
        values = np.concatenate([solve(part) for part in parts]) ** 2
        bias, each = abs(np.mean(values - truth)) / truth.mean(), _seconds_each(solve, parts[0])
        count = (1.96 * truth.std() / truth.mean() / (rtol - bias)) ** 2
        print(f"{name}, {mesh}, {steps} steps: bias {bias:.1e}, {each * 1e6:.0f} us each", flush=True)
        if bias < rtol and count * each < best.get(name, (np.inf,))[0]:
            best[name] = count * each, f"{steps} steps, {mesh}", f"{bias:.1e}", f"{count:,.0f}"
    for name, (seconds, *cells) in best.items():
        report.row(name, *cells, f"{seconds:.3g}", f"{seconds / timing.warm:.3g}")
    report.text(
        f"The mean of y0² on `allen-cahn-noise`, to {rtol:g} at 95%. Each of the others is told its bias, "
        "from a fine solve on the same paths, and has the cheapest of several settings. Its time is that "
        "of 2,048 samples with their draws, scaled up. The first call of `expectation` took "
        f"{timing.cold:.3g} s."
    )


def _seconds_each(solve: Any, like: np.ndarray) -> float:
    draws, seconds = np.random.default_rng(0), []
    for _ in range(3):
        start = time.perf_counter()
        np.asarray(solve(draws.standard_normal(like.shape) * like.shape[1] ** -0.5))
        seconds.append(time.perf_counter() - start)
    return min(seconds) / len(like)
