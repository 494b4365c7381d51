"""Problems in 4 to 20 dimensions whose solutions are not radial about the start.

`problems()` maps each name to a `Case`. A reference is a closed form, a quadrature, or the
finite-difference solution of a one-dimensional reduction on the same noise path.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.polynomial.hermite_e import hermegauss

import jaxbdsde as bd
from tests.oracles import closed_forms
from tests.oracles import finite_differences as fd


class Case(NamedTuple):
    problem: "bd.Problem"
    x0: ArrayLike
    dw: ArrayLike | None
    steps: int
    reference: float


def directions(rng: np.random.Generator, d: int) -> np.ndarray:
    """Two random orthonormal vectors."""
    return np.linalg.qr(rng.normal(size=(d, 2)))[0].T


def noise_path(rng: np.random.Generator, steps: int = 640) -> np.ndarray:
    return rng.normal(size=steps) / np.sqrt(steps)


def ridge(rng: np.random.Generator, d: int = 10) -> Case:
    """A noisy Allen-Cahn front along one direction, on the whole space."""
    a, x0, dw = directions(rng, d)[0], 0.3 * rng.normal(size=d), noise_path(rng)
    problem = bd.Problem(
        horizon=1.0,
        diffusion=lambda t, x, p: 0.6,
        driver=lambda t, x, y, z, p: y - y**3,
        noise=lambda t, x, y, z, p: 0.4 * jnp.sin(y),
        terminal=lambda x, p: 0.5 + 0.7 * jnp.tanh(2 * x @ a),
    )
    reduced = fd.Equation(
        horizon=1.0,
        lower=-5.0,
        upper=5.0,
        diffusion=lambda s: 0.6,
        driver=lambda t, s, y, z: y - y**3,
        noise=lambda t, s, y, z: 0.4 * np.sin(y),
        terminal=lambda s: 0.5 + 0.7 * np.tanh(2 * s),
    )
    return Case(problem, x0, dw, 80, fd.solve(reduced, dw, cells=600).value(a @ x0))


def ridge_in_slab(rng: np.random.Generator, d: int = 8) -> Case:
    """Between two oblique planes, with noise that depends on z."""
    a, x0, dw = directions(rng, d)[0], 0.3 * rng.normal(size=d), noise_path(rng)
    x0 += (0.3 - a @ x0) * a
    problem = bd.Problem(
        horizon=1.0,
        diffusion=lambda t, x, p: 0.7,
        driver=lambda t, x, y, z, p: y - y**3,
        noise=lambda t, x, y, z, p: 0.5 * jnp.sin(y) + 0.2 * z @ a,
        terminal=lambda x, p: (1 - (x @ a) ** 2) * (1 + 0.5 * x @ a),
        boundary=lambda t, x, p: 0.0,
        domain=bd.LevelSet(lambda x, p: 1 - (x @ a) ** 2),
    )
    reduced = fd.Equation(
        horizon=1.0,
        lower=-1.0,
        upper=1.0,
        diffusion=lambda s: 0.7,
        driver=lambda t, s, y, z: y - y**3,
        noise=lambda t, s, y, z: 0.5 * np.sin(y) + 0.2 * z,
        terminal=lambda s: (1 - s**2) * (1 + 0.5 * s),
    )
    return Case(problem, x0, dw, 80, fd.solve(reduced, dw).value(a @ x0))


def two_ridges(rng: np.random.Generator, d: int = 20) -> Case:
    """A control problem whose cost couples two directions: u = -log E exp(-Phi)."""
    (a, b), x0 = directions(rng, d), 0.3 * rng.normal(size=d)

    def cost(s, r, xp):
        return xp.log(1 + (s - 0.5) ** 2 + 2 * r**2) + 0.5 * xp.sin(s + r) + 0.5

    problem = bd.Problem(
        horizon=1.0,
        diffusion=lambda t, x, p: 0.8,
        driver=lambda t, x, y, z, p: -jnp.sum(z**2) / 2,
        terminal=lambda x, p: cost(x @ a, x @ b, jnp),
    )
    nodes, weights = hermegauss(120)
    values = np.exp(-cost(a @ x0 + 0.8 * nodes[:, None], b @ x0 + 0.8 * nodes, np))
    return Case(problem, x0, None, 50, -np.log(weights @ values @ weights / weights.sum() ** 2))


def two_ridges_in_box(rng: np.random.Generator, d: int = 6) -> Case:
    """A manufactured solution along two directions, with boundary data that vary over every face."""
    (a, b), x0 = directions(rng, d), rng.uniform(-0.4, 0.4, d)

    def exact(t, x, xp=jnp):
        return xp.exp(t - 1) * xp.cos(1.5 * x @ a + 0.3) * xp.cos(x @ b - 0.2)

    decay = 1 - 0.5**2 * (1.5**2 + 1) / 2  # (du/dt + L u) / u
    problem = bd.Problem(
        horizon=1.0,
        diffusion=lambda t, x, p: 0.5,
        driver=lambda t, x, y, z, p: -decay * y + jnp.sin(y) - jnp.sin(exact(t, x)),
        terminal=lambda x, p: exact(1.0, x),
        boundary=lambda t, x, p: exact(t, x),
        domain=bd.Box(-1.0, 1.0),
    )
    return Case(problem, x0, None, 80, exact(0.0, x0, np))


def off_centre_ball(rng: np.random.Generator, d: int = 12) -> Case:
    """A start at 0.7 of the radius, in a ball whose centre is not the origin."""
    center, dw = rng.normal(size=d), noise_path(rng)
    problem = bd.Problem(
        horizon=1.0,
        diffusion=lambda t, x, p: 0.2,
        driver=lambda t, x, y, z, p: y - y**3,
        noise=lambda t, x, y, z, p: 0.5 * jnp.sin(y),
        terminal=lambda x, p: jnp.cos(jnp.pi / 2 * jnp.sum((x - center) ** 2)),
        boundary=lambda t, x, p: 0.0,
        domain=bd.Ball(jnp.asarray(center), 1.0),
    )
    reduced = fd.Equation(
        horizon=1.0,
        upper=1.0,
        dimension=d,
        diffusion=lambda r: 0.2,
        driver=lambda t, r, y, z: y - y**3,
        noise=lambda t, r, y, z: 0.5 * np.sin(y),
        terminal=lambda r: np.cos(np.pi / 2 * r**2),
    )
    return Case(problem, center + 0.7 * directions(rng, d)[0], dw, 80, fd.solve(reduced, dw).value(0.7))


def market(rng: np.random.Generator, d: int) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Spots, the Cholesky factor of the covariance, and the geometric mean's volatility and yield."""
    loadings, vols = rng.uniform(0.4, 0.8, d), rng.uniform(0.15, 0.35, d)
    covariance = np.outer(vols, vols) * (np.outer(loadings, loadings) + np.diag(1 - loadings**2))
    variance = covariance.mean()
    return (
        rng.uniform(90, 110, d),
        np.linalg.cholesky(covariance),
        variance**0.5,
        (np.mean(vols**2) - variance) / 2,
    )


