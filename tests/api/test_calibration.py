import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxbdsde as bd
from experiments import problems
from tests.oracles import closed_forms, equations, finite_differences

KEY = jax.random.key(0)
TIMES = np.array([0.5, 1.0, 1.5, 2.0])


def decay(params, key):
    return params["height"] * jnp.exp(-params["rate"] * 1e3 * TIMES)


def test_recovers_parameters_of_very_different_sizes_with_one_trace():
    traces, seen = [], []

    def model(params, key):
        traces.append(params)
        return decay(params, key)

    observed = 4000 * np.exp(-0.7 * TIMES)
    start = {"height": 2500, "rate": 2e-3, "name": "kept"}
    fit = bd.calibrate(model, start, observed, key=KEY, progress=lambda *a: seen.append(a))
    assert fit.converged and len(traces) == 1 and fit.params["name"] == "kept"
    np.testing.assert_allclose([fit.params["height"], fit.params["rate"]], [4000, 7e-4], rtol=1e-3)
    np.testing.assert_allclose(fit.fitted, observed, rtol=1e-3)
    assert [n for n, _, _ in seen] == list(range(1, len(fit.losses) + 1))
    np.testing.assert_allclose([loss for _, loss, _ in seen], fit.losses)


def test_every_evaluation_gets_the_same_key():
    fit = bd.calibrate(lambda shift, key: shift + jax.random.normal(key), 1.0, 3.0, key=KEY)
    np.testing.assert_allclose(fit.params, 3 - jax.random.normal(KEY), rtol=1e-4)


def test_scale_weights_the_observations():
    fit = bd.calibrate(lambda c, key: jnp.full(2, c), 3.0, [1.0, 6.0], scale=[1.0, 2.0], key=KEY)
    np.testing.assert_allclose(fit.params, (1 + 6 / 4) / (1 + 1 / 4), rtol=1e-3)


def test_backs_away_from_a_failing_model():
    fit = bd.calibrate(lambda c, key: jnp.log(c - 0.9), 1.0, np.log(0.01), key=KEY)
    assert fit.converged and np.isnan(fit.losses).any()
    np.testing.assert_allclose(fit.params, 0.91, rtol=1e-3)


def test_does_not_claim_convergence_without_it():
    assert not bd.calibrate(lambda c, key: jnp.where(c < 1.5, c, jnp.nan), 1.0, 3.0, key=KEY).converged
    short = bd.calibrate(lambda c, key: c, 1.0, 30.0, key=KEY, iterations=4)
    assert not short.converged and len(short.losses) == 4


def test_fits_a_network_with_the_callers_optimizer():
    net, xs = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=KEY), jnp.linspace(-1, 1, 5)
    fit = bd.calibrate(
        lambda net, key: jax.vmap(net)(xs), net, xs**2, key=KEY, optimizer=optax.adam(0.05), iterations=300
    )
    np.testing.assert_allclose(jax.vmap(fit.params)(xs), xs**2, atol=0.03)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": [1.0, np.nan]}, "observed"),
        ({"observed": [1.0, 2.0, 3.0]}, r"model returns shape \(2,\)"),
        ({"scale": 0.0}, "scale"),
        ({"scale": [1.0, 1.0, 1.0]}, "scale"),
        ({"iterations": 0}, "iterations"),
        ({"params": {}}, "params"),
        ({"params": -1.0}, "not finite at the starting params"),
    ],
)
def test_bad_input(change, message):
    arguments = {"params": 1.0, "observed": [1.0, 2.0]} | change
    with pytest.raises(ValueError, match=message):
        bd.calibrate(lambda c, key: jnp.full(2, jnp.sqrt(c)), key=KEY, **arguments)


def test_recovers_a_volatility_through_the_exit_time():
    """The payoff is constant, so all of the sensitivity to sigma comes from the barriers."""

    def price(sigma, key):
        problem = bd.Problem(
            horizon=0.5,
            drift=lambda t, x, p: 0.03 * x,
            diffusion=lambda t, x, p: sigma * x,
            driver=lambda t, x, y, z, p: -0.03 * y,
            terminal=lambda x, p: 1.0,
            boundary=lambda t, x, p: 0.0,
            domain=bd.Box(85.0, 120.0),
        )
        return bd.solve(problem, 100.0, key=key, steps=25, paths=512, runs=2).y0

    observed = closed_forms.double_no_touch(spot=100, lower=85, upper=120, rate=0.03, sigma=0.2, horizon=0.5)
    fit = bd.calibrate(price, 0.25, observed, key=KEY, rtol=1e-3)
    assert fit.converged
    np.testing.assert_allclose(fit.params, 0.2, rtol=0.01)


def test_a_model_may_have_a_rule_for_reverse_mode_alone():
    double = jax.custom_vjp(lambda a: 2 * a)
    double.defvjp(lambda a: (2 * a, None), lambda _, change: (2 * change,))
    assert float(bd.calibrate(lambda a, key: double(a), 1.0, 3.0, key=KEY).params) == pytest.approx(
        1.5, rel=1e-3
    )


@pytest.mark.sweep
def test_a_volatility_and_a_borrowing_rate_from_four_barrier_contracts():
    """One-year down-and-out contracts: +1 for a call or -1 for a put, the strike, and the barrier."""
    contracts = np.array([[1, 80, 70], [1, 100, 85], [1, 120, 75], [-1, 120, 60]], float)
    market, true = {"mu": 0.05, "r": 0.01}, {"sigma": 0.25, "R": 0.06}

    def observe(sign, strike, barrier):
        def payoff(x):
            return np.maximum(sign * (x - strike), 0)

        equation = equations.two_rate_barrier(payoff, barrier, 600.0, horizon=1.0, **market, **true)
        return float(finite_differences.extrapolated(equation, 100.0, steps=100, cells=800))

    def price(params, contract):
        problem = bd.Problem(
            horizon=1.0,
            drift=lambda t, x, p: p["mu"] * x,
            diffusion=lambda t, x, p: p["sigma"] * x,
            driver=problems.two_rates,
            terminal=lambda x, p: jnp.maximum(contract[0] * (x - contract[1]), 0),
            boundary=lambda t, x, p: 0.0,
            domain=bd.Box(contract[2], np.inf),
            params=market | params,
        )
        return bd.solve(problem, 100.0, key=KEY, steps=50).y0

    def model(params, key):
        return jax.lax.map(lambda contract: price(params, contract), contracts)

    fit = bd.calibrate(model, {"sigma": 0.35, "R": 0.03}, [observe(*c) for c in contracts], key=KEY)
    assert fit.converged and len(fit.losses) <= 20 and fit.params == pytest.approx(true, rel=1e-4)
