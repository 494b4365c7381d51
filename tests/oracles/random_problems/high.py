"""Problems in many dimensions, with no radial symmetry and no single direction. Each has its z0 too."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import norm

import jaxbdsde as bd
from tests.oracles.random_problems.draw import Known


def linear_quadratic(draw):
    """Costs of full rank, and a linear drift: u = (x - c)' P (x - c) + s, by Riccati's equation."""
    d, horizon, weight = draw.d, draw.horizon, draw.scale(0.3, 1.5)
    a, b, mix = draw.rng.standard_normal((3, d, d)) / d**0.5
    sigma, centre, x0 = draw.scale(0.5, 1.2, d) / horizon**0.5, *draw.between(-0.7, 0.7, (2, d))
    running, mix = draw.one_of(0, 0.5) * b / horizon**0.5, draw.one_of(0, 0.7) * mix / horizon

    def slope(t, state):
        p = state[1:].reshape(d, d)
        change = running.T @ running + p @ mix + mix.T @ p - 2 * weight * (p * sigma**2) @ p
        return np.append(sigma**2 @ np.diag(p), change)

    state = solve_ivp(slope, (0, horizon), np.append(0, a.T @ a), rtol=1e-8, atol=1e-10).y[:, -1]
    pulled = state[1:].reshape(d, d) @ (x0 - centre)
    problem = bd.Problem(
        horizon=horizon,
        drift=(lambda t, x, p: p["mix"] @ (x - p["c"])) if mix.any() else None,
        diffusion=lambda t, x, p: p["sigma"],
        driver=lambda t, x, y, z, p: jnp.sum((p["running"] @ (x - p["c"])) ** 2) - p["weight"] * z @ z / 2,
        terminal=lambda x, p: jnp.sum((p["a"] @ (x - p["c"])) ** 2),
        params={"a": a, "running": running, "mix": mix, "c": centre, "sigma": sigma, "weight": weight},
    )
    return Known(problem, x0, draw.one_of(50, 100), state[0] + pulled @ (x0 - centre), z0=2 * sigma * pulled)


def separable_control(draw):
    """A cost that is a sum over rotated axes, so that Cole and Hopf's formula is a sum of integrals."""
    d, horizon, weight = draw.d, draw.horizon, draw.scale(0.3, 3)
    turn, x0 = np.linalg.qr(draw.rng.standard_normal((d, d)))[0], draw.between(-1, 1, d)
    spread, heights, centres = draw.scale(0.4, 1), draw.scale(0.3, 2, d) / d**0.5, draw.between(-1, 1, d)
    cost = draw.one_of(lambda s, xp: xp.sqrt(1 + s**2), lambda s, xp: xp.log(1 + s**2))
    normals = np.linspace(-9, 9, 2001)[:, None]
    chances = np.exp(-weight * heights * cost(turn @ x0 - centres + spread * normals, np) - normals**2 / 2)
    y0 = -np.sum(np.log(chances.sum(0) / np.exp(-(normals**2) / 2).sum())) / weight
    problem = bd.Problem(
        horizon=horizon,
        diffusion=lambda t, x, p: p["sigma"],
        driver=lambda t, x, y, z, p: -p["weight"] * z @ z / 2,
        terminal=lambda x, p: p["heights"] @ cost(p["turn"] @ x - p["c"], jnp),
        params={
            "turn": turn,
            "c": centres,
            "heights": heights,
            "sigma": spread / horizon**0.5,
            "weight": weight,
        },
    )
    z0 = -((normals * chances).sum(0) / chances.sum(0)) @ turn / (weight * horizon**0.5)
    return Known(problem, x0, draw.one_of(25, 50, 100), y0, z0=z0)


def _waves_and_bowl(t, x, p, xp=jnp):
    """u, its gradient, and its derivatives in t and twice along each axis."""
    phases, bowl = p["k"] @ x + p["omega"] * t + p["phase"], 1 + p["widths"] @ (x - p["c"]) ** 2
    rise, waves, slopes = 2 * p["widths"] * (x - p["c"]) / bowl, xp.sin(phases) / 4, xp.cos(phases) / 4
    bends = 2 * p["widths"] / bowl - rise**2 - waves @ p["k"] ** 2
    return 1.5 + waves.sum() + xp.log(bowl), slopes @ p["k"] + rise, slopes @ p["omega"], bends


