import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import jn_zeros
from scipy.stats import norm

import jaxbdsde as bd
from tests.common import tiers
from tests.oracles import filters

pytestmark = pytest.mark.filterwarnings("error::jaxbdsde.SolveWarning")

HORIZON, STEPS = 2.0, 200
LINEAR = {"k": 1.0, "sigma": 0.8, "c": 1.0, "mean": 0.5, "std": 0.6, "push": 0.0, "floor": 0.0}
DY = filters.simulate(lambda x: -x, 0.8, lambda x: x, 0.3, 0.5, HORIZON, STEPS, seed=0)[1][:, 0]


def linear(changes=(), **options):
    """One compiled solver serves every value of the parameters."""
    arguments = {
        "horizon": HORIZON,
        "drift": lambda t, x, p: -p["k"] * x + p["push"] * jnp.sign(x),
        "diffusion": lambda t, x, p: p["sigma"],
        "observation": lambda t, x, p: p["c"] * x,
        "observation_noise": 0.3,
        "initial": lambda x, p: jnp.exp(-(((x - p["mean"]) / p["std"]) ** 2) / 2) + p["floor"],
        "dy": DY,
        "region": bd.Box(-4.0, 4.0),
        "params": LINEAR | dict(changes),
    }
    return bd.solve_filter(**arguments | options)


def kalman(k=1.0, c=1.0, r=0.3, dy=DY):
    return filters.kalman_bucy(-k, 0.8, c, r, 0.5, 0.36, dy, HORIZON)


def assert_moments(found, mean, variance):
    errors = filters.moment_errors(found.mean, found.variance, mean, variance)
    assert errors[0] < 0.02 and errors[1] < 0.03


def test_the_oracles_agree_with_each_other_and_with_riccatis_limit():
    exact = kalman()
    grid = filters.zakai(
        lambda t, x: -x, lambda t, x: 0.8, lambda t, x: x, 0.3, norm(0.5, 0.6).pdf, -4, 4, DY, HORIZON
    )
    assert (
        max(filters.moment_errors(grid.mean, grid.variance, exact.mean[:, 0], exact.covariance.ravel()))
        < 1e-3
    )
    assert exact.covariance[-1, 0, 0] == pytest.approx(0.09 * (np.sqrt(1 + 0.64 / 0.09) - 1), rel=1e-3)
    pure_noise = norm(0, 0.3 * np.sqrt(HORIZON / STEPS)).logpdf(DY).sum()
    assert grid.log_mass[-1] + pure_noise == pytest.approx(exact.log_likelihood, abs=0.02)


def test_kalman_bucy_in_one_dimension():
    found, exact = linear(), kalman()
    assert_moments(found, exact.mean[:, 0], exact.covariance.ravel())
    assert found.mean.shape == found.covariance.shape == (STEPS + 1,)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.05)
    law = norm(exact.mean[100, 0], np.sqrt(exact.covariance[100, 0, 0]))
    assert found.density(1.0, law.ppf(0.8)) == pytest.approx(law.pdf(law.ppf(0.8)), rel=5e-3)
    assert found.density(1.0, 5.0) == 0
    with pytest.raises(ValueError, match="between 0 and the horizon"):
        found.density(2.1, 0.0)
    with pytest.raises(ValueError, match="vmap"):
        found.density(1.0, np.zeros(3))


@pytest.mark.slow
def test_kalman_bucy_in_four_coupled_dimensions():
    rng = np.random.default_rng(1)
    a, sigma = -np.eye(4) + 0.4 * rng.normal(size=(4, 4)), 0.7 * np.eye(4) + 0.15 * rng.normal(size=(4, 4))
    c, r, mean = rng.normal(size=(2, 4)), np.array([[0.4, 0.1], [-0.2, 0.5]]), np.array([1, -0.5, 0, 2])
    dy = filters.simulate(lambda x: a @ x, sigma, lambda x: c @ x, r, mean, 0.5, 50, seed=0)[1]
    found = bd.solve_filter(
        horizon=0.5,
        drift=lambda t, x, p: a @ x,
        diffusion=lambda t, x, p: sigma,
        observation=lambda t, x, p: c @ x,
        observation_noise=r,
        initial=lambda x, p: jnp.exp(-2 * jnp.sum((x - mean) ** 2)),
        dy=dy,
        region=bd.Ball(np.zeros(4), 5.0),
    )
    exact = filters.kalman_bucy(a, sigma, c, r, mean, np.eye(4) / 4, dy, 0.5)
    assert_moments(found, exact.mean, np.einsum("nii->ni", exact.covariance))
    np.testing.assert_allclose(found.covariance, exact.covariance, atol=3e-3)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.05)


@pytest.mark.slow
def test_an_absorbed_double_well_whose_coefficients_vary_in_space_and_time():
    def drift(t, x, p=None):
        return x - x**3 - 0.4 * t

    def diffusion(t, x, p=None):
        return 0.7 + 0.1 * x + 0.1 * x**2

    def observation(t, x, p=None):
        return x**2 + 0.2 * t * x

    def initial(x, p=None):
        return (x + 1.2) ** 2 * (1.8 - x) ** 2

    dy = 0.008 + 0.05 * np.random.default_rng(0).normal(size=100)
    exact = filters.zakai(drift, diffusion, observation, 0.5, initial, -1.2, 1.8, np.repeat(dy, 2) / 2, 1.0)
    found = bd.solve_filter(
        horizon=1.0,
        drift=drift,
        diffusion=diffusion,
        observation=observation,
        observation_noise=0.5,
        initial=initial,
        dy=dy,
        domain=bd.Box(-1.2, 1.8),
        steps=200,
    )
    density = jax.vmap(jax.vmap(found.density, (None, 0)), (0, None))(np.linspace(0, 1, 11), exact.x)
    assert np.trapezoid(np.abs(density - exact.density[::20]), exact.x).max() < 0.02
    assert_moments(found, exact.mean, exact.variance)
    np.testing.assert_allclose(found.log_mass, exact.log_mass, atol=0.01)
    pure_noise = norm(0, 0.05).logpdf(dy).sum()
    assert found.log_likelihood == pytest.approx(exact.log_mass[-1] + pure_noise, abs=0.01)


