"""Derivatives of Y0 against closed forms and bumps of the finite-difference solver. Parts of `accuracy`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbdsde as bd
from experiments import problems
from experiments.problems import Params
from experiments.report import Report
from jaxbdsde.cli import load
from tests.oracles import closed_forms, equations, paper_scheme
from tests.oracles import finite_differences as fd

COLUMNS = ("Problem", "Derivative in", "Autodiff", "Reference", "Relative error")


def bumps(value: Callable[..., Any], at: Params) -> Params:
    """Central differences of an oracle."""
    return {
        k: float(value(**at | {k: v * 1.001}) - value(**at | {k: v * 0.999})) / (0.002 * v)
        for k, v in at.items()
    }


def compare(report: Report, name: str, build: Callable, at: Params, known: Params, **settings: Any) -> None:
    """`build(p)` is the problem and `p["x0"]` its start."""

    def y0(p: Params) -> jax.Array:
        return bd.solve(build(p), p["x0"], key=jax.random.key(0), devices=jax.devices(), **settings).y0

    gradient = jax.jit(jax.grad(y0))(at)
    for k, exact in known.items():
        error = f"{abs(gradient[k] / exact - 1):.1e}"
        report.row(name, f"`{k}`", f"{gradient[k]:.5g}", f"{exact:.5g}", error)


def gradients(report: Report) -> None:
    report.table(*COLUMNS)
    at = {"x0": 100.0, "sigma": 0.2, "L": 85.0, "U": 120.0}
    case = load("double-no-touch")

    def no_touch(p: Params) -> bd.Problem:
        return problems.double_no_touch(p, p["L"], p["U"])

    compare(report, "`double-no-touch`", no_touch, at, case.reference.gradient, **case.options)
    if report.quick:
        return

    def down_and_out(p: Params) -> bd.Problem:
        return problems.knock_out(p | {"q": 0.04, "rebate": 3.0, "sign": 1.0}, 0.5, p["B"], np.inf)

    at, case = {"x0": 100.0, "sigma": 0.25, "r": 0.08, "K": 90.0, "B": 95.0}, load("down-and-out")
    compare(report, "`down-and-out`", down_and_out, at, case.reference.gradient, **case.options)

    def narrow(p: Params) -> bd.Problem:
        return problems.paper(p, bd.Box(p["lower"], p["upper"]))

    constants = {k: problems.PAPER[k] for k in ("K", "sigma", "r", "g_y", "g_z")}
    for name, build, equation, at in (
        ("narrow", narrow, equations.narrow, {"x0": 100.0, **constants, "lower": 90.0, "upper": 115.0}),
        (
            "allen-cahn-noise",
            problems.allen_cahn,
            equations.allen_cahn_noise,
            {"x0": 0.4, **problems.ALLEN_CAHN},
        ),
    ):
        case = load(name)
        known = bumps(lambda x0, e=equation, dw=case.dw, **p: fd.solve(e(**p), dw, cells=200).value(x0), at)
        compare(report, f"`{name}`", build, at, known, dw=case.dw, **case.options)

    def ball(p: Params) -> bd.Problem:
        return bd.Problem(
            horizon=1.0,
            diffusion=lambda t, x, p: p["sigma"],
            noise=lambda t, x, y, z, p: 0.5 * y,
            terminal=lambda x, p: jnp.sinc(jnp.sqrt(x @ x + 1e-12) / p["radius"]),
            boundary=lambda t, x, p: 0.0,
            domain=bd.Ball(0.0, p["radius"]),
            params=p,
        )

    case, at = load("ball-3"), {"radius": 1.0, "sigma": 0.5}
    factor = closed_forms.noise_factor(np.asarray(case.dw, float), strength=0.5, horizon=1.0)
    r = float(np.linalg.norm(case.x0))
    known = bumps(lambda **p: factor * closed_forms.ball_mode(r, dimension=3, horizon=1.0, **p), at)
    compare(report, "`ball-3`", ball, at | {"x0": jnp.asarray(case.x0)}, known, dw=case.dw, **case.options)
    at, dw = {"x0": 100.0, "K": 115.0, "sigma": 0.2}, load("paper-g2-bdsde").dw
    known = bumps(lambda **p: paper_scheme.solve("g2", dw, **p).y0, at)
    settings = {"dw": dw, "paths": 32768, "runs": 50, "method": problems.paper_method()}
    compare(report, "`paper-g2-bdsde`", lambda p: problems.paper(p | {"g_log": 0.0}), at, known, **settings)
    report.text(
        "`jax.grad` with the default settings and each config's steps. The references of `narrow` and "
        "`allen-cahn-noise` are central differences of the finite-difference solver, and the others "
        "are closed forms. `g_y` and `g_z` are the coefficients of the noise. The last problem is solved by "
        "`MatoussiSabbagh`, with 20 steps and 50 runs of 32,768 paths, against that scheme's exact solution."
    )


def second_derivatives(count: int) -> list[dict[str, float]]:
    """The errors on so many random contracts in each of three ranges of the barrier's distance."""
    names, rng = ("x0", "sigma", "K", "B"), np.random.default_rng(0)
    greeks = {
        "gamma": (0, 0),
        "vanna": (0, 1),
        "volga": (1, 1),
        "strike twice": (2, 2),
        "barrier twice": (3, 3),
    }

    @jax.jit
    @jax.hessian
    def hessian(v: jax.Array, horizon: float, sign: float, down: bool) -> jax.Array:
        p = dict(zip(names, v, strict=True)) | {"r": 0.05, "q": 0.02, "rebate": 0.0, "sign": sign}
        walls = jnp.where(down, p["B"], 0), jnp.where(down, 1e6, p["B"])
        return bd.solve(problems.knock_out(p, horizon, *walls), p["x0"], key=jax.random.key(0)).y0

    def errors(apart: float) -> dict[str, float]:
        """Of a contract whose barrier is so many spreads from the spot."""
        sigma, horizon, sign, side = rng.uniform(0.1, 0.6), rng.uniform(0.05, 2), *rng.choice([-1.0, 1.0], 2)
        spread = sigma * horizon**0.5
        barrier = 100 * np.exp(side * apart * spread)
        v = np.float32([100, sigma, barrier * np.exp(-side * spread * rng.uniform(0.5, 1 + apart)), barrier])
        terms = {"rate": 0.05, "dividend": 0.02, "horizon": horizon, "call": sign > 0}

        def price(v: np.ndarray) -> float:
            return closed_forms.knock_out(spot=v[0], sigma=v[1], strike=v[2], barrier=v[3], **terms)

        steps = np.array([100, 1, 100, 100]) * spread * 2e-4
        exact, found = closed_forms.second_differences(price, v, steps), hessian(v, horizon, sign, side < 0)
        delta = (price(v + steps * [1, 0, 0, 0]) - price(v - steps * [1, 0, 0, 0])) / (2 * steps[0])
        scaled = abs((found[0, 0] - exact[0, 0]) * 100 * spread / delta)
        relative = {name: abs(found[entry] / exact[entry] - 1) for name, entry in greeks.items()}
        return {"gamma, over delta / spread": scaled} | relative

    ranges = (0.002, 0.05), (0.05, 0.5), (0.5, 2.0)
    return [errors(apart) for ends in ranges for apart in rng.uniform(*ends, count)]
