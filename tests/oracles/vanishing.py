"""Problems whose diffusion vanishes on a face, or at the end of X's range; each with its answer."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, special

import jaxbdsde as bd
from tests.oracles.wider import INF, Known, steady

SIMPLEX = bd.Box(0.0, 1.0) & bd.LevelSet(lambda x, p: 1 - x[0] - x[1])


def root(x):
    return jnp.sqrt(jnp.maximum(x, 0))


def one(x, y, z):
    return 1.0


def martingale(power, lower=0.0, size=1.0, d=1):
    """X is paid 1 + x / size, and gets to `lower` unless that is out of a price's reach."""
    known = 4 / 3 if power >= 1 and lower <= 0 else 2.0
    domain, x0 = bd.Box(lower, 3 * size), np.full(d, size)
    return steady(domain, x0, known, lambda x: jnp.diag(x**power), boundary=lambda x: 1 + x[0] / size)


def bessel_square(nu, d=1):
    """The chance that each coordinate's scale function, x^(1 - nu), gives."""

    def u(x):
        return jnp.prod(1 - (x / 3) ** (1 - nu))

    known = (1 - 3 ** (nu - 1)) ** d
    return steady(
        bd.Box(0.0, 3.0),
        np.ones(d),
        known,
        lambda x: jnp.diag(jnp.sqrt(x)),
        lambda x: nu / 2 + 0 * x,
        None,
        u,
    )


def fixation(selection=0.0, mutation=0.0, x0=0.3):
    """Wright and Fisher's diffusion, by its scale density."""

    def scale(x):
        return integrate.quad(lambda p: np.exp(-2 * selection * p) * (p * (1 - p)) ** (-2 * mutation), 0, x)[
            0
        ]

    return steady(
        bd.Box(0.0, 1.0),
        x0,
        scale(x0) / scale(1),
        lambda x: jnp.sqrt(x * (1 - x)),
        lambda x: selection * x * (1 - x) + mutation * (1 - 2 * x),
        boundary=lambda x: jnp.where(x > 0.5, 1.0, 0),
    )


def lifetime_ruin(lower):
    """Of wealth 20 that is spent at the rate 1: the inverse of the perpetuity has a gamma law."""
    known = special.gammainc(2 * 0.07 / 0.2**2 - 1, 2 / 0.2**2 / 20)
    return steady(
        bd.Box(lower, INF), 20.0, known, lambda x: 0.2 * x, lambda x: 0.07 * x - 1, None, lambda x: 1.0
    )


def perpetuity(speed, mean, sigma, rate):
    """The integral of Cox, Ingersoll and Ross's bonds."""
    g = (speed**2 + 2 * sigma**2) ** 0.5

    def bond(t):
        below = (g + speed) * -np.expm1(-g * t) + 2 * g * np.exp(-g * t)
        factor = (2 * g * np.exp((speed - g) * t / 2) / below) ** (2 * speed * mean / sigma**2)
        return factor * np.exp(2 * np.expm1(-g * t) / below * rate)

    problem = bd.Problem(
        horizon=INF,
        drift=lambda t, x, p: speed * (mean - x),
        diffusion=lambda t, x, p: sigma * jnp.sqrt(x),
        driver=lambda t, x, y, z, p: 1 - x * y,
    )
    return Known(problem, rate, integrate.quad(bond, 0, INF, limit=500)[0])


def three_alleles(x):
    """A root of diag(x) - x x'."""
    x, rest = jnp.maximum(x, 1e-30), jnp.maximum(1 - x[0], 1e-30)
    return jnp.array([[root(x[0] * rest), 0], [-x[1] * root(x[0] / rest), root(x[1] * (rest - x[1]) / rest)]])


def first_loss():
    """The mean time until one of three alleles is lost. L (y log y) = (1 - y) / 2 for any sum y of them."""
    x = np.array([0.3, 0.4, 0.3])
    known = 2 * np.sum((1 - x) * np.log(1 - x) - x * np.log(x))
    return steady(SIMPLEX, x[:2], known, three_alleles, driver=one)


def time_in_a_disc():
    def slope(r):
        return -np.log1p(-r * r) / r

    known = integrate.quad(slope, 0.5, 1)[0]
    return steady(bd.Ball(0.0, 1.0), np.array([0.3, 0.4]), known, lambda x: root(1 - x @ x), driver=one)


def in_time(domain, sigma, horizon, known, terminal, boundary, drift=lambda x: 0 * x):
    problem = bd.Problem(
        horizon=horizon,
        drift=lambda t, x, p: drift(x),
        diffusion=lambda t, x, p: sigma(x),
        terminal=lambda x, p: terminal * x[0],
        boundary=lambda t, x, p: boundary * x[0],
        domain=domain,
    )
    return Known(problem, np.array([0.3, 0.4]), known)


def survival(nu, horizon=1.0, d=1, domain=None):
    """Of dX = nu / 2 dt + sqrt(X) dB from 1, for which 2 / tau has a gamma law."""
    problem = bd.Problem(
        horizon=horizon,
        drift=lambda t, x, p: nu / 2,
        diffusion=lambda t, x, p: jnp.diag(root(x)),
        terminal=lambda x, p: 1.0,
        boundary=lambda t, x, p: 0.0,
        domain=domain or bd.Box(0.0, INF),
    )
    return Known(problem, np.ones(d), special.gammainc(1 - nu, 2 / horizon) ** d if nu < 1 else 1.0)


