"""Each kind of solve, derivative, field, mean and filter, beside a value that is known independently."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxbdsde as bd
from experiments import filtering, problems
from experiments.gpu import CONFIGS
from experiments.report import relative_error
from jaxbdsde.cli import load
from tests.common import KEY, heat, noise
from tests.oracles import closed_forms, filters, laws, paper_scheme

# Two devices that take the same steps on the same random numbers differ by rounding, and by the few paths
# that it moves across the edge of a cell. Products in TF32 would as a rule differ by more.
ROUNDING = 2e-4


class Check(NamedTuple):
    """Tolerances are relative to the largest component of the reference."""

    value: Any
    reference: Any
    rtol: float
    agreement: float  # With the CPU's value.


def config(name: str, *overrides: str, x64: bool = False) -> Check:
    with jax.enable_x64(x64):
        case = load(name, overrides)
        solution = bd.solve(case.problem, case.x0, key=KEY, dw=case.dw, **case.options)
    known = load(name).reference
    rtol = known.rtol or 3e-3  # The paper's values have standard errors of up to a third of this.
    if "paths" in case.options:
        return Check(solution.y0, known.y0, rtol, ROUNDING)
    # The default paths depend on the device, and rounding may end a refinement on another mesh.
    error = np.max(solution.error) / np.max(np.abs(known.y0))
    return Check(solution.y0, known.y0, rtol, 2 * float(error) + 1e-5)


def wave(d: int, sigma: Any = 0.5) -> bd.Problem:
    """In a cube with zero data on its faces, and with g = y / 2."""
    return heat(
        horizon=1 / d,
        diffusion=lambda t, x, p: p,
        noise=lambda t, x, y, z, p: y / 2,
        terminal=lambda x, p: jnp.prod(jnp.sin(jnp.pi * x)),
        boundary=lambda t, x, p: 0.0,
        domain=bd.Box(np.zeros(d), 1.0),
        params=sigma,
    )


def exact_wave(x: np.ndarray, dw: np.ndarray) -> np.ndarray:
    """u at time 0, for sigma = 1/2."""
    factor = closed_forms.noise_factor(dw, strength=0.5, horizon=1 / x.shape[-1])
    return np.prod(np.sin(np.pi * x), -1) * np.exp(-(np.pi**2) / 8) * factor


def with_method(d: int, method: Any, rtol: float, agreement: float = ROUNDING) -> Check:
    x0, dw = np.full(d, 0.45), noise(64, 1 / d)
    y0 = bd.solve(wave(d), x0, key=KEY, dw=dw, paths=8192, runs=8, method=method).y0
    return Check(y0, exact_wave(x0, dw), rtol, agreement)


def to_a_tolerance() -> Check:
    x0, dw = np.full(1, 0.45), noise(256)
    return Check(
        bd.solve_to_tolerance(wave(1), x0, key=KEY, dw=dw, rtol=1e-3).y0, exact_wave(x0, dw), 1e-3, 1e-3
    )


def noise_paths(d: int) -> Check:
    x0, dws = np.full(d, 0.45), problems.noise_paths(256, 64, 1 / d)
    y0 = jax.jit(jax.vmap(lambda dw: bd.solve(wave(d), x0, key=KEY, dw=dw).y0))(dws)
    return Check(y0, exact_wave(x0, dws), 2e-3, ROUNDING)


def config_gradient(name: str) -> Check:
    """Each derivative over its reference."""
    case = load(name)

    def y0(p: Any) -> jax.Array:
        return bd.solve(case.equation.problem(p), p["x0"], key=KEY, dw=case.dw, **case.options).y0

    found = jax.grad(y0)(case.equation.params | {"x0": case.x0})
    ratios = [found[name] / known for name, known in case.reference.gradient.items()]
    return Check(ratios, np.ones(len(ratios)), 2e-3, 5 * ROUNDING)


def derivative_in_sigma(d: int, order: int, rtol: float, **options: Any) -> Check:
    x0, dw = np.full(d, 0.45), noise(64, 1 / d)

    def y0(sigma: Any) -> jax.Array:
        return bd.solve(wave(d, sigma), x0, key=KEY, dw=dw, **options).y0

    found = jax.jit(jax.grad(y0) if order == 1 else jax.hessian(y0))(0.5)
    factor = -(np.pi**2) / 2 if order == 1 else np.pi**4 / 4 - np.pi**2
    return Check(found, factor * exact_wave(x0, dw), rtol, 5 * ROUNDING)


def papers_gradient() -> Check:
    dw = load("paper-g2-bdsde").dw

    def y0(strike: Any) -> jax.Array:
        problem = problems.paper({"K": strike, "g_log": 0.0})
        return bd.solve(problem, 100.0, key=KEY, dw=dw, runs=8, method=problems.paper_method()).y0

    known = paper_scheme.solve("g2", dw, K=116.0).y0 - paper_scheme.solve("g2", dw, K=115.0).y0
    return Check(jax.grad(y0)(115.0), known, 1e-2, ROUNDING)


def calibration() -> Check:
    x0, dw = np.full(1, 0.45), noise(64)

    def model(sigma: Any, key: Any) -> jax.Array:
        return bd.solve(wave(1, sigma), x0, key=key, dw=dw).y0

    return Check(bd.calibrate(model, 0.4, exact_wave(x0, dw), key=KEY).params, 0.5, 1e-3, 1e-3)


def field(d: int, rtol: float, **options: Any) -> Check:
    """u and the first component of z at some points, and Y at the start of its paths."""
    x, dw = np.random.default_rng(0).uniform(0.3, 0.7, (16, d)), noise(64, 1 / d)
    found, u = bd.solve_field(wave(d), key=KEY, dw=dw, **options), exact_wave(x, dw)
    values = [jax.vmap(read, (None, 0))(0.0, x) for read in (found.u, found.z)]
    start = found.paths(x[0], key=KEY, count=2).y[:, 0]
    known = [u, u * np.pi / 2 / np.tan(np.pi * x[:, 0]), u[[0, 0]]]
    return Check(
        np.concatenate([values[0], values[1][:, 0], start]), np.concatenate(known), rtol, 5 * ROUNDING
    )


def mean(build: Callable[[], laws.Law], rtol: float) -> Check:
    law = build()
    found = bd.expectation(law.problem, law.x0, key=KEY, of=law.of, rtol=rtol)
    return Check(found.value, law.mean, 1.5 * rtol, rtol)


def kalman(d: int, rtol: float) -> Check:
    model = filtering.linear_model(d)
    dy = filtering.linear_path(model, 1.0)
    found, exact = filtering.linear_filter(model, dy, 1.0), filters.kalman_bucy(**model, dy=dy, horizon=1.0)
    return Check(
        np.append(found.mean, found.variance),
        np.append(exact.mean, np.einsum("nii->ni", exact.covariance)),
        rtol,
        5 * ROUNDING,
    )


def score() -> Check:
    """The derivative of a filter's log-likelihood in the drift."""
    model = filtering.linear_model(1)
    dy = filtering.linear_path(model, 2.0)

    def at(rate: Any) -> Any:
        return model | {"a": -rate * np.ones((1, 1))}

    above, below = (filters.kalman_bucy(**at(k), dy=dy, horizon=2.0).log_likelihood for k in (3.001, 2.999))
    found = jax.grad(lambda k: filtering.linear_filter(at(k), dy, 2.0).log_likelihood)(3.0)
    return Check(found, (above - below) / 0.002, 1e-2, 5 * ROUNDING)