def manufactured(draw):
    """Three waves and an uneven bowl, under a nonlinear driver, perhaps in a domain."""
    d, horizon, x0 = draw.d, draw.horizon, draw.between(-0.3, 0.3, draw.d)
    spreads = draw.scale(0.4, 1, d)
    params = {
        "k": np.stack([draw.direction() * draw.scale(0.5, 1.5) for _ in range(3)]),
        "omega": draw.between(-2, 2, 3) / horizon,
        "phase": draw.between(0, 6, 3),
        "widths": draw.scale(0.3, 3, d) / d,
        "c": draw.between(-1, 1, d),
        "sigma": spreads / horizon**0.5,
        "b": draw.between(-0.5, 0.5, d) / horizon,
        "pull": draw.one_of(0.0, draw.scale(0.5, 10)) / horizon,
        "rate": draw.scale(0.3, 3) / horizon,
        "slope": draw.between(-1, 1) / horizon**0.5,
    }
    domain = draw.one_of(
        None,
        None,
        bd.Box(-spreads * (1 + np.log(d) / 3), spreads * (1 + np.log(d) / 3)),
        bd.Ball(0.0, np.linalg.norm(spreads) * draw.between(0.8, 1.1)),
    )

    def reaction(y, z, p):
        return p["rate"] * (jnp.sin(y) - y) + p["slope"] * jnp.sqrt(1 + z @ z)

    def driver(t, x, y, z, p):
        u, gradient, in_time, bends = _waves_and_bowl(t, x, p)
        moved = in_time + (p["b"] - p["pull"] * x) @ gradient + p["sigma"] ** 2 @ bends / 2
        return reaction(y, z, p) - reaction(u, gradient * p["sigma"], p) - moved

    problem = bd.Problem(
        horizon=horizon,
        drift=lambda t, x, p: p["b"] - p["pull"] * x,
        diffusion=lambda t, x, p: p["sigma"],
        driver=driver,
        terminal=lambda x, p: _waves_and_bowl(p["horizon"], x, p)[0],
        boundary=domain and (lambda t, x, p: _waves_and_bowl(t, x, p)[0]),
        domain=domain,
        params=params | {"horizon": horizon},
    )
    y0, gradient, *_ = _waves_and_bowl(0.0, x0, params, np)
    return Known(problem, x0, draw.one_of(50, 100), y0, z0=gradient * params["sigma"])


def rainbow(draw):
    """A call or a digital on the largest or the least of assets that are all different."""
    d, horizon, clock = draw.d, draw.horizon, draw.schedule(0.3, 2)
    x0, side = draw.scale(0.5, 200) * draw.between(0.85, 1.15, d), draw.one_of(1, 1, -1)
    sigma, b = draw.scale(0.1, 0.35, d) / horizon**0.5, draw.between(-0.1, 0.1, d) / horizon
    spreads = sigma * clock.integral(horizon, 2) ** 0.5
    logs = np.log(x0.mean()) + np.linspace(-3, 4, 28001)[:, None]
    scores = side * (logs - np.log(x0) - b * horizon + spreads**2 / 2) / spreads
    within = np.exp(norm.logcdf(scores).sum(1, keepdims=True))
    # The chance that the extreme is above each level, and its derivatives in the logarithms of the spots.
    rises = within * np.exp(norm.logpdf(scores) - norm.logcdf(scores)) / spreads
    above = np.hstack([1 - within if side > 0 else within, rises])
    at, is_call = np.argmax(above[:, 0] < draw.between(0.2, 0.8)), draw.chance(0.7)
    values = np.trapezoid(above[at:] * np.exp(logs[at:]), logs[at:], axis=0) if is_call else above[at]
    extreme, shape = (
        jnp.max if side > 0 else jnp.min,
        (lambda a: jnp.maximum(a, 0)) if is_call else (lambda a: a > 0),
    )
    known = draw.linear(
        x0,
        values[0],
        {"sigma": sigma, "b": b, "clock": clock, "K": np.exp(logs[at, 0])},
        drift=lambda t, x, p: p["b"] * x,
        diffusion=lambda t, x, p: p["clock"](t) * p["sigma"] * x,
        terminal=lambda x, p: shape(extreme(x) - p["K"]),
    )
    return known._replace(z0=clock.values[0] * sigma * values[1:] * known.y0 / values[0])