@pytest.mark.parametrize("level_set", tiers([False, True], slow=[1]))
@pytest.mark.slow
def test_survival_in_a_disc_and_its_derivative_in_the_radius(level_set):
    # The horizon is long enough for any mode that grows in the cut cells to show.
    def log_survival(radius):
        return bd.solve_filter(
            horizon=8.0,
            diffusion=lambda t, x, p: 0.7,
            observation=lambda t, x, p: 0.0,
            initial=lambda x, p: 1.0,
            dy=np.full(800, 0.05),
            domain=bd.LevelSet(lambda x, p: p**2 - x @ x) if level_set else bd.Ball(np.full(2, 0.1), radius),
            region=bd.Box(np.full(2, -1.1), 1.1) if level_set else None,
            params=radius,
            basis=bd.Splines(13),
        ).log_mass[-1]

    root = jn_zeros(0, 1)[0]
    decay = 8.0 * 0.7**2 / 2 * root**2
    value, slope = jax.jvp(log_survival, (1.0,), (1.0,))
    assert value == pytest.approx(np.log(4 / root**2) - decay, abs=0.02)
    assert slope == pytest.approx(2 * decay, rel=3e-3)


def test_it_stays_finite_where_the_unnormalised_density_would_overflow():
    # An offset of h changes nothing but the mass.
    found, exact = linear(observation=lambda t, x, p: x + 20, dy=DY + 20 * HORIZON / STEPS), kalman()
    assert found.log_mass[-1] > np.log(np.finfo(float).max)
    assert_moments(found, exact.mean[:, 0], exact.covariance.ravel())
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.05)


@pytest.mark.slow
def test_the_score_is_kalmans_in_the_drift_and_in_the_observation_noise():
    def log_likelihood(theta):
        return linear({"k": theta[0]}, observation_noise=theta[1]).log_likelihood

    theta = np.array([2.0, 0.35])
    exact = [
        (kalman(k, r=r).log_likelihood - kalman(k_, r=r_).log_likelihood) / 2e-5
        for (k, r), (k_, r_) in ((theta + e, theta - e) for e in 1e-5 * np.eye(2))
    ]
    np.testing.assert_allclose(jax.jit(jax.grad(log_likelihood))(theta), exact, rtol=0.01)


def test_the_place_of_a_jump_has_no_derivative():
    def observation(t, x, p):
        return jnp.where(x > p["c"], 1.0, 0)

    with pytest.raises(bd.DerivativeError, match="observation"):
        jax.grad(lambda c: linear({"c": c}, observation=observation).log_likelihood)(0.3)


@pytest.mark.parametrize(
    "changes, options, words",
    [
        ({}, {"region": bd.Box(-4.0, 1.0)}, "edge of the region"),
        ({}, {"region": bd.Box(-60.0, 60.0)}, "do not resolve"),
        ({"k": 60.0, "sigma": 4.0}, {}, "time step"),
        (
            {"c": 0.0, "sigma": 0.1, "std": 0.2, "mean": -3.0},
            {"drift": lambda t, x, p: jnp.where(t < 0.1, 40.0, 0)},
            "time step",
        ),
        ({"push": -0.5}, {}, "jumps in x"),
    ],
)
def test_warnings(changes, options, words):
    with pytest.warns(bd.SolveWarning) as caught:
        found = linear(changes, **options)
    assert found.status.ok and words in found.status.message
    assert any(words in str(warning.message) for warning in caught)


def test_polynomials_warn_of_two_separate_modes():
    def initial(x, p):
        return jnp.exp(-8 * (x - 1) ** 2) + jnp.exp(-8 * (x + 1) ** 2)

    with pytest.warns(bd.SolveWarning, match="several modes"):
        linear(initial=initial, basis=bd.Polynomials(2), horizon=0.1, dy=DY[:10])


@pytest.mark.parametrize(
    "changes, words",
    [({"mean": 100.0}, "initial density"), ({"floor": -0.01}, "initial density"), ({"c": np.nan}, "step 0")],
)
def test_a_failure_is_not_a_number(changes, words):
    with pytest.raises(bd.SolveError, match=words):
        linear(changes)
    found = linear(changes, throw=False)
    assert not found.status.ok
    assert all(np.isnan(a).all() for a in (found.mean, found.log_likelihood, found.density(0.0, 0.0)))


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"dy": np.zeros((0,))}, ValueError, "dy"),
        ({"dy": [0.1, np.nan]}, ValueError, "finite"),
        ({"dy": np.zeros((10, 2))}, ValueError, "one row of `dy`"),
        ({"steps": 300}, ValueError, "divisor or a multiple"),
        ({"horizon": -1.0}, ValueError, "horizon"),
        ({"region": None}, TypeError, "region"),
        ({"region": None, "domain": bd.Box(0.0, np.inf)}, ValueError, "bounded"),
        ({"observation": lambda x, p: x}, TypeError, "t, x, p"),
        ({"observation_noise": 0.0}, ValueError, "positive"),
        ({"observation_noise": [1.0, 2.0]}, ValueError, "shape"),
        ({"initial": lambda x, p: jnp.ones(2)}, ValueError, "scalar"),
        ({"basis": bd.Polynomials(1)}, ValueError, "degree"),
        ({"basis": bd.Hypercubes(cells=4)}, TypeError, "Splines"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        linear(**options)
