"""Nonlinear problems without noise, whose solution is given."""

import jax.numpy as jnp
import numpy as np

import jaxbdsde as bd
from tests.oracles.manufactured import with_solution
from tests.oracles.random_problems.draw import Known


def _u(t, x, p, xp=jnp):
    """A wave, and a bump whose height has a ramp in time."""
    ramp = xp.clip((t - p["start"]) / p["lasts"], 0, 1)
    bump = xp.exp(-xp.sum((x - p["centre"]) ** 2) / p["width"] ** 2)
    return 2 + xp.sin(p["k"] @ x + p["omega"] * t) / 2 + (p["height"] + p["rise"] * ramp) * bump


def manufactured(draw):
    """On any domain, under a drift that is mild, strong, stiff or turning, with an f that may be stiff."""
    d, horizon, x0 = draw.d, draw.horizon, draw.between(-0.3, 0.3, draw.d)
    turn = draw.rng.standard_normal((d, d))
    speed, matrix = draw.one_of(
        (0.5, -0.5 * np.eye(d)),
        (draw.between(2, 5), np.zeros((d, d))),
        (0.5, -draw.scale(5, 40) * np.diag(draw.scale(0.2, 1, d))),
        (0.5, 1.5 * (turn - turn.T)),
    )
    domain = draw.one_of(
        None,
        bd.Box(-draw.between(0.4, 1.2, d), draw.between(0.4, 1.2, d)),
        bd.Box(-0.5, np.inf),
        bd.Ball(0.0, draw.between(0.6, 1.3)),
        bd.LevelSet(lambda x, p: 1 - jnp.sum((x / p["axes"]) ** 2) - x[0] ** 3 * jnp.exp(-(x[0] ** 2)) / 2),
    )
    params = {
        "k": draw.direction() * draw.scale(0.7, 6 / d),
        "omega": draw.between(-5, 5) / horizon,
        "centre": draw.between(-0.5, 0.5, d),
        "width": draw.scale(0.15 * d, 1),
        "height": draw.between(-0.5, 1),
        "rise": draw.one_of(0.0, draw.between(-0.7, 0.7)),
        "start": draw.between(0, 0.9) * horizon,
        "lasts": draw.scale(2e-3, 0.1) * horizon,
        "axes": draw.between(0.7, 1.3, d),
        "b": speed * draw.direction() / horizon,
        "matrix": matrix / horizon,
        "sigma": draw.scale(0.25, 1) * draw.correlation() / horizon**0.5,
        "when": draw.schedule(0.25, 2),
        "stiff": draw.one_of(0.0, 1.0, draw.scale(3, 30)) / horizon,
        "slope": draw.between(-1, 1) / horizon**0.5,
    }

    def diffusion(t, x, p):
        return p["when"](t) * (1 + 0.3 * jnp.sin(2 * x[0])) * p["sigma"]

    def reaction(y, z, p):
        return p["slope"] * jnp.sqrt(1 + z @ z) - p["stiff"] * y - jnp.tanh(y)

    problem = with_solution(
        _u,
        horizon=horizon,
        drift=lambda t, x, p: p["b"] + p["matrix"] @ x,
        diffusion=diffusion,
        reaction=draw.one_of(reaction, lambda y, z, p: -p["stiff"] * y**3 / 12),
        domain=domain,
        params=params,
    )
    return Known(problem, x0, draw.steps(), _u(0.0, x0, params, np))


def wave(draw):
    """A plane front of Burgers', Nagumo's or Fisher's equation, which arrives near x0."""
    sigma, normal, horizon = draw.scale(0.2, 1), draw.direction(), draw.horizon
    rate = draw.scale(1, 12 / draw.d) / horizon
    steep, speed, power, driver = draw.one_of(
        (
            rate**0.5 / sigma,
            sigma * rate**0.5 / 2,
            1,
            lambda t, x, y, z, p: -(p["rate"] ** 0.5) * y * (z @ p["n"]),
        ),
        (
            rate**0.5 / sigma,
            sigma * rate**0.5 / 4,
            1,
            lambda t, x, y, z, p: p["rate"] * y * (1 - y) * (y - 0.25),
        ),
        (
            (rate / 3) ** 0.5 / sigma,
            5 * sigma * (rate / 12) ** 0.5,
            2,
            lambda t, x, y, z, p: p["rate"] * y * (1 - y),
        ),
    )
    params = {"sigma": sigma, "n": normal, "rate": rate, "steep": steep, "speed": speed, "horizon": horizon}

    def u(t, x, p, xp=jnp):
        return ((1 - xp.tanh(p["steep"] * (p["n"] @ x - p["speed"] * (p["horizon"] - t)) / 2)) / 2) ** power

    x0 = normal * (speed * horizon + draw.between(-1.5, 1.5) / steep)
    problem = bd.Problem(
        horizon=horizon,
        diffusion=lambda t, x, p: p["sigma"],
        driver=driver,
        terminal=lambda x, p: u(p["horizon"], x, p),
        boundary=u,
        domain=draw.one_of(None, None, bd.Ball(x0, draw.between(1, 3) * sigma * horizon**0.5)),
        params=params,
    )
    return Known(problem, x0, draw.one_of(100, 200), u(0.0, x0, params, np))
