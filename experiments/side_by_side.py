"""This library beside each peer, on the same problem in the same run. Parts of `benchmark`."""

import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbdsde as bd
from experiments import peers, problems
from experiments.measure import Timing, timed
from experiments.report import Report, rms
from jaxbdsde.cli import load
from tests.oracles import closed_forms, paper_scheme

KEY = np.zeros(2, np.uint32)
GRID = (175, 50)  # QuantLib's steps and points: the cheapest that stay within 1e-4 when points are added.


def table(report: Report) -> None:
    columns = "Problem", "Solver".ljust(14), "Settings".ljust(40), "Rms error", "Warm (s)", "Cold (s)"
    report.table(*columns, "Peer's time / ours")


def row(report: Report, labels: tuple[str, str, str], timing: Timing, known: Any, ratio: str = "") -> None:
    """`labels` are the problem, the solver and its settings."""
    error = rms(np.array(timing.results) / known - 1)
    report.row(*labels, f"{error:.1e}", f"{timing.warm:.3g}", f"{timing.cold:.3g}", ratio)


def absent(report: Report, name: str, solver: str) -> None:
    report.row(name, solver, "not installed", "", "", "", "")


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def ours(case: Any, calls: int) -> tuple[Timing, str]:
    """Y0 for several keys, with the config's settings, and what they came to."""
    options = case.options | {"dw": case.dw, "devices": jax.devices()}
    timing = timed(lambda i: bd.solve(case.problem, case.x0, key=jax.random.key(i), **options), calls)
    used, values = timing.results[0].settings, [float(sol.y0) for sol in timing.results]
    return timing._replace(results=values), f"{used.steps} steps, {used.runs} x {used.paths:,} paths"


def baseline(report: Report) -> None:
    name, case = "the paper's largest row", load("paper-g1-stopped")
    known, (timing, settings) = paper_scheme.solve("g1", case.dw).y0, ours(case, report.pick(8, 2))
    table(report)
    if not peers.has_compiler():
        row(report, (name, "jaxbdsde", settings), timing, known)
        return absent(report, name, "baseline.c")
    # They take turns, so that a busy machine slows both.
    turns = [(ours(case, 8)[0].warm, *peers.baseline()) for _ in range(report.pick(7, 1))]
    own, y0, warm, cold = np.median(turns, 0)
    row(report, (name, "jaxbdsde", settings), timing._replace(warm=own), known)
    row(report, (name, "baseline.c", settings), Timing([y0], cold, warm), known, f"{warm / own:.2f}")


def deep_fbsde(report: Report) -> None:
    table(report)
    for name, (steps, batch, _, iterations, *_) in list(peers.DEEP_BSDE.items())[: report.pick(2, 1)]:
        case, label, iterations = load(name), f"`{name}`", report.pick(iterations, 8)
        timing, settings = ours(case, report.pick(5, 2))
        row(report, (label, "jaxbdsde", settings), timing, case.reference.y0)
        if not installed("deep_fbsde_nn"):
            absent(report, label, "deep-fbsde-nn")
            continue
        peer = peers.deep_bsde(name, report.pick(3, 1), iterations)
        labels = label, "deep-fbsde-nn", f"{steps} steps, {iterations} iterations of {batch}"
        ratio = f"{peer.warm / timing.warm:.1f}; cold {peer.cold / timing.cold:.1f}"
        row(report, labels, peer, case.reference.y0, ratio)


def quantlib(report: Report) -> None:
    table(report)
    _barrier(report)
    _american(report)


def _barrier(report: Report) -> None:
    case, name, repeats = load("down-and-out"), "`down-and-out`", report.pick(10_000, 5)
    known, timing = case.reference.y0, _under_jit(case, 2, 7, repeats)
    row(report, (name, "jaxbdsde", "2 steps, 7 knots, under `jit`"), timing, known)
    if not installed("QuantLib"):
        return absent(report, name, "QuantLib")
    samples = 2 ** report.pick(19, 12) - 1
    for settings, peer in (
        (f"grid, {GRID[0]} steps, {GRID[1]} points", peers.quantlib_grid(*GRID, repeats)),
        (f"Sobol, 10 to 13 steps, {samples:,} paths", peers.quantlib_monte_carlo(10, samples, 4)),
    ):
        row(report, (name, "QuantLib", settings), peer, known, f"{peer.warm / timing.warm:,.1f}")