def carried(nu, pace):
    """`survival`, with X and its exit carried along at this pace."""
    problem = bd.Problem(
        horizon=1.0,
        drift=lambda t, x, p: nu / 2 + pace,
        diffusion=lambda t, x, p: root(x - pace * t),
        terminal=lambda x, p: 1.0,
        boundary=lambda t, x, p: 0.0,
        domain=bd.Box(lambda t, p: pace * t, INF),
    )
    return Known(problem, 1.0, survival(nu).y0)


def radial(dimension):
    """The mean of exp(-|B|^2), from a radius of 2. The exit that closes in is out of reach."""
    problem = bd.Problem(
        horizon=1.0,
        drift=lambda t, x, p: (dimension - 1) / (2 * x),
        diffusion=lambda t, x, p: 1.0,
        terminal=lambda x, p: jnp.exp(-(x**2)),
        boundary=lambda t, x, p: 0.0,
        domain=bd.Box(0.0, INF).reflecting() & bd.Box(-INF, lambda t, p: 9 - t),
    )
    return Known(problem, 2.0, 3 ** (-dimension / 2) * np.exp(-4 / 3))


def far_end(nu, horizon, sigma, drift):
    """The chance of getting to 3 before 0, once nearly all paths have left."""
    problem = bd.Problem(
        horizon=horizon,
        drift=lambda t, x, p: nu / 2 * drift(x),
        diffusion=lambda t, x, p: sigma(x),
        terminal=lambda x, p: 0.0,
        boundary=lambda t, x, p: jnp.where(x > 1, 1.0, 0),
        domain=bd.Box(0.0, 3.0),
    )
    return Known(problem, 1.0, 3 ** (nu - 1))


PROBLEMS = {
    "survival": lambda: survival(0.25),
    "survival, with a stronger drift": lambda: survival(0.5),
    "survival, by Feller's condition": lambda: survival(1.5),
    "survival in a level set": lambda: survival(0.25, domain=bd.LevelSet(lambda x, p: x[0])),
    "survival, while a far wall moves": lambda: survival(0.5, domain=bd.Box(0.0, lambda t, p: 20 + t)),
    "a pole at a mirror, while a far wall moves": lambda: radial(2),
    "the far end, in a long time": lambda: far_end(0.25, 90.0, jnp.sqrt, lambda x: 1.0),
    "a pole of the drift": lambda: far_end(0.5, 60.0, lambda x: 1.0, lambda x: 1 / x),
    "a square root": lambda: martingale(0.5),
    "a power of 0.9": lambda: martingale(0.9),
    "a square root, far from 1": lambda: martingale(0.5, size=1e6),
    "a formula that cancels at the wall": lambda: steady(
        bd.Box(0.0, 3.0), 1.0, 2.0, lambda x: jnp.sqrt(1 - jnp.exp(-x)), boundary=lambda x: 1 + x
    ),
    "a price never gets to zero": lambda: martingale(1, size=1e-3),
    "nor beyond it": lambda: martingale(1, -1.0),
    "but to 1e-8": lambda: martingale(1, 1e-8),
    "three prices": lambda: martingale(1, 1e-3, d=3),
    "a drift outward": lambda: bessel_square(-1.0),
    "a drift inward": lambda: bessel_square(0.5),
    "a drift that nearly holds it off": lambda: bessel_square(0.8),
    "a corner": lambda: bessel_square(0.5, 2),
    "fixation": lambda: fixation(10.0, x0=0.01),
    "fixation with mutation": lambda: fixation(-2.0, 0.15),
    "extinction": lambda: steady(
        bd.Box(0.0, INF), 1.0, np.exp(-1), jnp.sqrt, lambda x: x / 2, None, lambda x: 1.0
    ),
    "a wall that reflects": lambda: steady(
        bd.Box(0.0, INF).reflecting() & bd.Box(-INF, 3.0), 1.0, 8.0, jnp.sqrt, lambda x: 0.25, one
    ),
    "no wall at zero": lambda: steady(bd.Box(-INF, 3.0), 1.0, 8.0, jnp.sqrt, lambda x: 0.25, one),
    "lifetime ruin": lambda: lifetime_ruin(0.0),
    "ruin with a credit line": lambda: lifetime_ruin(-5.0),
    "a perpetuity": lambda: perpetuity(0.3, 0.04, 0.25, 0.03),
    "a disc": lambda: steady(
        bd.Ball(0.0, 1.0), np.array([0.3, 0.4]), 0.3, lambda x: root(1 - x @ x), boundary=lambda x: x[0]
    ),
    "a simplex": lambda: steady(
        SIMPLEX, np.array([0.3, 0.4]), 1.3, three_alleles, boundary=lambda x: 1 + x[0]
    ),
    "a disc, for a long time": lambda: in_time(bd.Ball(0.0, 1.0), lambda x: root(1 - x @ x), 60.0, 0.3, 0, 1),
    "a disc that is never left": lambda: in_time(bd.Ball(0.0, 1.0), lambda x: 1 - x @ x, 0.3, 0.3, 1, 0),
    "a simplex that is never left": lambda: in_time(
        SIMPLEX, three_alleles, 0.5, 1 / 3 - np.exp(-1.5) / 30, 1, 0, lambda x: 1 - 3 * x
    ),
}