def box(draw):
    """The mean of a product of exponentials over the paths that stay in a box, with a drift."""
    d, horizon = draw.d, draw.horizon
    spreads = draw.scale(0.3, 1, d)
    widths, tilt = spreads * draw.between(2.5, 4, d) * (1 + np.log(d) / 5), draw.between(-1, 1, d) / d**0.5
    x0, push = widths * draw.between(0.35, 0.65, d), draw.between(-0.5, 0.5, d) * spreads
    # Along each axis, by the sine series of the killed density.
    k, lean = np.arange(1, 200)[:, None] * np.pi / widths, push / spreads**2
    rate = lean + tilt
    terms = 2 / widths * k * (1 - np.cos(k * widths) * np.exp(rate * widths)) / (k**2 + rate**2)
    terms *= np.exp(-(k**2 + lean**2) * spreads**2 / 2 - lean * x0)
    factors, slopes = np.sum(terms * np.sin(k * x0), 0), np.sum(terms * k * np.cos(k * x0), 0)
    known = draw.linear(
        x0,
        np.prod(factors),
        {"sigma": spreads / horizon**0.5, "b": push / horizon, "tilt": tilt},
        drift=lambda t, x, p: p["b"],
        diffusion=lambda t, x, p: p["sigma"],
        terminal=lambda x, p: jnp.exp(p["tilt"] @ x),
        boundary=lambda t, x, p: 0.0,
        domain=bd.Box(np.zeros(d), widths),
    )
    return known._replace(z0=known.y0 * (slopes / factors - lean) * spreads / horizon**0.5)


def noisy_waves(draw):
    """Four waves, which one noise scales and moves, and to each of which another may add."""
    d, horizon, x0, adds = draw.d, draw.horizon, draw.between(-1, 1, draw.d), draw.chance(0.6)
    sigma, (dw, fine, times) = draw.scale(0.4, 1, d) / horizon**0.5, draw.path(1 + adds)
    k = np.stack([0 * x0, *(draw.direction() * draw.scale(0.5, 2) for _ in range(4))])
    heights, phases = np.append(1.5, draw.between(0.2, 0.6, 4)), np.append(0, draw.between(0, 6, 4))
    scales, moves = (
        draw.between(0, 0.8) / horizon**0.5,
        draw.one_of(0, draw.between(0.2, 0.7)) * draw.direction(),
    )
    sources = adds * draw.between(-0.4, 0.4, 5) / horizon**0.5
    # On the mode exp(i k x), the first noise is c u.
    c = scales + 1j * (k * sigma) @ moves
    w = np.cumsum([0, *fine[:, 0]])[:, None]
    carried = np.exp(c * w - (c**2 + np.sum((k * sigma) ** 2, 1)) / 2 * times[:, None])
    modes = (heights * carried[-1] + sources * (fine[:, -1] @ carried[:-1])) * np.exp(1j * (k @ x0 + phases))

    def noise(t, x, y, z, p):
        first = p["scales"] * y + (z @ p["moves"] if moves.any() else 0)
        return jnp.stack([first, p["sources"] @ jnp.cos(p["k"] @ x + p["phases"])][: 1 + adds])

    params = {"sigma": sigma, "k": k, "heights": heights, "phases": phases}
    problem = bd.Problem(
        horizon=horizon,
        diffusion=lambda t, x, p: p["sigma"],
        noise=noise,
        terminal=lambda x, p: p["heights"] @ jnp.cos(p["k"] @ x + p["phases"]),
        params=params | {"scales": scales, "moves": moves, "sources": sources},
    )
    return Known(problem, x0, len(dw), modes.real.sum(), dw, -modes.imag @ k * sigma)