def _american(report: Report) -> None:
    repeats = report.pick(21, 2)
    put, heston = peers.quantlib_american_put, peers.quantlib_american_heston
    for name, knots, steps, others in [
        (
            "american-put",
            33,
            50,
            {
                "grid, 500 steps, 200 points": lambda: put((500, 200), repeats),
                "grid, 3,200 steps, 400 points": lambda: put((3200, 400), repeats),
                "fixed point, for this model alone": lambda: put(None, repeats),
            },
        ),
        (
            "american-heston",
            17,
            50,
            {
                "grid, 100 steps, 150 x 30 points": lambda: heston((100, 150, 30), repeats),
                "grid, 400 steps, 200 x 40 points": lambda: heston((400, 200, 40), repeats),
            },
        ),
    ]:
        case, label = load(name), f"`{name}`"
        timing = _under_jit(case, steps, knots, repeats)
        row(
            report,
            (label, "jaxbdsde", f"{steps} steps, {knots} knots, under `jit`"),
            timing,
            case.reference.y0,
        )
        plain = timed(lambda _, case=case: bd.solve(case.problem, case.x0, key=KEY).y0, report.pick(5, 2))
        row(report, (label, "jaxbdsde", "the defaults, with `error`"), plain, case.reference.y0)
        if not installed("QuantLib"):
            absent(report, label, "QuantLib")
            continue
        for settings, run in others.items():
            peer = run()
            row(
                report,
                (label, "QuantLib", settings),
                peer,
                case.reference.y0,
                f"{peer.warm / timing.warm:.3g}",
            )


def _under_jit(case: Any, steps: int, knots: int, repeats: int) -> Timing:
    method, inputs = bd.GalerkinMilstein(bd.Splines(knots)), jax.device_put((case.x0, case.equation.params))

    @jax.jit
    def price(x0: Any, params: Any) -> jax.Array:
        return bd.solve(case.equation.problem(params), x0, key=KEY, steps=steps, method=method).y0

    return timed(lambda _: price(*inputs), repeats)


# By dimension: py-pde's cells per axis and steps; our knots and steps. Its errors in space and time have
# opposite signs, so its grid is the cheapest that also stays within 2e-3 when its steps are doubled.
CUBES = {1: (15, 128, 5, 8), 2: (19, 400, 5, 16), 3: (23, 900, 6, 30)}


def py_pde(report: Report) -> None:
    table(report)
    for d in report.pick(CUBES, [1]):
        _noisy_heat(report, d)


def _noisy_heat(report: Report, d: int) -> None:
    cells, grid_steps, knots, steps = CUBES[d]
    problem = bd.Problem(
        horizon=1.0,
        diffusion=lambda t, x, p: 0.5,
        noise=lambda t, x, y, z, p: 0.5 * y,
        terminal=lambda x, p: jnp.prod(jnp.sin(jnp.pi * x)),
        boundary=lambda t, x, p: 0.0,
        domain=bd.Box(0.0, 1.0),
    )

    def y0(x0: Any, dw: Any) -> jax.Array:
        return bd.solve(problem, x0, key=KEY, dw=dw, method=bd.GalerkinMilstein(bd.Splines(knots))).y0

    fine = problems.noise_paths(1024, grid_steps, 1.0)
    known = np.exp(-d * np.pi**2 / 8) * closed_forms.noise_factor(fine, strength=0.5, horizon=1.0)
    x0, coarse = jax.device_put((np.full(d, 0.5), fine.reshape(len(fine), steps, -1).sum(2)))
    one, many = jax.jit(y0), jax.jit(jax.vmap(y0, (None, 0)))
    grid = peers.py_pde(d, cells) if installed("pde") else None
    first = list(coarse[:32])
    for name, exact, ours, theirs in (
        (
            f"d = {d}, one path",
            known[:32],
            lambda: timed(lambda i: one(x0, first[i]), 32),
            lambda: timed(lambda i: grid(fine[i : i + 1])[0], 32),
        ),
        (
            f"d = {d}, 1,024 paths",
            known,
            lambda: timed(lambda _: many(x0, coarse), 8),
            lambda: timed(lambda _: grid(fine), 2),
        ),
    ):
        timing = ours()
        row(report, (name, "jaxbdsde", f"{steps} steps, {knots} knots per axis"), timing, exact)
        if grid is None:
            absent(report, name, "py-pde")
            continue
        peer, labels = theirs(), (name, "py-pde", f"{grid_steps} steps, {cells} cells per axis")
        row(report, labels, peer, exact, f"{peer.warm / timing.warm:.3g}")


PARTS = {
    "baseline": baseline,
    "deep-fbsde": deep_fbsde,
    "quantlib": quantlib,
    "py-pde": py_pde,
}