def double_well() -> Check:
    case = load("double-well-filter")
    known = case.reference
    return Check(bd.solve_filter(**case.options).log_likelihood, known.log_likelihood, known.rtol, known.rtol)


def verdict(check: Check, on_cpu: Any) -> tuple[float, float, bool]:
    """The error, the gap to the CPU's value, and whether both are within their tolerances."""
    error = relative_error(check.value, check.reference)
    gap = float(np.max(np.abs(np.subtract(check.value, on_cpu))) / np.max(np.abs(check.reference)))
    return error, gap, error <= check.rtol and gap <= check.agreement


# By part. The first of each is its quick one, and the others are in order of the time that they take.
_FIRST = "paper-g1-stopped", "ball-20", "box-10", "bermudan-5", "l-shape"
CHECKS: dict[str, dict[str, Callable[[], Check]]] = {
    "configs": {name: partial(config, name) for name in (*_FIRST, *CONFIGS)},
    "methods": {
        "noise paths under vmap, d = 1": partial(noise_paths, 1),
        "a network": partial(
            with_method, 4, bd.BridgeMilstein(bd.Neural(width=32, iterations=30)), 3e-2, 1e-2
        ),
        "noise paths under vmap, d = 3": partial(noise_paths, 3),
        "hjb-100 on given paths": partial(config, "hjb-100", "solver.paths=4096"),
        "hjb-100 in float64": partial(config, "hjb-100", "solver.paths=4096", x64=True),
        "heat-noise in float64": partial(config, "heat-noise", x64=True),
        "polynomials along paths": partial(with_method, 2, bd.BridgeMilstein(bd.Polynomials(4)), 1e-2),
        "the paper's method on polynomials": partial(with_method, 2, bd.MatoussiSabbagh(), 1e-1, 1e-3),
        "to a tolerance": to_a_tolerance,
    },
    "derivatives": {
        "down-and-out": partial(config_gradient, "down-and-out"),
        "along paths, d = 4": partial(derivative_in_sigma, 4, 1, 3e-2, paths=4096),
        "a second derivative": partial(derivative_in_sigma, 1, 2, 2e-3),
        "with noise, d = 2": partial(derivative_in_sigma, 2, 1, 2e-3),
        "with noise, d = 3": partial(derivative_in_sigma, 3, 1, 5e-3),
        "double-no-touch": partial(config_gradient, "double-no-touch"),
        "the paper's method": papers_gradient,
        "a filter's likelihood": score,
        "a calibration": calibration,
    },
    "fields": {
        "a field, d = 1": partial(field, 1, 2e-3),
        "a field along paths, d = 4": partial(field, 4, 1e-1, paths=8192),
        "a field, d = 3": partial(field, 3, 1e-2),
        "a field, d = 2": partial(field, 2, 2e-3),
    },
    "means": {
        "a square": partial(mean, laws.square, 2e-2),
        "along paths, d = 6": partial(mean, laws.in_six_dimensions, 0.2),
        "a variance under white noise": partial(mean, laws.variance, 5e-2),
        "a probability": partial(mean, laws.probability, 2e-2),
    },
    "filters": {
        "Kalman's, d = 1": partial(kalman, 1, 1e-3),
        "Kalman's, d = 4": partial(kalman, 4, 2e-2),
        "Kalman's, d = 2": partial(kalman, 2, 5e-3),
        "double-well-filter": double_well,
    },
}
