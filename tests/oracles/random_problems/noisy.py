"""Problems whose answer depends on all of W's path. It is worked out on a finer one than the solver gets."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxbdsde as bd
from tests.oracles.random_problems.draw import Known


def _decayed(rates, times):
    """The mean of exp(-rate t) over each interval, for each rate."""
    return -np.diff(np.exp(-np.outer(times, rates)), axis=0) / (rates * times[1])


def additive(draw):
    """In the unit box: a noise for each of a few modes, or on a line one that does not vanish at the ends."""
    d, horizon, x0 = draw.d, draw.horizon, draw.between(0.2, 0.8, draw.d)
    sigma, flat = draw.scale(0.2, 0.6) / (horizon * d) ** 0.5, draw.d == 1 and draw.chance(0.4)
    waves = np.arange(1, 200, 2)[:, None] if flat else draw.rng.integers(1, {1: 7, 2: 4, 3: 3}[d], (3, d))
    sizes = draw.between(0.05, 0.25) / horizon**0.5 * (4 / (np.pi * waves[:, 0]) if flat else np.ones(3))
    dw, fine, times = draw.path(1 if flat else 3)
    rates = (sigma * np.pi) ** 2 * (waves**2).sum(1) / 2
    y0 = np.prod(np.sin(np.pi * x0)) * np.exp(-d * (sigma * np.pi) ** 2 * horizon / 2)
    y0 += (_decayed(rates, times) * fine).sum(0) @ (sizes * np.prod(np.sin(np.pi * waves * x0), 1))

    def noise(t, x, y, z, p):
        return (
            p["sizes"][:1] * np.pi / 4 if flat else p["sizes"] * jnp.prod(jnp.sin(jnp.pi * p["waves"] * x), 1)
        )

    problem = bd.Problem(
        horizon=horizon,
        diffusion=lambda t, x, p: p["sigma"],
        noise=noise,
        terminal=lambda x, p: jnp.prod(jnp.sin(jnp.pi * x)),
        domain=bd.Box(0.0, 1.0),
        params={"sigma": sigma, "sizes": sizes, "waves": waves},
    )
    return Known(problem, x0, len(dw), y0, dw)


def transport(draw):
    """g = c . z shifts a wave by W, and takes away some of its diffusion."""
    horizon, x0, k = (
        draw.horizon,
        draw.between(-1, 1, draw.d),
        draw.direction() * draw.scale(1, 4 / draw.d**0.5),
    )
    sigma, c = draw.scale(0.3, 0.8) / horizon**0.5, draw.between(0.2, 0.9) * draw.direction()
    dw = draw.path()[0][:, 0]
    y0 = 2 + np.sin(k @ (x0 + sigma * c * dw.sum())) * np.exp(
        -(sigma**2) * (k @ k - (k @ c) ** 2) * horizon / 2
    )
    problem = bd.Problem(
        horizon=horizon,
        diffusion=lambda t, x, p: p["sigma"],
        noise=lambda t, x, y, z, p: p["c"] @ z,
        terminal=lambda x, p: 2 + jnp.sin(p["k"] @ x),
        params={"sigma": sigma, "c": c, "k": k},
    )
    return Known(problem, x0, len(dw), y0, dw)


def nonlinear(draw):
    """sinh(u) solves the heat equation with an additive wave as its noise."""
    horizon, x0, k = (
        draw.horizon,
        draw.between(-1, 1, draw.d),
        draw.direction() * draw.scale(0.7, 3 / draw.d**0.5),
    )
    sigma, size = draw.scale(0.3, 0.9) / horizon**0.5, draw.between(0.2, 1) / horizon**0.5
    (dw, fine, times), rate = draw.path(), sigma**2 * (k @ k) / 2
    v = (
        2
        + np.sin(k @ x0) * np.exp(-rate * horizon)
        + size * np.cos(k @ x0) * np.sum(_decayed(np.array([rate]), times) * fine)
    )

    def noise(t, x, y, z, p):
        return p["size"] * jnp.cos(p["k"] @ x) / jnp.cosh(y)

    problem = bd.Problem(
        horizon=horizon,
        diffusion=lambda t, x, p: p["sigma"],
        driver=lambda t, x, y, z, p: jnp.tanh(y) * (z @ z - noise(t, x, y, z, p) ** 2) / 2,
        noise=noise,
        terminal=lambda x, p: jnp.arcsinh(2 + jnp.sin(p["k"] @ x)),
        params={"sigma": sigma, "size": size, "k": k},
    )
    return Known(problem, x0, len(dw), np.arcsinh(v), dw[:, 0])


def non_commuting(draw):
    """A system of two heat equations, mixed by two noises whose order matters."""
    d, horizon, x0 = draw.d, draw.horizon, draw.between(0.2, 0.8, draw.d)
    sigma, mixing = (
        draw.scale(0.2, 0.6) / (horizon * d) ** 0.5,
        draw.between(-0.4, 0.4, (2, 2, 2)) / horizon**0.5,
    )
    (dw, fine, times), start = draw.path(2), np.array([1.0, draw.between(-1, 1)])
    kicks = np.einsum("ijl,nl->nij", mixing, fine)
    factors = np.eye(2) + kicks + (kicks @ kicks - times[1] * np.einsum("ijl,jkl->ik", mixing, mixing)) / 2
    heat = np.prod(np.sin(np.pi * x0)) * np.exp(-d * (sigma * np.pi) ** 2 * horizon / 2)
    problem = bd.Problem(
        horizon=horizon,
        diffusion=lambda t, x, p: p["sigma"],
        noise=lambda t, x, y, z, p: jnp.einsum("ijl,j->il", p["mixing"], y),
        terminal=lambda x, p: p["start"] * jnp.prod(jnp.sin(jnp.pi * x)),
        domain=bd.Box(0.0, 1.0),
        params={"sigma": sigma, "mixing": mixing, "start": start},
    )
    return Known(problem, x0, len(dw), heat * functools.reduce(np.matmul, factors) @ start, dw)
