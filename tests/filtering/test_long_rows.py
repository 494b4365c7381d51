"""Records whose signal moves, within one row, by as much as the sensor can tell."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdsde as bd
from tests.common import tiers
from tests.oracles import filters

pytestmark = pytest.mark.filterwarnings("error::jaxbdsde.SolveWarning")

ROWS, HORIZON = 200, 20.0


def record(r, k=0.3, gains=(1.0,)):
    noise = r * np.eye(len(gains))
    return filters.simulate(lambda x: -k * x, 0.6, lambda x: x * gains, noise, 0.0, HORIZON, ROWS, 0, 64)[1]


def filtered(sigma, r, dy, k=0.3, gains=(1.0,), **options):
    arguments = {
        "horizon": HORIZON * len(dy) / ROWS,
        "drift": lambda t, x, p: -p["k"] * x,
        "diffusion": lambda t, x, p: p["sigma"],
        "observation": lambda t, x, p: x * np.array(gains),
        "observation_noise": r,
        "initial": lambda x, p: jnp.exp(-(x**2) / 0.6),
        "dy": dy,
        "region": bd.Box(-3.5, 3.5),
        "params": {"sigma": sigma, "k": k},
    }
    return bd.solve_filter(**arguments | options)


def kalman(sigma, r, dy, gains=(1.0,)):
    return filters.kalman_bucy(
        -0.3, sigma, np.array(gains)[:, None], r * np.eye(len(gains)), 0, 0.3, dy, HORIZON
    )


@pytest.mark.parametrize(
    ("r", "gains", "options", "x64", "tolerance"),
    [
        (0.05, (1.0,), {}, False, 0.005),
        pytest.param(0.05, (1.0,), {}, True, 0.005, marks=pytest.mark.sweep),
        pytest.param(0.08, (1.0, -0.7, 0.5), {}, False, 0.005, marks=pytest.mark.sweep),
        pytest.param(0.3, (1.0,), {"steps": 4 * ROWS}, False, 0.05, marks=pytest.mark.sweep),
        pytest.param(0.3, (1.0, 0.3), {"basis": bd.Polynomials(2)}, False, 0.05, marks=pytest.mark.sweep),
    ],
)
def test_the_moments_and_the_likelihood_are_kalmans(r, gains, options, x64, tolerance):
    dy = record(r, gains=gains)
    with jax.enable_x64(x64):
        found, exact = filtered(0.6, r, dy, gains=gains, **options), kalman(0.6, r, dy, gains)
    mean, variance = (np.asarray(a)[:: len(a) // ROWS] for a in (found.mean, found.variance))
    assert max(filters.moment_errors(mean, variance, exact.mean[:, 0], exact.covariance.ravel())) < tolerance
    assert float(found.log_likelihood) == pytest.approx(exact.log_likelihood, abs=tolerance)


@pytest.mark.sweep
def test_the_score_is_kalmans_in_the_sizes_of_both_noises():
    dy, theta = record(0.05), np.array([0.7, 0.055])
    exact = [
        (kalman(*theta + e, dy).log_likelihood - kalman(*theta - e, dy).log_likelihood) / 2e-6
        for e in 1e-6 * np.eye(2)
    ]
    found = jax.grad(lambda theta: filtered(*theta, dy).log_likelihood)(theta)
    np.testing.assert_allclose(found, exact, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sensor", tiers([lambda x, np: x**2, lambda x, np: np.sin(3 * x)], slow=[0]), ids=["square", "sine"]
)
def test_nonlinear_sensors_against_particles(sensor):
    model = (lambda x: -0.3 * x), 0.6, (lambda x: sensor(x, np)), 0.15
    dy = filters.simulate(*model, 0.3, 3.0, 30, seed=3, substeps=64)[1][:, 0]
    exact = filters.particles(*model, np.random.default_rng(1).normal(0, 0.3**0.5, 100_000), dy, 3.0)
    found = filtered(0.6, 0.15, dy, observation=lambda t, x, p: sensor(x, jnp))
    # The particles' log-likelihood has a standard error of about 0.02, and this is five of them.
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.1)
    assert max(filters.moment_errors(found.mean, found.variance, exact.mean, exact.covariance)) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(
    "sensor", tiers([jnp.log, lambda x: jnp.sqrt(jnp.maximum(x - 1, 0))], slow=[1]), ids=["log", "root"]
)
def test_a_sensor_need_not_be_finite_outside_nor_smooth(sensor):
    def log_likelihood(sigma):
        options = {"observation": lambda t, x, p: p["k"] * sensor(x), "initial": lambda x, p: x * (3 - x)}
        region = bd.Box(0.0, 3.0)
        return filtered(sigma, 0.3, np.full(20, 0.01), domain=region, region=region, **options).log_likelihood

    slope = float(log_likelihood(0.61) - log_likelihood(0.59)) / 0.02
    assert jax.grad(log_likelihood)(0.6) == pytest.approx(slope, rel=5e-3)


@pytest.mark.parametrize(
    ("r", "k", "steps"),
    [
        (0.02, 0.3, ROWS),
        pytest.param(0.06, 0.3, 4 * ROWS, marks=pytest.mark.sweep),
        pytest.param(0.15, 10.0, 4 * ROWS, marks=pytest.mark.sweep),
    ],
)
def test_rows_that_are_too_long_give_a_warning(r, k, steps):
    with pytest.warns(bd.SolveWarning) as caught:
        filtered(0.6, r, record(r, k), k, steps=steps)
    assert any("within one row" in str(warning.message) for warning in caught)
