"""Problems whose answer is made by the exits."""

import jax.numpy as jnp
import numpy as np
from scipy.special import jn_zeros, jv, ndtr

import jaxbdsde as bd
from tests.oracles import closed_forms
from tests.oracles.random_problems.draw import Known


def _hit(t, distance, speed):
    """The chance that a standard Brownian motion with this drift has come so far by time t."""
    root = np.sqrt(np.maximum(t, 1e-300))
    return ndtr((speed * t - distance) / root) + np.exp(2 * speed * distance) * ndtr(
        (-speed * t - distance) / root
    )


def survival(draw):
    """In a box under a drift, or in a ball, on a clock that may jump."""
    d, horizon, clock = draw.d, draw.horizon, draw.schedule(0.25)
    sigma, time = draw.scale(0.15, 0.7, d) / (horizon * d) ** 0.5, clock.integral(horizon)
    if d == 1 or draw.chance(0.6):
        b, x0, widths = (
            draw.between(-1, 1, d) * draw.one_of(0.5, 3) * sigma / horizon**0.5,
            draw.between(0.05, 0.95, d),
            draw.scale(0.5, 2, d),
        )
        k, tilt = np.arange(1, 400)[:, None] * np.pi, b / sigma**2
        weights = 2 * k * (1 - np.cos(k) * np.exp(tilt)) / (tilt**2 + k**2)
        series = (weights * np.sin(k * x0) * np.exp(-(sigma**2) * (tilt**2 + k**2) * time / 2)).sum(0)
        y0, domain = np.prod(np.exp(-tilt * x0) * series), bd.Box(0.0, widths)
        x0, b, sigma = x0 * widths, b * widths, sigma * widths
    else:
        b, r, sigma, domain = (
            np.zeros(d),
            draw.between(0.05, 0.9),
            np.full(d, 2 * sigma[0]),
            bd.Ball(0.0, 1.0),
        )
        k = jn_zeros(0, 200) if d == 2 else np.pi * np.arange(1, 200)
        modes = 2 * jv(0, k * r) / (k * jv(1, k)) if d == 2 else -2 * np.cos(k) * np.sin(k * r) / (k * r)
        x0, y0 = r * draw.direction(), modes @ np.exp(-((sigma[0] * k) ** 2) * time / 2)
    return draw.linear(
        x0,
        y0,
        {"b": b, "sigma": sigma, "clock": clock},
        drift=lambda t, x, p: p["clock"](t) * p["b"],
        diffusion=lambda t, x, p: jnp.sqrt(p["clock"](t)) * p["sigma"],
        terminal=lambda x, p: 1.0,
        boundary=lambda t, x, p: 0.0,
        domain=domain,
    )


def barrier(draw):
    """A knock-out on the first asset, times the price of the others, which are independent of it."""
    d, horizon, call, down = draw.d, draw.horizon, draw.chance(0.5), draw.chance(0.5)
    sigma, growth, x0 = draw.scale(0.08, 0.6, d), draw.between(-0.05, 0.1), draw.scale(0.5, 200, d)
    spread = sigma[0] * horizon**0.5
    level = x0[0] * np.exp((-1 if down else 1) * draw.scale(0.05, 2.5) * spread)
    strike = x0[0] * np.exp((-1 if call else 1) * draw.between(0 if call != down else -1, 1) * spread)
    price = closed_forms.knock_out(
        spot=x0[0],
        strike=strike,
        barrier=level,
        rate=0,
        dividend=-growth,
        sigma=sigma[0],
        horizon=horizon,
        call=call,
    )
    bound = np.array([level, *[-np.inf if down else np.inf] * (d - 1)])
    return draw.linear(
        x0,
        price * np.prod(x0[1:] * np.exp(growth * horizon)),
        {"sigma": sigma, "growth": growth, "K": strike, "sign": 1.0 if call else -1.0},
        drift=lambda t, x, p: p["growth"] * x,
        diffusion=lambda t, x, p: p["sigma"] * x,
        terminal=lambda x, p: jnp.maximum(p["sign"] * (x[0] - p["K"]), 0) * jnp.prod(x[1:]),
        boundary=lambda t, x, p: 0.0,
        domain=bd.Box(bound, np.inf) if down else bd.Box(-np.inf, bound),
    )


def boundary_pulse(draw):
    """Data on a plane, which may be far away or slanted, and that jump in time."""
    horizon, when, slanted = draw.horizon, draw.schedule(0.7), draw.d > 1 and draw.chance(0.5)
    normal, sigma = draw.direction() if slanted else np.eye(draw.d)[0], draw.scale(0.3, 2)
    distance, speed = (
        draw.scale(0.3, 5 if draw.d == 1 else 2.5) * horizon**0.5,
        draw.between(-0.5, 2) / horizon**0.5,
    )
    problem = bd.Problem(
        horizon=horizon,
        drift=lambda t, x, p: p["b"],
        diffusion=lambda t, x, p: p["sigma"],
        terminal=lambda x, p: 0.0,
        boundary=lambda t, x, p: p["when"](t),
        domain=bd.LevelSet(lambda x, p: p["level"] - p["n"] @ x)
        if slanted
        else bd.Box(-np.inf, np.where(normal > 0, sigma * distance, np.inf)),
        params={
            "b": sigma * speed * normal,
            "sigma": sigma,
            "when": when,
            "n": normal,
            "level": sigma * distance,
        },
    )
    return Known(
        problem, np.zeros(draw.d), draw.steps(), when.values @ np.diff(_hit(when.edges, distance, speed))
    )
