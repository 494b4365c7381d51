"""The default method up to three dimensions. It samples nothing, so its tolerances hold no standard error."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from experiments import problems
from jaxbdsde.cli import load
from tests.common import KEY, as_users_run_it, heat, noise, tiers
from tests.oracles import closed_forms, equations, finite_differences
from tests.oracles.contracts import random_contracts
from tests.oracles.manufactured import with_solution

DW = noise(160)


def contract(c):
    """A missing barrier is put far away, so that all the contracts share one compilation."""
    return problems.contract_problem(
        dataclasses.replace(c, lower=c.lower or 1e-9 * c.spot, upper=min(c.upper, 1e9))
    )


@pytest.mark.parametrize("c", random_contracts(), ids=lambda c: f"{c.barriers}-{c.spot:.2g}")
def test_barrier_contracts_against_quantlib(c):
    solution = bd.solve(contract(c), c.spot, key=KEY, steps=100)
    assert solution.y0 == pytest.approx(c.price, rel=3e-4)


def test_exit_statistics():
    c = dataclasses.replace(
        random_contracts()[0], spot=100.0, lower=85.0, upper=120.0, rate=0.0, dividend=0.0
    )
    solution = bd.solve(contract(c), c.spot, key=KEY, steps=100)
    stay = closed_forms.double_no_touch(
        spot=100, lower=85, upper=120, rate=0, sigma=c.sigma, horizon=c.horizon
    )
    assert solution.exit_probability == pytest.approx(1 - stay, rel=1e-4)
    np.testing.assert_allclose(solution.mean_y, solution.y0, rtol=1e-4)  # Without f and g, Y is a martingale.


def test_nonlinear_noise_in_y_and_z_against_finite_differences():
    solution = bd.solve(problems.allen_cahn({}), 0.4, key=KEY, dw=DW)
    exact = finite_differences.solve(equations.allen_cahn_noise(), DW, cells=200, refine=16)
    assert solution.y0 == pytest.approx(exact.value(0.4), rel=3e-3)
    assert solution.stderr == 0 and np.all(solution.y0_runs == solution.y0)
    assert solution.z0 == pytest.approx(exact.z_value(0.4), rel=0.03)
    assert not solution.status.warnings


@pytest.mark.parametrize(
    ("params", "check", "message"),
    [({"g_z": 1.05}, True, "too strong in z"), ({"growth": 60.0}, False, "too large for the driver")],
)
def test_broken_assumptions_are_named(params, check, message):
    method = bd.BridgeMilstein(bd.Splines(17), check=check)
    with pytest.warns(bd.SolveWarning) as caught:
        bd.solve(problems.allen_cahn(params), 0.4, key=KEY, dw=DW, method=method, throw=False)
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("knots", "check", "message"), [(9, True, "basis is too poor"), (501, False, "rounding")]
)
def test_too_few_and_too_many_knots_are_named(knots, check, message):
    problem = heat(terminal=lambda x, p: jnp.sin(15 * jnp.pi * x), horizon=0.01)
    with pytest.warns(bd.SolveWarning, match=message):
        bd.solve(problem, 0.43, key=KEY, method=bd.BridgeMilstein(bd.Splines(knots), check))


def test_a_start_outside():
    solution = bd.solve(problems.allen_cahn({}), 1.5, key=KEY, dw=DW)
    assert (solution.y0, solution.z0, solution.exit_probability) == (pytest.approx(-1), 0, 1)


def test_a_system_in_float64(float64):
    shipped = load("system")
    solution = bd.solve(shipped.problem, shipped.x0, key=KEY, dw=shipped.dw, **shipped.options)
    assert solution.y0.dtype == np.float64
    assert solution.y0 == pytest.approx(np.array(shipped.reference.y0), rel=shipped.reference.rtol)


def wave(t, x, p):
    return 1 + jnp.sin(t + x @ np.array([1.3, -0.9])[: len(x)]) * jnp.exp(-t / 2)


@pytest.mark.parametrize(
    ("d", "domain", "steps"),
    tiers(
        [(1, None, 40), (2, bd.Box(-0.4, np.inf) & bd.LevelSet(lambda x, p: 1 - jnp.sum(x**4)), 64)], slow=[1]
    ),
)
@pytest.mark.slow
def test_coefficients_and_data_that_read_t(d, domain, steps):
    problem = with_solution(
        wave,
        horizon=1.0,
        drift=lambda t, x, p: jnp.cos(4 * t) / 2 - t * x,
        diffusion=lambda t, x, p: (0.4 + 0.3 * t + 0.1 * x[0]) * (jnp.eye(d) + 0.3 * jnp.tri(d, k=-1)),
        domain=domain,
    )
    solution = bd.solve(problem, np.full(d, 0.2), key=KEY, steps=steps)
    assert solution.y0 == pytest.approx(float(wave(0.0, np.full(d, 0.2), None)), rel=1e-4)


@pytest.mark.slow
def test_a_mesh_too_large_for_dense_matrices(monkeypatch):
    monkeypatch.setattr("jaxbdsde.methods.mesh.steps._DENSE", 100)

    def y0(sigma):
        problem = heat(
            diffusion=lambda t, x, p: p,
            terminal=lambda x, p: 1 + x[0] - x @ x,
            boundary=lambda t, x, p: x[0] - 2 * p**2 * (1 - t),
            domain=bd.Ball(0.0, 1.0),
            params=sigma,
        )
        return bd.solve(
            problem, [0.3, 0.1], key=KEY, steps=32, method=bd.BridgeMilstein(bd.Splines(9), check=False)
        ).y0

    # u = 1 + x - |x|^2 - 2 sigma^2 (1 - t).
    assert jax.jit(jax.value_and_grad(y0))(0.5) == pytest.approx((0.7, -2.0), rel=1e-3)


def orders_and_three_dimensions():
    dws = problems.noise_paths(64, 2560, 1.0)
    exact = finite_differences.solve(equations.allen_cahn_noise(), dws, cells=100).value(0.4)

    def error(steps):
        many = jax.vmap(lambda dw: bd.solve(problems.allen_cahn({}), 0.4, key=KEY, dw=dw, steps=steps).y0)
        return np.sqrt(np.mean((jax.jit(many)(dws) / exact - 1) ** 2))

    coarse, fine = error(20), error(320)
    # Over 64 noise paths, the standard error of the order is 1 / (8 log 16), or 0.045.
    assert np.log(coarse / fine) / np.log(16) == pytest.approx(1, abs=4 * 0.045), (coarse, fine)
    assert fine < 1.5e-3

    ball = load("ball-3")
    solution = bd.solve(ball.problem, ball.x0, key=KEY, dw=ball.dw, **ball.options)
    assert solution.y0 == pytest.approx(ball.reference.y0, rel=1e-3)


@pytest.mark.slow
def test_the_order_and_a_ball_under_the_options_that_users_get():
    as_users_run_it(orders_and_three_dimensions, seconds=200)


def a_strip_with_greeks():
    terms = {"barrier": 95.0, "rate": 0.08, "dividend": 0.04, "horizon": 0.5, "rebate": 3.0}

    def price(spot, sigma, strike):
        params = {"r": 0.08, "q": 0.04, "sigma": sigma, "K": strike, "rebate": 3.0, "sign": 1.0}
        return bd.solve(problems.knock_out(params, 0.5, 95.0, np.inf), spot, key=KEY).y0

    sigmas, strikes = np.linspace(0.15, 0.4, 20), np.linspace(90.0, 120.0, 20)
    strip = jax.jit(jax.vmap(jax.value_and_grad(price, (0, 1)), (None, 0, 0)))

    @np.vectorize
    def exact(spot, sigma, strike):
        return closed_forms.knock_out(spot=spot, sigma=sigma, strike=strike, **terms)

    for _ in range(3):
        prices, (deltas, _) = strip(100.0, sigmas, strikes)
        np.testing.assert_allclose(prices, exact(100.0, sigmas, strikes), rtol=1e-4)
    bumped = exact(100.01, sigmas, strikes) - exact(99.99, sigmas, strikes)
    np.testing.assert_allclose(deltas, bumped / 0.02, rtol=1e-3)


@pytest.mark.slow
def test_a_strip_with_greeks_does_not_hang():
    as_users_run_it(a_strip_with_greeks, seconds=200)