def basket(rng: np.random.Generator, d: int = 16) -> Case:
    """A call spread on a correlated geometric basket, lending at 1% and borrowing at 6%."""
    x0, factor, sigma, dividend = market(rng, d)
    held = np.linalg.solve(factor, np.ones(d))  # z @ held = x . grad u, the money in the assets

    def payoff(log_mean, xp):
        return xp.maximum(xp.exp(log_mean) - 95, 0) - xp.maximum(xp.exp(log_mean) - 110, 0)

    problem = bd.Problem(
        horizon=0.5,
        drift=lambda t, x, p: 0.01 * x,
        diffusion=lambda t, x, p: x[:, None] * factor,
        driver=lambda t, x, y, z, p: -0.01 * y + 0.05 * jnp.maximum(z @ held - y, 0),
        terminal=lambda x, p: payoff(jnp.mean(jnp.log(x)), jnp),
    )
    start = np.log(x0).mean()
    reduced = fd.Equation(
        horizon=0.5,
        lower=start - 1,
        upper=start + 1,
        drift=lambda s: 0.01 - dividend - sigma**2 / 2,
        diffusion=lambda s: sigma,
        driver=lambda t, s, y, z: -0.01 * y + 0.05 * np.maximum(z / sigma - y, 0),
        terminal=lambda s: payoff(s, np),
    )
    return Case(problem, x0, None, 50, fd.extrapolated(reduced, start, steps=100))


