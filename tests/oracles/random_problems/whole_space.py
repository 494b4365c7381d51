"""Data with kinks and jumps, of one combination of the coordinates that is normal at every time."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad
from scipy.stats import norm

import jaxbdsde as bd
from tests.oracles.random_problems.draw import Known


def payoff(draw):
    """A call, a straddle or a digital; on a Brownian motion with drift, or on a geometric mean of assets."""
    d, horizon, weights = draw.d, draw.horizon, draw.rng.dirichlet(np.full(draw.d, 2.0))
    sigma = draw.scale(0.1, 0.8 / d**0.5, (d, 1)) * draw.correlation() / horizon**0.5
    b, clock = draw.between(-1, 1, d) * draw.one_of(0.1, 0.1, 1) / horizon, draw.schedule(0.4, 2)
    variance = clock.integral(horizon, 2)
    spread, distance = (
        np.linalg.norm(weights @ sigma) * variance**0.5,
        draw.between(-1.5, draw.one_of(1, 3.5)),
    )
    params = {"sigma": sigma, "b": b, "clock": clock, "w": weights}
    if draw.chance(0.5):
        x0 = draw.between(-1, 1, d)
        params["K"] = weights @ (x0 + b * horizon) + distance * spread
        call, forward = spread * (norm.pdf(distance) - distance * norm.sf(distance)), -distance * spread
        index, scale = (lambda x, p: p["w"] @ x), lambda x: 1.0
    else:
        x0 = draw.scale(0.5, 200) * draw.between(0.8, 1.2, d)
        mean = weights @ (np.log(x0) + b * horizon - (sigma**2).sum(1) * variance / 2)
        strike = params["K"] = np.exp(mean + distance * spread)
        asset = np.exp(mean + spread**2 / 2)
        call, forward = asset * norm.sf(distance - spread) - strike * norm.sf(distance), asset - strike
        index, scale = (lambda x, p: jnp.exp(p["w"] @ jnp.log(x))), lambda x: x
    shape, y0 = draw.one_of(
        (lambda a: jnp.maximum(a, 0), call),
        (jnp.abs, 2 * call - forward),
        (lambda a: a > 0, norm.sf(distance)),
    )
    return draw.linear(
        x0,
        y0,
        params,
        drift=lambda t, x, p: p["b"] * scale(x),
        diffusion=lambda t, x, p: p["clock"](t) * (p["sigma"].T * scale(x)).T,
        terminal=lambda x, p: shape(index(x, p) - p["K"]),
    )


def source(draw):
    """One with a jump or a kink in x, that may pulse in time, under a drift back to the origin."""
    horizon, normal, x0 = draw.horizon, draw.direction(), draw.between(-0.5, 0.5, draw.d)
    sigma, rate = draw.scale(0.4, 1.5) * draw.correlation() / horizon**0.5, draw.scale(0.1, 30) / horizon

    def spread(t):
        return np.linalg.norm(normal @ sigma) * np.sqrt(-np.expm1(-2 * rate * t) / (2 * rate))

    level, when, jumps = draw.between(-1, 1) * spread(horizon), draw.schedule(0.6), draw.chance(0.4)

    def mean(t):
        distance = (level - normal @ x0 * np.exp(-rate * t)) / spread(t)
        return norm.sf(distance) if jumps else spread(t) * (norm.pdf(distance) - distance * norm.sf(distance))

    def driver(t, x, y, z, p):
        above = p["n"] @ x - p["level"]
        return p["when"](t) * (above > 0 if jumps else jnp.maximum(above, 0))

    problem = bd.Problem(
        horizon=horizon,
        drift=lambda t, x, p: -p["rate"] * x,
        diffusion=lambda t, x, p: p["sigma"],
        driver=driver,
        terminal=lambda x, p: 0.0,
        params={"sigma": sigma, "rate": rate, "n": normal, "level": level, "when": when},
    )
    pieces = zip(when.values, when.edges, when.edges[1:], strict=False)
    return Known(
        problem, x0, draw.steps(), sum(value * quad(mean, a, b, limit=200)[0] for value, a, b in pieces)
    )
