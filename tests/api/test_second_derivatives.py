"""Against differences of closed forms, which are taken in float64."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxbdsde as bd
from tests.common import KEY, heat, tiers
from tests.oracles import americans
from tests.oracles.closed_forms import knock_out, second_differences


def market(sigma, **changes):
    keywords = {
        "horizon": 0.5,
        "drift": lambda t, x, p: 0.04 * x,
        "diffusion": lambda t, x, p: sigma * x,
        "driver": lambda t, x, y, z, p: -0.08 * y,
    }
    return bd.Problem(**keywords | changes)


def call(v):
    spot, sigma, strike, barrier = v
    data = {"terminal": lambda x, p: jax.nn.relu(x - strike), "boundary": lambda t, x, p: 0.0}
    return bd.solve(market(sigma, domain=bd.Box(barrier, np.inf), **data), spot, key=KEY).y0


def exact_call(v):
    terms = dict(zip(("spot", "sigma", "strike", "barrier"), v, strict=True))
    return knock_out(**terms, rate=0.08, dividend=0.04, horizon=0.5)


@functools.cache
def hessian_of_call():
    return jax.jit(jax.hessian(call))


@pytest.mark.slow
@pytest.mark.parametrize("v", [(100, 0.25, 100, 95), (100, 0.2, 105, 99.95), (100, 0.6, 104, 60)])
def test_the_greeks_of_a_barrier_option_in_spot_volatility_strike_and_barrier(v):
    exact = second_differences(exact_call, v, [5e-3, 1e-4, 5e-3, 5e-3])
    np.testing.assert_allclose(hessian_of_call()(np.float32(v)), exact, rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "twice",
    tiers([lambda f: jax.hessian(jax.jit(f)), lambda f: jax.grad(jax.jit(jax.grad(f)))], slow=[1]),
    ids=["jit-inside", "jit-between"],
)
def test_a_jit_may_hide_the_outer_derivative(twice, float64):
    def y0(sigma):
        return bd.solve(heat(diffusion=lambda t, x, p: sigma), 0.5, key=KEY).y0

    rate = np.pi**2
    assert float(twice(y0)(0.5)) == pytest.approx((rate**2 / 4 - rate) * np.exp(-rate / 8), rel=1e-4)


@pytest.mark.sweep
def test_gamma_next_to_the_barrier():
    gamma = jax.jacfwd(jax.jacfwd(lambda spot: call((spot, 0.2, 105.0, 99.95))))(100.0)
    exact = second_differences(lambda v: exact_call((v[0], 0.2, 105, 99.95)), [100], [5e-3])[0, 0]
    assert float(gamma) == pytest.approx(exact, rel=5e-3)


def exact_digital(strike, spot=100.0):
    return np.exp(-0.04) * norm.cdf((np.log(spot / strike) + (0.04 - 0.02) / 2) / (0.2 * 0.5**0.5))


@pytest.mark.parametrize(
    "digital",
    tiers(
        [
            lambda x, k: (x > k) & (x < 1e4),
            lambda x, k: jnp.where(x <= k, 0.0, 1.0),
            lambda x, k: (1 + jnp.sign(jnp.log(x / k))) / 2,
        ],
        quick=[0],
    ),
)
def test_a_digitals_derivative_in_its_strike(digital):
    def y0(strike):
        return bd.solve(market(0.2, terminal=lambda x, p: digital(x, strike)), 100.0, key=KEY).y0

    strikes = np.array([80.0, 100.0, 103.0, 130.0])
    exact = (exact_digital(strikes + 1e-3) - exact_digital(strikes - 1e-3)) / 2e-3
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacfwd(y0)))(np.float32(strikes)), exact, rtol=2e-3)


@pytest.mark.slow
def test_a_kink_of_the_driver_counts():
    """Here the reference is differences of y0 itself, which needs no rounding off."""

    def y0(shift, knots=97, steps=None):
        problem = heat(
            terminal=lambda x, p: jnp.sin(2 * jnp.pi * x),
            driver=lambda t, x, y, z, p: 3 * jnp.maximum(y - shift, 0),
            horizon=0.3,
        )
        method = bd.GalerkinMilstein(bd.Splines(knots), check=False)
        return bd.solve(problem, 0.3, key=KEY, steps=steps, method=method).y0

    with jax.enable_x64():
        exact = second_differences(lambda v: float(y0(v[0], 301, 800)), [0.2], [0.005])[0, 0]
    assert exact > 0.1 and float(jax.jacfwd(jax.jacfwd(y0))(0.2)) == pytest.approx(exact, rel=0.01)


@pytest.mark.sweep
@pytest.mark.parametrize("d", [2, 3])
def test_independent_barriers_in_two_and_three_dimensions(d):
    def y0(v):
        data = {"terminal": lambda x, p: jnp.prod(jax.nn.relu(x - 100)), "boundary": lambda t, x, p: 0.0}
        problem = market(v[2], domain=bd.Box(90.0, np.inf), driver=None, **data)
        return bd.solve(problem, jnp.append(v[:2], jnp.full(d - 2, 100.0)), key=KEY).y0

    def exact(v):
        return np.prod([np.exp(0.04) * exact_call((x, v[2], 100, 90)) for x in [*v[:2], 100][:d]])

    v = [100.0, 108.0, 0.2]
    found = jax.jit(jax.jacfwd(jax.jacfwd(y0)))(np.float32(v))
    np.testing.assert_allclose(
        found, second_differences(exact, v, [1e-2, 1e-2, 1e-4]), rtol={2: 0.01, 3: 0.05}[d]
    )


@pytest.mark.sweep
def test_an_american_put_against_quantlib():
    put = americans.American(-1.0, 100.0, 80.0, 0.06, 0.01, 0.3, 400)
    exact = second_differences(
        lambda v: americans.price(put._replace(spot=v[0], sigma=v[1])), [100, 0.3], [0.1, 1e-3]
    )
    found = jax.jacfwd(jax.jacfwd(lambda v: bd.solve(put._replace(sigma=v[1]).problem(), v[0], key=KEY).y0))
    np.testing.assert_allclose(jax.jit(found)(np.float32([100, 0.3])), exact, rtol=0.01)


@pytest.mark.slow
def test_a_fields_z_has_a_derivative():
    field = bd.solve_field(heat(), key=KEY)
    x = np.float32([0.001, *np.linspace(0.01, 0.99, 197)])
    exact = -0.5 * np.pi**2 * np.sin(np.pi * x) * np.exp(-(np.pi**2) / 16)
    np.testing.assert_allclose(jax.vmap(jax.grad(field.z, 1), (None, 0))(0.5, x), exact, atol=3e-3)
    for too_many in jax.hessian(field.z, 1), jax.hessian(field.u, 0):
        with pytest.raises(bd.DerivativeError, match="two derivatives in x"):
            jax.eval_shape(too_many, 0.5, 0.3)


def changed(x0=0.5, **changes):
    return bd.solve(heat(**changes), x0, key=KEY, steps=4).y0


@pytest.mark.parametrize(
    ("derivative", "message"),
    [
        (jax.jacfwd(jax.hessian(lambda a: changed(a))), "third derivatives"),
        (
            jax.hessian(lambda a: changed(a + np.zeros(4), terminal=lambda x, p: x.sum())),
            "up to three dimensions",
        ),
        (jax.hessian(lambda a: changed(drift=lambda t, x, p: jnp.abs(x - a))), "`drift` makes a kink"),
        (
            jax.hessian(lambda a: changed(terminal=lambda x, p: jnp.sort(jnp.stack([x, a]))[0])),
            "`terminal` makes",
        ),
        (
            jax.hessian(lambda a: changed(obstacle=lambda t, x, p: -a, exercise_times=[0.5])),
            "`obstacle` makes a kink",
        ),
        (jax.grad(lambda a: changed(terminal=lambda x, p: jnp.floor(x + a))), "`terminal` jumps"),
        (jax.grad(lambda a: changed(terminal=lambda x, p: jnp.maximum(x - a, 0) > 0)), "`terminal` jumps"),
        (jax.grad(lambda a: changed(np.full(2, 0.5), terminal=lambda x, p: x[0] > a)), "`terminal` jumps"),
    ],
    ids=["third", "4-D", "drift", "sort", "Bermudan", "floor", "flat", "on the boundary"],
)
def test_what_would_be_wrong_is_refused(derivative, message):
    with pytest.raises(bd.DerivativeError, match=message):
        derivative(0.5)


@pytest.mark.parametrize(
    "changes",
    [
        lambda k: {"terminal": lambda x, p: jnp.maximum(x - k, 0)},
        lambda k: {"terminal": lambda x, p: jnp.maximum(jnp.exp(x) - k, 0)},
        lambda k: {"terminal": lambda x, p: x > k, "driver": lambda t, x, y, z, p: jnp.maximum(z - y, 0)},
    ],
)
def test_a_strip_of_strikes_shares_its_matrices(changes):
    def y0(strike):
        return bd.solve(market(0.2, domain=bd.Box(0.5, 2.0), **changes(strike)), 1.0, key=KEY, steps=20).y0

    program = str(jax.make_jaxpr(jax.vmap(y0))(np.linspace(0.8, 1.2, 13)))
    assert "f32[51,51]" in program and not re.search(r"f32\[13,(\d+,)?51,51\]", program)