def basket_with_barrier(rng: np.random.Generator, d: int = 5) -> Case:
    """A call on a correlated geometric basket, knocked out when the basket falls to 90."""
    x0, factor, sigma, dividend = market(rng, d)
    problem = bd.Problem(
        horizon=0.5,
        drift=lambda t, x, p: 0.05 * x,
        diffusion=lambda t, x, p: x[:, None] * factor,
        driver=lambda t, x, y, z, p: -0.05 * y,
        terminal=lambda x, p: jnp.maximum(jnp.exp(jnp.mean(jnp.log(x))) - 95, 0),
        boundary=lambda t, x, p: 0.0,
        domain=bd.LevelSet(lambda x, p: jnp.mean(jnp.log(x / 90))),
    )
    spot = np.exp(np.log(x0).mean())
    price = closed_forms.knock_out(
        spot=spot, strike=95, barrier=90, rate=0.05, dividend=dividend, sigma=sigma, horizon=0.5
    )
    return Case(problem, x0, None, 50, price)


def oscillating(rng: np.random.Generator, d: int = 12) -> Case:
    """A plane wave that the noise scales and moves; the paths span about two wavelengths."""
    a, x0, dw = directions(rng, d)[0], 0.3 * rng.normal(size=d), noise_path(rng)
    k, sigma = 4.0, 0.45
    problem = bd.Problem(
        horizon=1.0,
        diffusion=lambda t, x, p: sigma,
        noise=lambda t, x, y, z, p: 0.3 * y + 0.2 * z @ a,
        terminal=lambda x, p: jnp.cos(k * (x - x0) @ a),
    )
    c = 0.3 + 0.2j * sigma * k  # g = c u on the mode exp(i k a.x)
    return Case(problem, x0, dw, 80, np.exp(c * dw.sum() - c**2 / 2 - (sigma * k) ** 2 / 2).real)


def oscillating_in_box(rng: np.random.Generator) -> Case:
    """The sum of two sine modes of the unit cube, with multiplicative noise."""
    x0, dw = np.array([0.3, 0.45, 0.6, 0.35]), noise_path(rng)
    modes = np.array([[2, 1, 1, 1], [1, 1, 3, 2]])
    amplitudes, sigma = np.array([1.0, -0.8]), 0.15
    problem = bd.Problem(
        horizon=1.0,
        diffusion=lambda t, x, p: sigma,
        noise=lambda t, x, y, z, p: 0.5 * y,
        terminal=lambda x, p: jnp.prod(jnp.sin(jnp.pi * modes * x), axis=1) @ amplitudes,
        boundary=lambda t, x, p: 0.0,
        domain=bd.Box(0.0, 1.0),
    )
    decays = np.exp(-((sigma * np.pi) ** 2) * np.sum(modes**2, axis=1) / 2)
    heat = np.prod(np.sin(np.pi * modes * x0), axis=1) @ (amplitudes * decays)
    return Case(problem, x0, dw, 80, heat * closed_forms.noise_factor(dw, strength=0.5, horizon=1.0))


BUILDERS = {
    "ridge-10": ridge,
    "ridge-in-slab-8": ridge_in_slab,
    "two-ridges-20": two_ridges,
    "two-ridges-in-box-6": two_ridges_in_box,
    "off-centre-ball-12": off_centre_ball,
    "basket-16": basket,
    "basket-with-barrier-5": basket_with_barrier,
    "oscillating-12": oscillating,
    "oscillating-in-box-4": oscillating_in_box,
}


def case(name: str) -> Case:
    built = BUILDERS[name](np.random.default_rng(list(name.encode())))
    dw = None if built.dw is None else jnp.asarray(built.dw)
    return built._replace(x0=jnp.asarray(built.x0), dw=dw, reference=float(built.reference))


def problems() -> dict[str, Case]:
    return {name: case(name) for name in BUILDERS}
